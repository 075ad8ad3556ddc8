"""The rules that people and systems share: who may grant what, and that an admin remains."""

import asyncio
from collections.abc import Callable, Collection
from typing import NamedTuple, TypeVar

from broker.config.settings import Role
from broker.core.access import Access, Principal
from broker.core.access.bounds import Bounds, excess
from broker.core.access.principal import bounds_of
from broker.core.access.stored import Person, System
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.errors import ApplicationError, Code, Forbidden

T = TypeVar("T")


class _Admins(NamedTuple):
    """How many admins without bounds can get in."""

    lasting: int
    expiring: int


def beyond(granter: Principal, roles: Collection[Role], bounds: Bounds) -> str:
    """Names something here that the granter may not give, or else ""."""
    if "admin" not in granter.roles and (lacking := sorted(set(roles) - granter.roles)):
        return f"the role {lacking[0]}"
    return excess(bounds, granter.bounds, granter.facilities)


def check_grant(granter: Principal, roles: Collection[Role], bounds: Bounds) -> None:
    if what := beyond(granter, roles, bounds):
        raise Forbidden(f"{granter.name} may not grant {what}, which it does not hold itself")


def described(roles: Collection[Role], bounds: Bounds) -> str:
    """For the audit trail."""
    places = "every facility"
    if bounds.facilities is not None:
        regions = (f"region {each}" for each in bounds.regions)
        places = ", ".join((*bounds.facilities, *regions)) or "no facility"
    return f"{', '.join(sorted(roles))} for {places}; sees {bounds.sees}"


def conflict(problem: str) -> ApplicationError:
    return ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)


class Accounts:
    def __init__(
        self,
        documents: Documents,
        access: Access,
        events: Events,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self.people = documents.collection("people", Person)  # By id.
        self.systems = documents.collection("systems", System)  # By name.
        self.access = access
        self._events, self._committer, self._clock = events, committer, clock
        self.people.listen(lambda _: access.use_people(self.people.by_id.values()))
        self.systems.listen(lambda _: access.use_systems(self.systems.by_id.values()))

    async def change(self, actor: Principal, decide: Callable[[Changes, Principal], T]) -> T:
        """Commits what an admin or a manager decides. `decide` gets the actor as of the commit."""

        def checked(batch: Changes) -> T:
            role: Role = "admin" if "admin" in actor.roles else "manage"
            granter = self.access.still_allows(actor, role)
            batch.actor = granter.name
            admins_before = self._admins(batch, granter)
            result = decide(batch, granter)
            self._check_an_admin_remains(admins_before, self._admins(batch, granter))
            return result

        return await asyncio.shield(self._committer.submit(checked))

    def record(self, batch: Changes, action: str, text: str, about: str) -> None:
        self._events.add(batch, "", Difference("access", action, text, about))

    def current_people(self, batch: Changes | None = None) -> list[Person]:
        """Those who are not removed. With a batch, as they will be once that is committed."""
        people = self.people.by_id | self.people.pending(batch or Changes(0))
        return [each for each in people.values() if each and not each.removed]

    def current_systems(self, batch: Changes | None = None) -> list[System]:
        systems = self.systems.by_id | self.systems.pending(batch or Changes(0))
        return [each for each in systems.values() if each and not each.removed]

    def _check_an_admin_remains(self, before: _Admins, after: _Admins) -> None:
        if self.access.is_open and not after.lasting:
            raise conflict(
                "the first account ends the broker's being open to all, so it must be an admin "
                'with the facilities ["*"] and no expiry'
            )
        if (before.lasting and not after.lasting) or (any(before) and not any(after)):
            raise conflict(
                "this is the last admin of every facility; first add another who does not expire, "
                "and have them log in"
            )

    def _admins(self, batch: Changes, actor: Principal) -> _Admins:
        now, lasting, expiring = self._clock.now(), 0, 0
        for person in self.current_people(batch):
            if person.is_demo and not self.access.by_name(person.email):
                continue
            # On an open broker, the first admin is invited by whoever is about to accept.
            has_way_in = person.has_access(now) and (person.has_joined or self.access.is_open)
            if has_way_in and _is_full_admin(person.roles, person.bounds):
                lasting += person.expires is None
                expiring += person.expires is not None
        if actor.is_person:
            # A system's token may be lost, so it counts as a way in only if a system is asking.
            return _Admins(lasting, expiring)
        clients = [(each, False) for each in self.access.config.clients]
        clients += [(each.client, True) for each in self.current_systems(batch) if each.is_usable]
        for client, is_stored in clients:
            bounds = bounds_of(client, is_stored=is_stored)
            lasting += bool(client.token_sha256) and _is_full_admin(client.roles, bounds)
        return _Admins(lasting, expiring)


def _is_full_admin(roles: Collection[Role], bounds: Bounds) -> bool:
    return "admin" in roles and bounds.facilities is None
