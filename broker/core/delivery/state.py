"""What one subscription is owed. No I/O and no clock.

- It holds a cursor, never a queue: it is owed each facility in scope with a later revision.
- A push is a list of ids. Each part is composed as it is sent, so from the newest state.
- A push of which nothing is confirmed yet gives way to a newer one that covers it.
- A part that the peer rejected (AR) is set aside for a retry, so later changes still flow.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

from msgspec import Struct

from broker.config.settings import OnChange

Ids = tuple[str, ...]


class Debt(Struct, gc=False):
    cursor: int | None = None  # Changes after this revision are owed.
    full: bool = False  # The whole scope is owed.
    since: float | None = None  # When the oldest of those changes was made.

    def add(self, other: "Debt") -> None:
        self.full |= other.full
        if other.cursor is not None and (self.cursor is None or other.cursor < self.cursor):
            self.cursor = other.cursor
        if other.since is not None and (self.since is None or other.since < self.since):
            self.since = other.since


class Push(Struct, gc=False):
    ids: Ids
    debt: Debt  # What it pays off.
    position: int = 0  # How many ids are confirmed.


@dataclass(slots=True)
class Progress:
    due: bool = False
    debt: Debt = field(default_factory=Debt)
    push: Push | None = None
    rejected: Push | None = None
    retry_due: bool = False

    def note_change(self, before: int, on_change: OnChange, now: float) -> None:
        """Something in scope changed after revision `before`."""
        debt = self.debt
        if debt.cursor is None:
            debt.cursor = before
        if on_change != "off":
            self.due = True
            debt.full |= on_change == "all"
            debt.since = debt.since or now

    def note_full(self) -> None:
        self.due = self.debt.full = True

    @property
    def pending(self) -> bool:
        return self.due or self.retry_due or self.push is not None

    def current(self, select: Callable[[int | None, bool], Ids]) -> Push | None:
        """The push to send a part of now. `select` gives the ids for a cursor and `full`."""
        if self.due and self.push and self.push.position == 0:
            self.restart()
        if self.push is None and self.due:
            debt, self.debt, self.due = self.debt, Debt(), False
            if (ids := select(debt.cursor, debt.full)) or debt.full:
                self.push = Push(ids, debt)
        if self.push is None and self.retry_due:
            self.push, self.rejected, self.retry_due = self.rejected, None, False
        return self.push

    def settle(self, push: Push, count: int, *, retry: bool = False) -> None:
        """The peer has answered for the next `count` ids of `push`."""
        if push is not self.push:
            return
        start, push.position = push.position, push.position + count
        if push.position >= len(push.ids):
            self.push = None
        if retry or self.rejected:
            rejected, ids = self.rejected or Push((), Debt()), push.ids[start : push.position]
            left = set(rejected.ids).union(ids) if retry else set(rejected.ids).difference(ids)
            if retry:
                rejected.debt.add(push.debt)
            self.rejected = Push(tuple(sorted(left)), rejected.debt) if left else None

    def restart(self) -> None:
        """Takes back the push in progress, to plan it again."""
        if self.push:
            self.debt.add(self.push.debt)
            self.push, self.due = None, True

    def rescope(self) -> None:
        """Forgets every list of ids, as some may no longer be allowed."""
        self.restart()
        self.push, self.rejected = self.rejected, None
        self.restart()

    def outstanding(self) -> Debt:
        total = Debt()
        for debt in (self.debt, *(push.debt for push in (self.push, self.rejected) if push)):
            total.add(debt)
        return total
