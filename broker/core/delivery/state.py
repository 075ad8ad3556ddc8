"""One subscription's delivery, as a state machine with no I/O and no clock.

Nothing else changes this state: others call the methods, which are named for events.

Where its pushes can go follows `_TRANSITIONS`. What it is owed follows these rules:

- It holds a cursor, never a queue: it is owed each facility in scope with a later revision.
- A push is a list of ids. Each part is encoded as it is sent, so from the newest state.
- A push of which nothing is confirmed yet gives way to a newer one that covers it.
- A part that the peer rejected (AR) is set aside for a retry, so later changes still flow.
"""

from collections.abc import Callable
from typing import Literal

from msgspec import Struct

from broker.config.settings import OnChange
from broker.core.delivery.outputs import Answer, Ids
from broker.model.messages import PushMessage
from broker.model.subscription import ConnectionState, SavedDelivery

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


class Push(Struct, gc=False):
    ids: Ids
    covers: Owed
    position: int = 0  # How many ids are confirmed.


class DeliveryState:
    """Times are Unix times. The public attributes are for reading only."""

    def __init__(self, revision: int, now: float, *, is_deferred: bool) -> None:
        """A new subscription, made at `revision`, is owed its whole scope."""
        self.connection: ConnectionState = "suspended"
        self.is_deferred = is_deferred
        self.is_unsaved = False
        self.seen = now  # When it last had somewhere to deliver.
        self.rejections = 0  # In a row.
        self.unconfirmed: PushMessage | None = None  # A repeat of it keeps its id.
        self.last_message_id = ""
        # If a crash loses its cursor, what left its scope since it was made is still owed.
        self._owed = Owed(revision, full=True)
        self._is_due = True
        self._push: Push | None = None
        self._rejected: Push | None = None
        self._is_retry_due = self._is_retry_planned = False
        self._last_delivery: float | None = None
        self._last_error = ""
        self._last_error_at: float | None = None

    # Where its pushes can go.

    def configured(self, *, is_served: bool) -> None:
        """Forgets every list of ids, as the new settings may no longer allow some of them."""
        self._move("reinstate" if is_served else "suspend")
        self.unconfirmed = None
        self._take_back_push()
        self._push, self._rejected = self._rejected, None
        self._take_back_push()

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

    def whole_scope_due(self) -> None:
        self._is_due = self._owed.full = True

    def asked_again(self) -> None:
        """The next push is the answer to a query, which starts the peer's picture afresh."""
        self._take_back_push()
        self.whole_scope_due()

    def replaces(self, earlier: "DeliveryState") -> None:
        """What left the scope while the earlier subscription was away is still sent once more."""
        self._owed.add(Owed(earlier.outstanding().cursor))

    def resumed(self, saved: SavedDelivery, on_change: OnChange, *, has_new_bounds: bool) -> None:
        """Carries on from before a restart."""
        self._owed = Owed(saved.cursor, saved.full or has_new_bounds, saved.owed_since)
        self._is_due = self._owed.full or on_change != "off"
        self.seen, self._last_delivery = saved.seen, saved.last_delivery
        self._last_error, self._last_error_at = saved.last_error, saved.last_error_at

    # Sending it.

    def next_push(self, select: Callable[[int | None, bool], Ids]) -> Push | None:
        """The push to send a part of now. `select` gives the ids for a cursor and `full`."""
        if self._is_due and self._push and self._push.position == 0:
            self._take_back_push()
        if self._push is None and self._is_due:
            owed, self._owed, self._is_due = self._owed, Owed(), False
            if (ids := select(owed.cursor, owed.full)) or owed.full:
                self._push = Push(ids, owed)
        if self._push is None and self._is_retry_due:
            self._push, self._rejected, self._is_retry_due = self._rejected, None, False
        return self._push

    def sent(self, push: Push, message: PushMessage, now: float, *, awaits_answer: bool) -> None:
        self.last_message_id = message.id
        if awaits_answer:
            self.unconfirmed = message
        else:
            self._advance(push, message.facilities, is_rejected=False)
            self._last_delivery = now

    def answered(self, push: Push, message: PushMessage, answer: Answer, now: float) -> None:
        self._advance(push, message.facilities, is_rejected=answer == "retry")
        if answer != "retry":
            self.unconfirmed = None
        if answer == "accepted":
            self._last_delivery, self.rejections = now, 0

    def refused(self, reason: str, now: float, *, may_retry: bool) -> bool:
        """Returns whether the caller must plan a call of `retry_time_reached`."""
        self._note_error(reason, now)
        self.rejections += 1
        needs_plan = may_retry and not self._is_retry_planned
        self._is_retry_planned |= may_retry
        return needs_plan

    def retry_time_reached(self) -> None:
        self._is_retry_planned = False
        self._is_retry_due = self._rejected is not None

    def saving(self) -> None:
        self.is_unsaved = False

    def save_failed(self) -> None:
        self.is_unsaved = True

    # Questions.

    @property
    def is_attached(self) -> bool:
        return self.connection in ("attached", "unreachable")

    @property
    def shown_as(self) -> ConnectionState:
        if self.connection == "attached" and self.is_deferred:
            return "deferred"
        return self.connection

    @property
    def trouble(self) -> str:
        """Why pushes are not getting through, from an error until the next delivery."""
        if (self._last_error_at or 0) > (self._last_delivery or 0):
            return self._last_error or "it refused a push"
        return ""

    @property
    def has_delivered_since_error(self) -> bool:
        return self._last_delivery is not None and not self.trouble

    @property
    def has_something_to_send(self) -> bool:
        is_owed = self._is_due or self._is_retry_due or self._push is not None
        return is_owed and not self.is_deferred

    @property
    def is_in_long_push(self) -> bool:
        """Whether what it waits for is the whole scope, or the later parts of a push."""
        return self._push is not None or self._owed.full

    def outstanding(self) -> Owed:
        total = Owed()
        total.add(self._owed)
        for push in filter(None, (self._push, self._rejected)):
            total.add(push.covers)
        return total

    def snapshot(
        self, id: str, made_at: int, bounds: tuple[str, ...] | None, revision: int, now: float
    ) -> SavedDelivery:
        """How it stands at `revision`, for a subscription that was made at revision `made_at`."""
        owed = self.outstanding()
        return SavedDelivery(
            id=id,
            revision=made_at,
            state=self.shown_as,
            seen=now if self.is_attached else self.seen,
            cursor=revision if owed.cursor is None else owed.cursor,
            full=owed.full,
            owed_since=None if self.is_deferred else owed.since,
            last_delivery=self._last_delivery,
            last_error=self._last_error,
            last_error_at=self._last_error_at,
            bounds=bounds,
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

    def _advance(self, push: Push, count: int, *, is_rejected: bool) -> None:
        self.is_unsaved = True
        if push is not self._push:
            return  # It was taken back while its message was on the way.
        start, push.position = push.position, push.position + count
        if push.position >= len(push.ids):
            self._push = None
        if not (is_rejected or self._rejected):
            return
        rejected, ids = self._rejected or Push((), Owed()), push.ids[start : push.position]
        if is_rejected:
            left = set(rejected.ids).union(ids)
            rejected.covers.add(push.covers)
        else:
            left = set(rejected.ids).difference(ids)
        self._rejected = Push(tuple(sorted(left)), rejected.covers) if left else None
