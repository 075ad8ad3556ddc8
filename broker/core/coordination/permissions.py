"""Who may see a facility, and who may restrict it, confirm it or answer for it."""

from broker.core.access import Access, Principal
from broker.core.commit.changes import Changes
from broker.core.facilities import ownership
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, Code, Forbidden, quoted
from broker.model import Report
from broker.rules.scope import FilterValues, Scope


class Permissions:
    def __init__(self, access: Access, facilities: Facilities, registry: Registry) -> None:
        self._access, self._facilities, self._registry = access, facilities, registry

    def updater(self, batch: Changes, principal: Principal) -> Principal:
        """Checks the client's role again, and names it as the actor in the audit trail."""
        batch.actor = principal.name
        if principal.coordinates:
            return self._access.still_allows(principal, "coordinate")
        return self._access.still_allows(principal, "publish")

    def coordinator(self, batch: Changes, principal: Principal) -> Principal:
        batch.actor = principal.name
        return self._access.still_allows(principal, "coordinate")

    def updatable_id(self, batch: Changes, given: str, principal: Principal) -> str:
        """Our id of a facility that is not retired, and that the client may update."""
        principal = self.updater(batch, principal)
        id = self.facility_id(batch, given, principal)
        self._check_not_retired(batch, id)
        self.check_ownership(batch, id, principal)
        return id

    def facility_id(self, batch: Changes, given: str, principal: Principal) -> str:
        """Our id of a facility that the client covers. It may give an alias, or omit its prefix."""
        resolve = self._registry.resolver(batch)
        id = resolve(given)
        if not (given.startswith(principal.id_prefix) and self._is_known(batch, id)):
            id = resolve(principal.id_prefix + given)
        if not principal.covers(id):
            raise Forbidden(f"{quoted(given)} is not among {principal.name}'s facilities")
        if not self._is_known(batch, id):
            message = f"no such facility: {quoted(given)}; register it, or report it first"
            raise ApplicationError(message, Code.UNKNOWN_KEY_IDENTIFIER)
        return id

    def facilities_in(self, batch: Changes, scope: Scope, principal: Principal) -> list[str]:
        """The ids in a scope that the client covers, even of those that have never reported."""
        if scope.ids:
            ids = {self.facility_id(batch, given, principal) for given in sorted(scope.ids)}
            for id in ids:
                self._check_not_retired(batch, id)
            return sorted(ids)
        ids = set(self._facilities.in_scope(scope))
        for id, entry in self._registry.by_id.items():
            values = FilterValues(position=entry.position, regions=frozenset(entry.regions))
            if not self._registry.has_reported(id) and scope.matches(id, values):
                ids.add(id)
        covered = filter(principal.covers, ids)
        return sorted(id for id in covered if not self._registry.is_retired(id, batch))

    def may_read_status(self, principal: Principal, id: str) -> bool:
        """Its status, episodes and restrictions, which `sees` may open to its neighbours."""
        is_reader = not principal.roles.isdisjoint(("subscribe", "coordinate"))
        return (is_reader and principal.sees(id)) or self.may_read_details(principal, id)

    def may_read_details(self, principal: Principal, id: str) -> bool:
        """What goes beyond its status, such as its answer to a request.

        That is only for those who act for it. Of those who only publish, it is for its own senders.
        """
        if not principal.covers(id):
            return False
        status = self._facilities.by_id.get(id)
        if principal.roles - {"publish", "manage"} or status is None:
            return True
        return ownership.may_replace(principal, Report(), status, self._access)

    def _check_not_retired(self, batch: Changes, id: str) -> None:
        if self._registry.is_retired(id, batch):
            message = f"the facility {quoted(id)} is retired"
            raise ApplicationError(message, Code.APPLICATION_RECORD_LOCKED)

    def check_ownership(self, batch: Changes, id: str, principal: Principal) -> None:
        status = self._facilities.get(batch, id)
        if principal.coordinates or status is None:
            return
        if not ownership.may_replace(principal, Report(), status, self._access):
            raise ApplicationError(ownership.remedy(self._access), Code.DUPLICATE_KEY_IDENTIFIER)

    def _is_known(self, batch: Changes, id: str) -> bool:
        return bool(self._facilities.get(batch, id) or self._registry.get(batch, id))
