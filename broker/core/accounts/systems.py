"""The clients that an admin makes over HTTP. They work as those in the configuration do."""

from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

from msgspec.structs import replace
from pydantic import ValidationError

from broker import logs
from broker.config.settings import Client
from broker.core.access import Principal, new_secret, token_hash
from broker.core.access.principal import bounds_of
from broker.core.access.stored import ExpiringSecret, System
from broker.core.accounts.grants import Accounts, beyond, check_grant, conflict, described
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.errors import ApplicationError, Code, Forbidden, TooLarge, quoted
from broker.rules.beds import ListedBed

MAX_SYSTEMS = 10_000
# Whoever could set an address or a path could make the broker call any host, or read any file.
NOT_BY_API = {
    "endpoint": "an address that the broker calls comes only from the configuration file",
    "endpoint_ca": "a path comes only from the configuration file",
    "mapping": "upload it, with PUT /api/clients/{name}/mapping",
    "beds": "upload it, with PUT /api/clients/{name}/beds",
    "token_sha256": "the broker makes the token",
}
# With these, a system could take the place of another hospital's over MLLP.
_RECOGNITION = ("networks", "certificate", "application")


class Systems:
    def __init__(self, accounts: Accounts, clock: Clock) -> None:
        self.by_name = accounts.systems.by_id  # Those that are removed too.
        self._accounts, self._stored, self._clock = accounts, accounts.systems, clock

    async def add(self, settings: Mapping[str, Any], actor: Principal) -> tuple[System, str]:
        """Gives the system and its token."""
        token, now = new_secret(), self._clock.now()
        others = _merged({}, settings)
        system = System(others.pop("name", ""), others, now, now, token_hash(token))

        def decide(batch: Changes, admin: Principal) -> System:
            self._check(system, {}, admin)
            self._check_name(batch, system.name, admin)
            return self._put(batch, system, "added", _described(system))

        added = await self._accounts.change(actor, decide)
        logs.info("client.changed", client=added.name, change="added", by=actor.name)
        return added, token

    async def change(self, name: str, settings: Mapping[str, Any], actor: Principal) -> System:
        """A setting of None goes back to its default."""
        if settings.get("name", name) != name:
            raise ApplicationError("name: it cannot change; add a client, and remove this one")
        given = {key: value for key, value in settings.items() if key != "name"}
        return await self._edit(
            name, actor, "changed", lambda old: replace(old, settings=_merged(old.settings, given))
        )

    async def rotate(self, name: str, overlap: float, actor: Principal) -> tuple[System, str]:
        """The present token works for `overlap` seconds more. Any older one ends now."""
        token = new_secret()

        def rotated(old: System) -> System:
            old_token = None
            if overlap:
                until = self._clock.now() + timedelta(seconds=overlap)
                old_token = ExpiringSecret(old.token_sha256, until)
            return replace(old, token_sha256=token_hash(token), old_token=old_token)

        return await self._edit(name, actor, "rotated", rotated), token

    async def end_overlap(self, name: str, actor: Principal) -> System:
        return await self._edit(
            name, actor, "old_token_ended", lambda old: replace(old, old_token=None)
        )

    async def set_mapping(self, name: str, mapping: bytes, actor: Principal) -> System:
        return await self._edit(
            name, actor, "mapping_changed", lambda old: replace(old, mapping=mapping)
        )

    async def set_beds(self, name: str, beds: tuple[ListedBed, ...], actor: Principal) -> System:
        return await self._edit(name, actor, "beds_changed", lambda old: replace(old, beds=beds))

    async def remove(self, name: str, actor: Principal) -> None:
        def decide(batch: Changes, admin: Principal) -> None:
            old = self._find(batch, name, admin)
            self._put(batch, System(name, {}, old.created, old.changed, removed=True), "removed")

        await self._accounts.change(actor, decide)
        logs.info("client.changed", client=name, change="removed", by=actor.name)

    async def _edit(
        self, name: str, actor: Principal, action: str, edit: Callable[[System], System]
    ) -> System:
        def decide(batch: Changes, admin: Principal) -> System:
            before = self._find(batch, name, admin)
            after = edit(before)
            if after == before:
                return before
            self._check(after, before.settings, admin)
            detail = _described(after) if action == "changed" else ""
            return self._put(batch, after, action, detail)

        system = await self._accounts.change(actor, decide)
        logs.info("client.changed", client=name, change=action, by=actor.name)
        return system

    def _find(self, batch: Changes, name: str, admin: Principal) -> System:
        system = self._stored.get(batch, name)
        if system and not system.removed:
            if is_within(system.client, admin, is_stored=True):
                return system
        else:
            for client in self._accounts.access.config.clients:
                if client.name == name and is_within(client, admin, is_stored=False):
                    raise conflict("this client is in the configuration file; change it there")
        problem = "no such client among those that you may manage"
        raise ApplicationError(problem, Code.UNKNOWN_KEY_IDENTIFIER)

    def _check(self, system: System, before: Mapping[str, Any], admin: Principal) -> None:
        try:
            client = system.client
        except ValidationError as invalid:
            first = invalid.errors()[0]
            problem = first["msg"].removeprefix("Value error, ")
            raise ApplicationError(": ".join((*map(str, first["loc"][:1]), problem))) from None
        check_grant(admin, client.roles, bounds_of(client, is_stored=True))
        for key in _RECOGNITION:
            if system.settings.get(key) != before.get(key) and not admin.is_full_admin:
                raise Forbidden(f"{key}: only an admin who has no bounds may set this")
        # Of the clients that fit a peer, those with the needed role compete for its messages.
        gained = client.roles.intersection(("publish", "subscribe")) - set(before.get("roles", ()))
        if gained and (client.networks or client.certificate) and not admin.is_full_admin:
            problem = f"only an admin who has no bounds may give {min(gained)} to an MLLP system"
            raise Forbidden(f"roles: {problem}")
        tls = self._accounts.access.config.tls
        if client.certificate and not (tls and tls.client_ca):
            raise ApplicationError("certificate: the configuration must first set tls.client_ca")

    def _check_name(self, batch: Changes, name: str, admin: Principal) -> None:
        config, stored = self._accounts.access.config, self._accounts.current_systems(batch)
        in_file = [each.name for each in (*config.clients, *config.feeds, *config.collectors)]
        if name.casefold() in map(str.casefold, in_file + [each.name for each in stored]):
            raise conflict(f"the name {quoted(name)} is taken")
        # Its subscriptions and its messages go by its name, and may be another hospital's.
        if self._stored.get(batch, name) and not admin.is_full_admin:
            raise conflict(f"the name {quoted(name)} was used before; choose another")
        if len(stored) >= MAX_SYSTEMS:
            raise TooLarge(f"a broker holds at most {MAX_SYSTEMS} systems; remove some")

    def _put(self, batch: Changes, system: System, action: str, detail: str = "") -> System:
        system = replace(system, changed=self._clock.now())
        self._stored.put(batch, system.name, system)
        text = f"{action.replace('_', ' ').capitalize()}: the system {system.name}"
        if detail:
            text += f", {detail}"
        self._accounts.record(batch, action, text, system.name)
        return system


def is_within(client: Client, admin: Principal, *, is_stored: bool) -> bool:
    return not beyond(admin, client.roles, bounds_of(client, is_stored=is_stored))


def _merged(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    for key in changes:
        if key in NOT_BY_API:
            raise ApplicationError(f"{key}: {NOT_BY_API[key]}")
    merged = {**settings, **changes}
    return {key: value for key, value in merged.items() if value not in (None, "", [])}


def _described(system: System) -> str:
    text = described(system.client.roles, bounds_of(system.client, is_stored=True))
    for key in _RECOGNITION:
        if value := system.settings.get(key):
            text += f"; {key} {', '.join(value) if isinstance(value, list) else value}"
    return text
