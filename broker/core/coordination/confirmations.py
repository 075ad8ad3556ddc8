"""A person says that what is stated of a facility is still correct.

That makes those parts younger, ends any doubt about them and answers a status request. It is no
new statement, so it never beats one that is newer than the original.
"""

from collections.abc import Sequence
from functools import partial

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, Code, quoted
from broker.rules import ages, doubt, parts
from broker.rules.reading import Receipt
from broker.rules.status import CurrentStatus

_CONFIRMED = Difference("report", "confirmed", "Confirmed as still correct")


class Confirmations:
    def __init__(
        self,
        permissions: Permissions,
        facilities: Facilities,
        events: Events,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._permissions, self._facilities, self._events = permissions, facilities, events
        self._committer, self._clock = committer, clock

    async def confirm(
        self,
        facility: str,
        client: Principal,
        names: Sequence[str] | None = None,
        if_revision: int | None = None,
    ) -> Receipt:
        """Without `names`, it confirms every part that is not stale. Raises Refusal."""
        return await self._committer.submit(
            partial(self._confirm, facility, client, names, if_revision)
        )

    def _confirm(
        self,
        facility: str,
        client: Principal,
        names: Sequence[str] | None,
        if_revision: int | None,
        batch: Changes,
    ) -> Receipt:
        id = self._permissions.updatable_id(batch, facility, client)
        status = self._facilities.get(batch, id)
        if if_revision not in (None, status.revision if status else 0):
            problem = "the facility has changed since that revision; read it again"
            raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)
        if status is None or status.marks.retired or not (chosen := _chosen(status, names)):
            raise ApplicationError("the facility has no status to confirm; report it first")
        # A doubt about a blank part ends too: the person has seen that it is blank, and no form has
        # a way to confirm it.
        values = parts.split(status.known.facility)
        unconfirmed = {p for p, value in values.items() if not ages.is_blank(value)} - chosen
        status = status.with_doubts(doubt.without(status.doubts, lambda _, p: p not in unconfirmed))
        now = self._clock.this_second()
        self._facilities.refresh(batch, status, chosen, max(now, status.as_of), client.name)
        self._events.add(batch, id, _CONFIRMED)
        return Receipt(accepted=[id], changed=[id])


def _chosen(status: CurrentStatus, names: Sequence[str] | None) -> set[str]:
    held = parts.names(status.known.facility)
    if names is None:
        return held - status.stale
    chosen: set[str] = set()
    for name in names:
        if not (found := held.intersection(parts.with_siblings(name.lower()))):
            problem = f"the facility has no part {quoted(name, 240)} to confirm"
            raise ApplicationError(f"parts: {problem}; its `parts` lists those that it has")
        chosen |= found
    return chosen
