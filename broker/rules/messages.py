"""Messages as bytes: one that is ready to be pushed, and those in the record."""

from typing import Literal

from msgspec import Struct

Outcome = Literal["accepted", "refused", "ignored", "sent"]
# What a push is, as ZSB-1 says in the dispatch view. The last two are heartbeats, and have no rows.
PushKind = Literal["FULL", "CHANGE", "ALIVE", "FAILING"]
HEARTBEATS = ("ALIVE", "FAILING")


class PushMessage(Struct, gc=False):
    """One part of a push. Its bytes are `head + body`, and many subscribers share one `body`."""

    id: str
    head: bytes
    body: bytes
    facilities: int  # How many of the push's facilities it holds.
    counts: tuple[bytes, ...] = ()  # What its head says of the rest of the push.


class RecordedMessage(Struct, gc=False):
    """A message in or out. Its bytes are `head + body`; pushes share their `body`."""

    at: float
    direction: Literal["in", "out"]
    peer: str
    client: str
    type: str
    control_id: str
    outcome: Outcome
    reason: str
    subscription: str
    size: int  # Of the whole message, which may be more than was kept.
    head: bytes = b""
    body: bytes = b""


class FanOutMessage(Struct, gc=False, array_like=True):
    """A push, or a plain ACK or QSB. It is stored by position, so add fields at the end."""

    at: float
    peer: str
    client: str
    type: str
    control_id: str
    subscription: str
    size: int
    head: bytes
    body: int | None = None  # A position in `FanOut.bodies`. Only a push has one.

    def summary(self) -> RecordedMessage:
        """Without its bytes."""
        names = (self.peer, self.client, self.type, self.control_id)
        if self.body is None:
            return RecordedMessage(
                self.at, "in", *names, "accepted", "", self.subscription, self.size
            )
        return RecordedMessage(self.at, "out", *names, "sent", "", self.subscription, self.size)


class FanOut(Struct):
    """Pushes and their ACKs that followed one another, which are recorded as one."""

    messages: list[FanOutMessage] = []
    bodies: list[bytes] = []
    size: int = 0  # Of what is kept: every head, and each body once.
