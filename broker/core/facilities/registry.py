"""The registry: what a region knows of its facilities, their other ids, and which have closed."""

from collections.abc import Callable, Iterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from broker import logs
from broker.core.access import Access, Principal
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, Code, Forbidden, quoted
from broker.rules.marks import Marks
from broker.rules.registry import MAX_ALIASES, Amendment, Registration
from broker.rules.words import caseless

Resolve = Callable[[str], str]


class RegistryOutcome(Struct):
    """The ids of a set of amendments, by what became of them. It is served as JSON."""

    added: list[str]
    changed: list[str]
    retired: list[str]  # All that are retired afterwards, whether or not they were before.


class _Index:
    def __init__(self, registrations: Iterable[Registration]) -> None:
        self.ids_by_alias: dict[str, str] = {}
        self.ids_by_region: dict[str, list[str]] = {}
        self.names_by_caseless: dict[str, dict[str, str]] = {}  # Each id or alias, with the id.
        for registration in registrations:
            id = registration.id
            self.ids_by_alias.update(dict.fromkeys(registration.aliases, id))
            for name in (id, *registration.aliases):
                self.names_by_caseless.setdefault(caseless(name), {})[name] = id
            for region in registration.regions:
                self.ids_by_region.setdefault(region, []).append(id)


class Resolver:
    """Gives our id for one that a sender uses, as things stand in one batch."""

    def __init__(self, index: _Index, facilities: Facilities, batch: Changes) -> None:
        self._index, self._facilities, self._batch = index, facilities, batch

    def __call__(self, id: str) -> str:
        if id in self._index.ids_by_alias:
            return self._index.ids_by_alias[id]
        near_misses = self.near_misses(id)
        return near_misses[0] if len(near_misses) == 1 else id

    def near_misses(self, id: str) -> list[str]:
        """For an unknown id: the facilities whose id or alias differs only in case or width."""
        if not id or self._facilities.get(self._batch, id):
            return []
        names = {held: held for held in self._facilities.spelt_like(self._batch, id)}
        names |= self._index.names_by_caseless.get(caseless(id), {})
        if id in names:
            return []
        return sorted({self._index.ids_by_alias.get(name, name) for name in names})


class Registry:
    def __init__(
        self, documents: Documents, access: Access, facilities: Facilities, committer: Committer
    ) -> None:
        self.stored = documents.collection("registry", Registration)
        self.by_id = self.stored.by_id  # Those that are retired too.
        self._access, self._facilities, self._committer = access, facilities, committer
        self._cached_index: _Index | None = None
        self.stored.listen(self._forget_index)
        self.stored.listen(lambda _: access.use_registry(self.by_id.values()))

    def get(self, batch: Changes, id: str) -> Registration | None:
        return self.stored.get(batch, id)

    def resolve(self, id: str) -> str:
        """The id of the facility that has this alias, or else the id itself."""
        return self._index().ids_by_alias.get(id, id)

    def resolver(self, batch: Changes | None = None) -> Resolver:
        """For the ids in what a sender writes, once the batch so far is committed."""
        batch = batch or Changes(0)
        return Resolver(self._index_after(batch), self._facilities, batch)

    def knows(self, name: str, client: Principal) -> bool:
        """Whether this is the id or a region of a registered facility that the client may see."""
        if name in self.by_id and client.sees(name):
            return True
        return any(client.sees(id) for id in self._index().ids_by_region.get(name, ()))

    def in_region(self, region: str, batch: Changes | None = None) -> set[str]:
        return set(self._index_after(batch or Changes(0)).ids_by_region.get(region, ()))

    def has_reported(self, id: str) -> bool:
        status = self._facilities.by_id.get(id)
        return status is not None and status.has_reported and not status.marks.retired

    def is_retired(self, id: str, batch: Changes | None = None) -> bool:
        """Whether it was retired here, or by a broker upstream and not registered here since."""
        batch = batch or Changes(0)
        registration, status = self.get(batch, id), self._facilities.get(batch, id)
        if registration and registration.retired:
            return True
        return status is not None and status.marks.retired and not status.notes.is_reinstated

    async def amend(self, amendments: Sequence[Amendment], admin: Principal) -> RegistryOutcome:
        """Takes all of them or none. Only one that states `retired` changes that."""
        outcome = await self._committer.submit(lambda b: self._amend(b, amendments, admin))
        if count := len(outcome.added) + len(outcome.changed):
            logs.info("registry.changed", facilities=count, client=admin.name)
        return outcome

    async def retire(self, id: str, admin: Principal) -> None:
        """Raises ApplicationError, with code 204, for a facility that is unknown to this admin."""
        await self._committer.submit(lambda batch: self._retire(batch, id, admin))
        logs.warning("facility.retired", facility=id, client=admin.name)

    async def merge(self, id: str, into: str, admin: Principal) -> None:
        """Retires `id` and makes it an alias of `into`. Merging them again changes nothing."""
        await self._committer.submit(lambda batch: self._merge(batch, id, into, admin))
        logs.warning("facility.merged", facility=id, into=into, client=admin.name)

    def name_of(self, id: str) -> str:
        """As the board shows it, also for a facility that has never reported."""
        status, entry = self._facilities.by_id.get(id), self.by_id.get(id)
        stated = status.known.facility.name if status else None
        if entry and entry.name and (entry.name_wins or not (stated and stated.text)):
            return entry.name
        return (stated and stated.text) or id

    def ids(self) -> set[str]:
        """Of every facility that is registered or has a status, retired or not."""
        return self.by_id.keys() | self._facilities.by_id.keys()

    def _amend(
        self, batch: Changes, amendments: Sequence[Amendment], admin: Principal
    ) -> RegistryOutcome:
        admin = self._access.still_allows(admin, "admin")
        batch.actor = admin.name
        amended: dict[str, Registration] = {}
        for amendment in amendments:
            id = amendment.id
            if not admin.covers(id):
                raise Forbidden(f"{quoted(id)} is not among {admin.name}'s facilities")
            if id in amended:
                problem = f"the id {quoted(id)} is given twice"
                raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)
            before = self.get(batch, id)
            amended[id] = amendment.applied_to(before or Registration(id))
            _check_new_aliases(amended[id], before, admin)
            self._check_new_regions(amended[id], admin)
            if amendment.is_closed and not (before or self._facilities.get(batch, id)):
                amended[id] = replace(amended[id], retired=True)
            if not amended[id].retired:
                amended[id] = replace(amended[id], merged=False)
        self._check_aliases(batch, amended)
        self._check_new_merges(batch, amended, admin)
        self._check_twins(batch, amended, admin)
        outcome = RegistryOutcome([], [], [])
        for amendment in amendments:
            id = amendment.id
            is_new = self.get(batch, id) is None
            reopens = amendment.fields.get("retired") is False
            is_changed = self._put(batch, amended[id], reopens=reopens)
            if is_new:
                outcome.added.append(id)
            elif is_changed:
                outcome.changed.append(id)
            if self.is_retired(id, batch):
                outcome.retired.append(id)
        return outcome

    def _retire(self, batch: Changes, id: str, admin: Principal) -> None:
        # An alias is not resolved here. A closed facility's id may become its successor's alias,
        # and a request that was repeated then would retire the successor.
        admin = self._access.still_allows(admin, "admin")
        batch.actor = admin.name
        self._put(batch, replace(self._find(batch, id, admin), retired=True), reopens=False)

    def _merge(self, batch: Changes, id: str, into: str, admin: Principal) -> None:
        admin = self._access.still_allows(admin, "admin")
        batch.actor = admin.name
        old = self._find(batch, id, admin)
        new = self._find(batch, into, admin, "into: no such facility")
        self._check_merge(batch, id, into)
        aliases = tuple(dict.fromkeys((*new.aliases, id, *old.aliases)))
        if len(aliases) > MAX_ALIASES:
            raise ApplicationError(f"{quoted(into)} would have over {MAX_ALIASES} aliases")
        # Without a region, it would be lost to the dispatchers who had the old one.
        new = replace(new, aliases=aliases, regions=new.regions or old.regions)
        old = replace(old, aliases=(), retired=True, merged=True)
        self._check_aliases(batch, {id: old, into: new})
        self._put(batch, old, reopens=False)
        self._put(batch, new, reopens=False)

    def _check_merge(self, batch: Changes, id: str, into: str) -> None:
        if id == into:
            raise ApplicationError("a facility cannot be merged into itself")
        if self.is_retired(into, batch):
            problem = f"{self.name_of(into)} is retired; merge into a facility that is in use"
            raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)
        status = self._facilities.get(batch, id)
        if status is None or status.marks.retired:
            return
        # The old status goes, so the one hospital would look more open than it is.
        if status.restrictions or status.ambulances.state in ("closed", "advisory"):
            raise ApplicationError(
                f"{self.name_of(id)} is closed, restricted or on advisory, which "
                f"{self.name_of(into)} would not show; wait until that ends, or retire it first",
                Code.DUPLICATE_KEY_IDENTIFIER,
            )

    def _find(
        self, batch: Changes, id: str, admin: Principal, problem: str = "no such facility"
    ) -> Registration:
        """Its entry, which is blank if it has only reported."""
        status, registration = self._facilities.get(batch, id), self.get(batch, id)
        if not (admin.covers(id) and (status or registration)):
            raise ApplicationError(problem, Code.UNKNOWN_KEY_IDENTIFIER)
        return registration or Registration(id)

    def _put(self, batch: Changes, registration: Registration, *, reopens: bool) -> bool:
        """Stores the entry, and brings the status into line. Returns whether either changed."""
        is_changed = registration != self.get(batch, registration.id)
        if is_changed:
            self.stored.put(batch, registration.id, registration)
        status = self._facilities.get(batch, registration.id)
        if status is None:
            return is_changed
        after = status
        if not status.marks.retired:
            after = replace(status, registration=registration)
            if registration.retired:
                after = replace(after, marks=Marks(retired=True), doubts=())
        elif reopens or registration.retired:
            # Its status stays closed until it reports, and that report takes up the new entry.
            after = replace(status, notes=replace(status.notes, is_reinstated=reopens))
        if after == status:
            return is_changed
        self._facilities.put(batch, after)
        return True

    def _check_new_regions(self, registration: Registration, admin: Principal) -> None:
        """An admin who sees its facilities' regions must not come to see more by joining one."""
        if admin.bounds.sees != "region":
            return
        for region in registration.regions:
            if not all(map(admin.sees, self._access.regions.members(region))):
                raise Forbidden(
                    f"regions of {quoted(registration.id)}: {quoted(region)} has facilities that "
                    f"{admin.name} may not see; ask an admin who has no bounds"
                )

    def _check_new_merges(
        self, batch: Changes, amended: dict[str, Registration], admin: Principal
    ) -> None:
        """`merged` gives the successor to whoever has the old id, so it must be the admin's too."""
        aliases = self._index_after(batch).ids_by_alias
        for id, registration in amended.items():
            if registration.merged and not admin.covers(aliases.get(id, id)):
                raise Forbidden(
                    f"merged: {quoted(id)} is an alias of a facility that is not among "
                    f"{admin.name}'s; ask an admin who has no bounds"
                )

    def _check_aliases(self, batch: Changes, amended: dict[str, Registration]) -> None:
        """An id that stood for two facilities would credit one hospital's beds to another."""
        aliases = self._index_after(batch).ids_by_alias
        taken = {alias: id for alias, id in aliases.items() if id not in amended}
        for id, registration in amended.items():
            for alias in registration.aliases:
                if alias == id:
                    problem = "is its own id; leave it out"
                elif alias not in amended and self._is_in_use(batch, alias):
                    problem = "is a facility's own id; retire that facility first"
                elif taken.setdefault(alias, id) != id:
                    problem = "already belongs to another facility"
                else:
                    continue
                message = f"aliases of {quoted(id)}: {quoted(alias)} {problem}"
                raise ApplicationError(message, Code.DUPLICATE_KEY_IDENTIFIER)
        for id, registration in amended.items():
            if id in taken and not registration.retired:
                message = f"the id {quoted(id)} is another facility's alias"
                raise ApplicationError(message, Code.DUPLICATE_KEY_IDENTIFIER)

    def _check_twins(
        self, batch: Changes, amended: dict[str, Registration], admin: Principal
    ) -> None:
        resolve = self.resolver(batch)
        new: dict[str, str] = {}
        for id in amended:
            if self.get(batch, id) or self._facilities.get(batch, id):
                continue
            twins = {*resolve.near_misses(id), new.setdefault(caseless(id), id)} - {id}
            if twins:
                known = " or ".join(filter(admin.covers, sorted(twins))) or "another facility's id"
                problem = f"the id {quoted(id)} differs only in case or width from {known}"
                raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)

    def _is_in_use(self, batch: Changes, id: str) -> bool:
        status = self._facilities.get(batch, id)
        if registration := self.get(batch, id):
            return not registration.retired
        return status is not None and not status.marks.retired

    def _index(self) -> _Index:
        if self._cached_index is None:
            self._cached_index = _Index(self.by_id.values())
        return self._cached_index

    def _index_after(self, batch: Changes) -> _Index:
        if pending := self.stored.pending(batch):
            return _Index(filter(None, (self.by_id | pending).values()))
        return self._index()

    def _forget_index(self, _: object) -> None:
        self._cached_index = None


def _check_new_aliases(after: Registration, before: Registration | None, admin: Principal) -> None:
    """An alias takes an id from every other facility, so it must be within the admin's bounds.

    This comes before the other checks, whose errors would tell whether the id is in use.
    """
    for alias in after.aliases:
        if not admin.covers(alias) and not (before and alias in before.aliases):
            raise Forbidden(
                f"aliases of {quoted(after.id)}: {quoted(alias)} is not among {admin.name}'s "
                "facilities; have it added to them, or ask an admin who has no bounds"
            )
