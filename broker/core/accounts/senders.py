"""The people, systems and feeds that act for one facility."""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from broker.config.settings import Client
from broker.core.access import Principal
from broker.core.access.principal import principal_of_client
from broker.core.access.stored import Person, System
from broker.core.accounts.grants import Accounts, beyond
from broker.core.facilities.current import Facilities
from broker.rules.scope import globs


class FacilitySender(NamedTuple):
    name: str  # As the message record and the audit trail have it.
    kind: Literal["person", "system", "feed"]
    is_own: bool  # Its bounds name the facility. Otherwise it reports for many.
    account: Person | System | None = None  # None for one that is in the configuration.
    client: Client | None = None


class FacilitySenders:
    def __init__(self, accounts: Accounts, facilities: Facilities) -> None:
        self._accounts, self._access = accounts, accounts.access
        self._facilities = facilities

    def of(self, id: str, admin: Principal) -> list[FacilitySender]:
        """Those whose bounds name it, and any others that have stated a part of its status.

        An admin with bounds is given only those that are wholly within them.
        """
        if not admin.covers(id):
            return []
        stated_by: set[str] = set()
        if status := self._facilities.by_id.get(id):
            stated_by = {status.owner, *(part.sender for part in status.part_ages())}
        found = []
        for principal, sender in self._everyone():
            is_own = self._bounds_name(principal, id)
            if not (is_own or principal.name in stated_by):
                continue
            if not beyond(admin, principal.roles, principal.bounds):
                found.append(sender._replace(is_own=is_own))
        return found

    def _everyone(self) -> Iterator[tuple[Principal, FacilitySender]]:
        """With those who are disabled, as that may be why a hospital is quiet."""
        access = self._access
        for person in self._accounts.current_people():
            sender = FacilitySender(person.email, "person", False, person)
            yield person.principal(access.regions), sender
        for client in access.config.clients:
            sender = FacilitySender(client.name, "system", False, None, client)
            yield principal_of_client(client, access.regions, is_stored=False), sender
        for system in self._accounts.current_systems():
            principal = access.principals.get(system.name)
            if principal and principal.is_stored:  # Otherwise the file has taken its name.
                yield principal, FacilitySender(system.name, "system", False, system, system.client)
        for principal in access.owners.values():
            if principal.feed_type:
                yield principal, FacilitySender(principal.name, "feed", False)

    def _bounds_name(self, principal: Principal, id: str) -> bool:
        """Whether it was given this facility by id or pattern, and not by region or `*`."""
        given = principal.facilities if principal.feed_type else principal.bounds.facilities
        named = tuple(pattern for pattern in given or () if pattern.strip("*"))
        return bool(named and globs(self._access.regions.with_successors(named)).match(id))
