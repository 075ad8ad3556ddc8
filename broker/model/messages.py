"""Messages as bytes: one that is ready to be pushed, and one in the record."""

from typing import Literal

from msgspec import Struct

Outcome = Literal["accepted", "refused", "ignored", "sent"]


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
