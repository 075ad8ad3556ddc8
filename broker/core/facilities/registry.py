"""The registry: what a region knows of its facilities, their other ids, and which have closed."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from broker import logs
from broker.config.settings import Client
from broker.core.access import Access
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Collection
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, Code, Forbidden, quoted
from broker.model.marks import Marks
from broker.model.registry import Registration

Resolve = Callable[[str], str]


class _Index(NamedTuple):
    ids_by_alias: dict[str, str]
    ids_by_region: dict[str, list[str]]


class Registry:
    def __init__(
        self,
        stored: Collection[Registration],
        access: Access,
        facilities: Facilities,
        committer: Committer,
    ) -> None:
        self.by_id = stored.by_id  # Those that are retired too.
        self._stored, self._access = stored, access
        self._facilities, self._committer = facilities, committer
        self._cached_index: _Index | None = None
        stored.listen(self._forget_index)

    def get(self, batch: Changes, id: str) -> Registration | None:
        return self._stored.get(batch, id)

    def resolve(self, id: str) -> str:
        """The id of the facility that has this alias, or else the id itself."""
        return self._index().ids_by_alias.get(id, id)

    def resolver(self, batch: Changes) -> Resolve:
        """As `resolve`, once the batch so far is committed."""
        aliases = self._aliases_after(batch)
        return lambda id: aliases.get(id, id)

    def knows(self, name: str, client: Client) -> bool:
        """Whether this is the id or a region of a registered facility that the client may see."""
        if name in self.by_id and client.covers(name):
            return True
        return any(client.covers(id) for id in self._index().ids_by_region.get(name, ()))

    def has_reported(self, id: str) -> bool:
        status = self._facilities.by_id.get(id)
        return status is not None and not status.marks.retired

    async def register(self, registrations: Sequence[Registration], admin: Client) -> list[str]:
        """Takes all of them or none. Returns the ids that were new."""
        new = await self._committer.submit(lambda b: self._register(b, registrations, admin))
        logs.info("registry.changed", facilities=len(registrations), client=admin.name)
        return new

    async def retire(self, id: str, admin: Client) -> None:
        """Raises ApplicationError, with code 204, for a facility that is unknown to this admin."""
        await self._committer.submit(lambda batch: self._retire(batch, id, admin))
        logs.warning("facility.retired", facility=id, client=admin.name)

    def _register(
        self, batch: Changes, registrations: Sequence[Registration], admin: Client
    ) -> list[str]:
        admin = self._access.still_allows(admin, "admin")
        for registration in registrations:
            if not admin.covers(registration.id):
                raise Forbidden(f"{quoted(registration.id)} is not among {admin.name}'s facilities")
        self._check_aliases(batch, registrations)
        new = []
        for registration in registrations:
            before = self.get(batch, registration.id)
            if before is None or before.retired:
                new.append(registration.id)
            if registration != before:
                self._stored.put(batch, registration.id, registration)
            if status := self._facilities.get(batch, registration.id):
                notes = replace(status.notes, is_reinstated=status.marks.retired)
                if (registration, notes) != (status.registration, status.notes):
                    self._facilities.put(
                        batch, replace(status, registration=registration, notes=notes)
                    )
        return new

    def _retire(self, batch: Changes, id: str, admin: Client) -> None:
        admin = self._access.still_allows(admin, "admin")
        status, registration = self._facilities.get(batch, id), self.get(batch, id)
        if not (admin.covers(id) and (status or registration)):
            raise ApplicationError("no such facility", Code.UNKNOWN_KEY_IDENTIFIER)
        self._stored.put(batch, id, replace(registration or Registration(id), retired=True))
        if status and (status.notes.is_reinstated or not status.marks.retired):
            notes = replace(status.notes, is_reinstated=False)
            self._facilities.put(batch, replace(status, marks=Marks(retired=True), notes=notes))

    def _check_aliases(self, batch: Changes, registrations: Sequence[Registration]) -> None:
        """An id that stood for two facilities would credit one hospital's beds to another."""
        ids = {registration.id for registration in registrations}
        if len(ids) < len(registrations):
            raise ApplicationError("a facility is given twice", Code.DUPLICATE_KEY_IDENTIFIER)
        taken = {a: id for a, id in self._aliases_after(batch).items() if id not in ids}
        for registration in registrations:
            for alias in registration.aliases:
                if alias in ids or self._is_in_use(batch, alias):
                    problem = "is a facility's own id; retire that facility first"
                elif taken.setdefault(alias, registration.id) != registration.id:
                    problem = "already belongs to another facility"
                else:
                    continue
                message = f"facility {registration.id}: the alias {quoted(alias)} {problem}"
                raise ApplicationError(message, Code.DUPLICATE_KEY_IDENTIFIER)
        if clash := ids.intersection(taken):
            message = f"the id {quoted(min(clash))} is another facility's alias"
            raise ApplicationError(message, Code.DUPLICATE_KEY_IDENTIFIER)

    def _is_in_use(self, batch: Changes, id: str) -> bool:
        if registration := self.get(batch, id):
            return not registration.retired
        status = self._facilities.get(batch, id)
        return status is not None and not status.marks.retired

    def _index(self) -> _Index:
        if self._cached_index is None:
            index = self._cached_index = _Index({}, {})
            for registration in self.by_id.values():
                index.ids_by_alias.update(dict.fromkeys(registration.aliases, registration.id))
                for region in registration.regions:
                    index.ids_by_region.setdefault(region, []).append(registration.id)
        return self._cached_index

    def _aliases_after(self, batch: Changes) -> dict[str, str]:
        pending = self._stored.pending(batch)
        if not pending:
            return self._index().ids_by_alias
        aliases = {
            alias: id for alias, id in self._index().ids_by_alias.items() if id not in pending
        }
        for registration in filter(None, pending.values()):
            aliases |= dict.fromkeys(registration.aliases, registration.id)
        return aliases

    def _forget_index(self, _: object) -> None:
        self._cached_index = None
