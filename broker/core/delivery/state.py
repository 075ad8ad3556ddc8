"""One subscription's delivery, as a state machine with no I/O and no clock.

Nothing else changes this state: others call the methods, which are named for events.

Where its pushes can go follows `_TRANSITIONS`. What it is owed follows these rules:

- It holds a cursor, never a queue: it is owed each facility in scope with a later revision.
- It is also owed word of each facility that it may hold, but may no longer see.
- A push is a list of ids. Each part is encoded as it is sent, so from the newest state.
- A push of which nothing is confirmed yet gives way to a newer one that covers it.
- The facilities of a message that the peer rejected (AR) are set aside for a retry, so later
  changes still flow. If it rejects them again they go in halves, and so on down to one, so that
  a facility that it cannot take keeps no other from it.
- A message that it refused (AE) goes in halves at once. The refusal of one facility is final.
"""

from collections import deque
from collections.abc import Callable, Collection
from typing import Literal

from msgspec import Struct

from broker.config.settings import OnChange
from broker.core.delivery.outputs import Answer, Ids
from broker.rules.messages import HEARTBEATS, PushKind, PushMessage
from broker.rules.subscription import ConnectionState, SavedDelivery

ConnectionEvent = Literal["reinstate", "suspend", "attach", "detach", "peer_down", "peer_up"]

_TRANSITIONS: dict[ConnectionState, dict[ConnectionEvent, ConnectionState]] = {
    "suspended": {"reinstate": "detached", "suspend": "suspended"},
    "detached": {"reinstate": "detached", "suspend": "suspended", "attach": "attached"},
    "attached": {"detach": "detached", "peer_down": "unreachable", "peer_up": "attached"},
    "unreachable": {"detach": "detached", "peer_down": "unreachable", "peer_up": "attached"},
}


class Owed(Struct, gc=False):
    cursor: int | None = None  # Changes after this revision are owed.
    full: bool = False  # The whole scope is owed.
    since: float | None = None  # When the oldest of those changes was made.

    def add(self, other: "Owed") -> None:
        self.full |= other.full
        if other.cursor is not None and (self.cursor is None or other.cursor < self.cursor):
            self.cursor = other.cursor
        if other.since is not None and (self.since is None or other.since < self.since):
            self.since = other.since


class Retry(Struct, gc=False, eq=False):
    """Facilities that the peer did not take, which will be sent again together."""

    ids: Ids
    failures: int = 0  # How often the peer has rejected exactly these facilities.


class Push(Struct, gc=False):
    ids: Ids
    covers: Owed
    position: int = 0  # How many ids are confirmed.
    retry: Retry | None = None  # What it repeats, if it is a retry.
    kind: PushKind = "CHANGE"


class DeliveryState:
    """Times are Unix times. The public attributes are for reading only."""

    def __init__(self, revision: int, now: float, *, is_deferred: bool) -> None:
        """A new subscription, made at `revision`, is owed its whole scope."""
        self.connection: ConnectionState = "suspended"
        self.is_deferred = is_deferred
        self.is_unsaved = False
        self.seen = now  # When it last had somewhere to deliver.
        self.is_refusing = False  # From a refusal until it has taken all that it is owed.
        self.unconfirmed: PushMessage | None = None  # A repeat of it keeps its id.
        self.last_message_id = ""
        # If a crash loses its cursor, what left its scope since it was made is still owed.
        self._owed = Owed(revision, full=True)
        self._is_due = True
        self._push: Push | None = None
        self._withheld: frozenset[str] = frozenset()
        self._set_aside: dict[str, Retry] = {}  # By facility id.
        self._set_aside_covers = Owed()
        self._due_retries: deque[Retry] = deque()
        self._is_turn_of_retry = False
        self._last_delivery: float | None = None
        self._last_error = ""
        self._last_error_at: float | None = None

    # Where its pushes can go.

    def configured(self, *, is_served: bool) -> None:
        """Forgets every list of ids, as the new settings may no longer allow some of them."""
        self._move("reinstate" if is_served else "suspend")
        self.unconfirmed = None
        self._take_back_push()
        self._take_back_retries()

    def attached(self) -> None:
        self._move("attach")

    def detached(self, now: float) -> None:
        self._move("detach")
        self.seen = now

    def peer_down(self, reason: str, now: float) -> None:
        self._move("peer_down")
        self._note_error(reason, now)

    def peer_up(self) -> None:
        self._move("peer_up")

    def seen_at(self, time: float) -> None:
        """It is still attached here, or another node has seen it."""
        self.seen = max(self.seen, time)
        self.is_unsaved |= self.is_attached

    def start_time_reached(self) -> None:
        self.is_deferred = False

    # What it comes to be owed.

    def facility_changed(self, before: int, on_change: OnChange, now: float) -> None:
        """Something in scope changed after revision `before`."""
        owed = self._owed
        if owed.cursor is None:
            owed.cursor = before
        if on_change != "off":
            self._is_due = True
            owed.full |= on_change == "all"
            owed.since = owed.since or now

    def facilities_withheld(self, ids: Collection[str]) -> None:
        if ids:
            self._withheld, self._is_due = self._withheld.union(ids), True

    def whole_scope_due(self) -> None:
        self._is_due = self._owed.full = True

    def asked_again(self) -> None:
        """The next push is the answer to a query, which starts the peer's picture afresh."""
        self._take_back_push()
        self._take_back_retries()
        self.whole_scope_due()

    def replaces(self, earlier: "DeliveryState") -> None:
        """Takes over the earlier cursor, so that a facility that left the scope is still sent."""
        self._owed.add(Owed(earlier.outstanding().cursor))
        self._withheld = earlier._withheld

    def resumed(self, saved: SavedDelivery, on_change: OnChange, *, has_new_bounds: bool) -> None:
        """Carries on from before a restart."""
        self._owed = Owed(saved.cursor, saved.full or has_new_bounds, saved.owed_since)
        self._is_due = self._owed.full or on_change != "off"
        self.seen, self._last_delivery = saved.seen, saved.last_delivery
        self._last_error, self._last_error_at = saved.last_error, saved.last_error_at

    # Sending it.

    def next_push(self, select: Callable[[int | None, bool], Ids]) -> Push | None:
        """The push to send a part of now. `select` gives the ids for a cursor and `full`."""
        if self._is_due and self._push and self._push.position == 0 and not self._push.retry:
            self._take_back_push()
        # Changes and retries alternate, so that a stream of either cannot keep the other back.
        if self._push is None and self._due_retries and self._is_turn_of_retry:
            self._start_retry()
        if self._push is None and self._is_due:
            owed, self._owed, self._is_due = self._owed, Owed(), False
            ids = select(owed.cursor, owed.full)
            if self._withheld:
                ids = tuple(sorted(self._withheld.difference(self._set_aside).union(ids)))
            if ids or owed.full:
                kind: PushKind = "FULL" if owed.full else "CHANGE"
                self._push, self._is_turn_of_retry = Push(ids, owed, kind=kind), True
        if self._push is None and self._due_retries:
            self._start_retry()
        return self._push

    def sent(self, push: Push, message: PushMessage, now: float, *, awaits_answer: bool) -> None:
        self.last_message_id = message.id
        if push.kind in HEARTBEATS:
            return  # It delivers nothing, so there is nothing to save.
        if awaits_answer:
            self.unconfirmed = message
        else:
            self._advance(push, message.facilities, "accepted")
            self._last_delivery = now

    def answered(self, push: Push, message: PushMessage, answer: Answer, now: float) -> list[Retry]:
        """The caller must plan a call of `retry_time_reached` for each retry that is returned."""
        if push.kind in HEARTBEATS:
            return []
        retries = self._advance(push, message.facilities, answer)
        if answer != "retry":
            self.unconfirmed = None
        if answer == "accepted":
            self._last_delivery, self.is_refusing = now, bool(self._set_aside)
        return retries

    def refused(self, reason: str, now: float) -> None:
        self._note_error(reason, now)
        self.is_refusing = True

    def retry_time_reached(self, retry: Retry) -> None:
        if self._still_owed(retry):
            self._due_retries.append(retry)

    def saving(self) -> None:
        self.is_unsaved = False

    def save_failed(self) -> None:
        self.is_unsaved = True

    # Questions.

    @property
    def is_attached(self) -> bool:
        return self.connection in ("attached", "unreachable")

    @property
    def reported_state(self) -> ConnectionState:
        if self.connection == "attached" and self.is_deferred:
            return "deferred"
        return self.connection

    @property
    def failure(self) -> str:
        """Why pushes are not getting through, from an error until nothing is left to retry."""
        if self._set_aside or (self._last_error_at or 0) > (self._last_delivery or 0):
            return self._last_error or "it refused a push"
        return ""

    @property
    def has_delivered_since_error(self) -> bool:
        return self._last_delivery is not None and not self.failure

    @property
    def has_something_to_send(self) -> bool:
        if self._is_due or self._due_retries or self._push:
            return not self.is_deferred
        return False

    @property
    def is_in_long_push(self) -> bool:
        """Whether what it waits for is the whole scope, or the later parts of a push."""
        return self._push is not None or self._owed.full

    @property
    def is_part_way(self) -> bool:
        """Whether the peer has some parts of a push, and the rest are to come."""
        return self._push is not None and self._push.position > 0

    @property
    def awaits_retry(self) -> bool:
        return bool(self._set_aside)

    def outstanding(self) -> Owed:
        total = Owed(self._owed.cursor, self._owed.full, self._owed.since)
        if self._set_aside:
            total.add(self._set_aside_covers)
        if self._push:
            total.add(self._push.covers)
        return total

    def snapshot(
        self, id: str, made_at: int, bounds: tuple[str, ...] | None, revision: int, now: float
    ) -> SavedDelivery:
        """Its state at `revision`, for a subscription that was made at revision `made_at`."""
        owed = self.outstanding()
        return SavedDelivery(
            id=id,
            revision=made_at,
            state=self.reported_state,
            seen=now if self.is_attached else self.seen,
            cursor=revision if owed.cursor is None else owed.cursor,
            full=owed.full,
            owed_since=None if self.is_deferred else owed.since,
            last_delivery=self._last_delivery,
            last_error=self._last_error,
            last_error_at=self._last_error_at,
            bounds=bounds,
            withheld=tuple(sorted(self._withheld)),
        )

    def _move(self, event: ConnectionEvent) -> None:
        """An event that the table does not allow here is a bug, and raises KeyError."""
        self.connection = _TRANSITIONS[self.connection][event]
        # Every node sees a reload, but only the one that delivers may overwrite what is saved.
        self.is_unsaved |= event not in ("reinstate", "suspend")

    def _note_error(self, reason: str, now: float) -> None:
        self._last_error, self._last_error_at, self.is_unsaved = reason[:1000], now, True

    def _take_back_push(self) -> None:
        """The push in progress will be planned again."""
        if self._push:
            self._owed.add(self._push.covers)
            self._push, self._is_due = None, True

    def _take_back_retries(self) -> None:
        if self._set_aside:
            self._owed.add(self._set_aside_covers)
            self._set_aside, self._set_aside_covers, self._is_due = {}, Owed(), True
        self._due_retries.clear()

    def _still_owed(self, retry: Retry) -> Ids:
        """A later push may have delivered some of its facilities."""
        return tuple(id for id in retry.ids if self._set_aside.get(id) is retry)

    def _start_retry(self) -> None:
        while self._due_retries and self._push is None:
            retry = self._due_retries.popleft()
            if ids := self._still_owed(retry):
                self._push, self._is_turn_of_retry = Push(ids, Owed(), retry=retry), False

    def _advance(self, push: Push, count: int, answer: Answer) -> list[Retry]:
        self.is_unsaved = True
        if push is not self._push:
            return []  # It was taken back while its message was on the way.
        start, push.position = push.position, push.position + count
        if push.position >= len(push.ids):
            self._push = None
        if answer == "retry" or (answer == "refused" and count > 1):
            return self._put_aside(push, push.ids[start : push.position], answer)
        if self._withheld:
            self._withheld = self._withheld.difference(push.ids[start : push.position])
        if self._set_aside:
            for id in push.ids[start : push.position]:
                self._set_aside.pop(id, None)
            if not self._set_aside:
                self._set_aside_covers = Owed()
        return []

    def _put_aside(self, push: Push, ids: Ids, answer: Answer) -> list[Retry]:
        if push.retry is None:
            # Those that already wait keep their retry, or each new push would undo the halving.
            ids = tuple(id for id in ids if id not in self._set_aside)
        if len(ids) > 1 and (push.retry or answer == "refused"):
            middle = len(ids) // 2
            retries = [Retry(ids[:middle]), Retry(ids[middle:])]
        elif ids:
            retries = [Retry(ids, push.retry.failures + 1 if push.retry else 1)]
        else:
            retries = []
        self._set_aside.update((id, retry) for retry in retries for id in retry.ids)
        if self._set_aside:
            self._set_aside_covers.add(push.covers)
        return retries
