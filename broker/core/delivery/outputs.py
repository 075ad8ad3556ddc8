"""What delivery asks of an output. It knows no format and no socket.

An encoder turns status into bytes, and a transport takes bytes to a peer. RTB over MLLP is one
such pair. Any other gets the same cursors, retries, leases and health.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

from broker.config.settings import OnChange
from broker.core.scheduler import Schedule
from broker.rules.messages import PushKind, PushMessage
from broker.rules.scope import Scope
from broker.rules.subscription import Subscription

Ids = tuple[str, ...]
# What a peer said of a message. Over HL7 these are AA or CA; AE; and AR, CE or CR.
Answer = Literal["accepted", "refused", "retry"]


class Encoder(Protocol):
    """One subscription's way of writing pushes."""

    def encode(
        self,
        scope: Scope,
        ids: Ids,
        position: int,
        kind: PushKind,
        unconfirmed: PushMessage | None,
        is_reply: bool,
    ) -> PushMessage:
        """The newest status of as many of `ids`, from `position` on, as one message may hold.

        If that says the same as the `unconfirmed` message, it is that message, with its id.
        A facility that no longer matches `scope` is marked as having left it, and one that is
        outside its bounds is `withheld`.
        """


class Transport(Protocol):
    confirms: bool  # The transport itself says that a message arrived, as MLLP Release 2 does.

    @property
    def writable(self) -> bool: ...

    def send(self, subscription: Subscription, message: PushMessage) -> None:
        """Starts sending, without waiting. The peer's answer goes to `Channel.acknowledge`."""


@dataclass(kw_only=True, slots=True)
class Recipient:
    """How a subscription is served under the present configuration."""

    encoder: Encoder = field(compare=False)
    bounds: tuple[str, ...] | None  # The facilities that it may see.
    schedule: Schedule
    on_change: OnChange
    acknowledges: bool  # Whether each push waits for an answer.
    # Where we connect to it, from whichever node holds its lease. Operators see this, so it holds
    # no secret. It is empty for a subscriber that connects to us.
    endpoint: str
    settings: object  # Whatever else it was made from, so that a reload can tell what changed.
    is_configured: bool = False  # The configuration made the subscription, so nobody may cancel it.
    # Does a little of the work of encoding a scope's ids from a position on, and returns whether
    # little is left. It is for an encoder that would otherwise hold the event loop for long.
    prepare: Callable[[Scope, Ids, int], bool] | None = field(default=None, compare=False)
    has_heartbeat: bool = False  # Only then is its encoder asked for ALIVE and FAILING.
    # Writes the message that tells it why no more will come, if its format has one.
    last_message: Callable[[str], PushMessage] | None = field(default=None, compare=False)


class Output(Protocol):
    def recipient(self, subscription: Subscription) -> Recipient | None:
        """None if this output does not serve it. One that no output serves is suspended."""
