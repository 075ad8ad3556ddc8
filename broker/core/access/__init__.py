"""Who a peer is, and what it may do."""

import hashlib
import secrets
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import datetime
from ipaddress import IPv4Address, IPv6Address

from broker.config.settings import Config, Role
from broker.core.access.bounds import Regions
from broker.core.access.principal import ANONYMOUS as ANONYMOUS
from broker.core.access.principal import Principal as Principal
from broker.core.access.principal import principal_of_client, principal_of_feed
from broker.core.access.stored import Person, System
from broker.core.clock import Clock
from broker.errors import Forbidden, quoted
from broker.rules.registry import Registration


@dataclass(frozen=True)
class Peer:
    """What an MLLP connection shows of the other end."""

    address: IPv4Address | IPv6Address
    certificate_names: frozenset[str] = frozenset()  # From a verified certificate; lower case.


def token_hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def new_secret() -> str:
    """256 random bits, so a plain hash keeps it safe."""
    return secrets.token_hex(32)


class Access:
    """Every principal as of now: those of the configuration, and those that are stored."""

    def __init__(self, config: Config, clock: Clock) -> None:
        self.regions = Regions()
        self.principals: dict[str, Principal] = {}
        self.last_used: dict[str, datetime] = {}  # By name. Only this node's knowledge.
        self.on_change: list[Callable[[], None]] = []  # Told when any system has changed.
        self._clock = clock
        self._people: Collection[Person] = ()
        self._systems: Collection[System] = ()
        self._demo_senders: Collection[Principal] = ()
        self._of_systems: list[Principal] = []  # Those of the file and of the store.
        self._is_announced = True
        self.reload(config)

    def reload(self, config: Config) -> None:
        self.config = config
        self._rebuild()

    def use_people(self, people: Collection[Person]) -> None:
        self._people = people
        self._rebuild()

    def use_systems(self, systems: Collection[System]) -> None:
        self._systems = systems
        self._rebuild()

    def use_registry(self, registrations: Collection[Registration]) -> None:
        regions, old = Regions(registrations), self.regions
        if (regions.by_facility, regions.successors) != (old.by_facility, old.successors):
            self.regions = regions
            self._rebuild()

    def use_demo(self, senders: Collection[Principal]) -> None:
        """Admits the demo's senders and its people, neither of which closes an open broker."""
        self._demo_senders = senders
        self._rebuild()

    def announce(self) -> None:
        """Call once a commit or a reload is wholly applied, as the listeners look at the rest."""
        if not self._is_announced:
            self._is_announced = True
            for listener in self.on_change:
                listener()

    def _rebuild(self) -> None:
        config, regions = self.config, self.regions
        # Those that were removed count too, so that removing the last one opens nothing.
        self.has_stored = bool(self._systems) or any(not each.is_demo for each in self._people)
        self.is_open = not (config.clients or self.has_stored)
        feeds = {feed.name: principal_of_feed(feed, regions) for feed in config.feeds}
        # The file has the last word on a name, as it is the one thing that only an operator edits.
        in_file = {each.name for each in config.clients} | feeds.keys()
        stored = [each for each in self._systems if each.is_usable and each.name not in in_file]
        systems = [principal_of_client(each, regions, is_stored=False) for each in config.clients]
        systems += [each.principal(regions) for each in stored]
        if self.is_open:
            systems = [ANONYMOUS]
        admitted = [each for each in self._people if self._demo_senders or not each.is_demo]
        people = [person.principal(regions) for person in admitted if person.is_enabled]
        if systems != self._of_systems:
            self._of_systems, self._is_announced = systems, False
        self.has_people = bool(admitted)
        known = {each.name: each for each in (*systems, *people)}
        self.owners = known | feeds  # All who may own a facility's id.
        self.principals = known | {each.name: each for each in self._demo_senders}
        self._by_token = {each.token_sha256: each for each in systems if each.token_sha256}
        self._by_old_token = {each.old_token.sha256: each for each in stored if each.old_token}

    def by_name(self, name: str) -> Principal | None:
        """None for one that is unknown, disabled or expired."""
        principal = self.principals.get(name)
        if principal and principal.expires and principal.expires <= self._clock.now():
            return None
        return principal

    def by_token(self, token: str) -> Principal | None:
        if self.is_open:
            return ANONYMOUS
        digest = token_hash(token)  # The lookup is by hash, so its timing tells of no token.
        system = self._by_old_token.get(digest)
        if system and system.old_token and self._clock.now() < system.old_token.expires:
            return self.principals[system.name]
        return self._by_token.get(digest)

    def note_use(self, principal: Principal) -> None:
        if principal.is_stored:
            self.last_used[principal.name] = self._clock.now()

    def still_allows(self, client: Principal, role: Role) -> Principal:
        """The client as it is configured now. A reload may have come since it was recognised."""
        now = self.by_name(client.name)
        if now is None or role not in now.roles:
            raise Forbidden(f"client {client.name or '(anonymous)'} no longer has the {role} role")
        if _identity(now) != _identity(client):
            raise Forbidden(f"the settings of client {client.name} have just changed; send again")
        return now

    def candidates(self, peer: Peer) -> list[Principal]:
        """The clients that this peer could be, the most specific first."""
        if self.is_open:
            return [ANONYMOUS]
        ranked = []
        for client in self._of_systems:
            known_by = client.connection
            prefixes = [net.prefixlen for net in known_by.networks if peer.address in net]
            certified = known_by.certificate.lower() in peer.certificate_names
            fits = (prefixes or not known_by.networks) and (certified or not known_by.certificate)
            if fits and (prefixes or certified):
                rank = (certified, bool(known_by.application), max(prefixes, default=0))
                ranked.append((rank, client))
        return [client for _, client in sorted(ranked, key=lambda pair: pair[0], reverse=True)]


def _identity(client: Principal) -> tuple[object, ...]:
    known_by = (
        client.token_sha256,
        client.login_key,
        client.connection.networks,
        client.connection.certificate,
        client.connection.application,
    )
    return *known_by, client.id_prefix


def identify(candidates: list[Principal], application: str, role: Role) -> Principal:
    """Which of a connection's candidates sent a message with this MSH-3 that needs this role."""
    named = [client for client in candidates if client.connection.application in ("", application)]
    for client in named:
        if role in client.roles:
            return client
    if named:
        raise Forbidden(f"client {named[0].name} does not have the {role} role")
    if candidates:
        message = f"no client on this connection has the application {quoted(application)}"
        raise Forbidden(message, location="MSH^1^3")
    raise Forbidden("no client is configured for this address or certificate")
