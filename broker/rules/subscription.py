"""A subscription as it is stored, and how far its delivery has come."""

import hashlib
from datetime import datetime
from typing import Literal

from broker.model import Value
from broker.rules.query import Header, Query
from broker.rules.scope import Scope

# What a last RTB says.
CANCELLED = "an admin cancelled this subscription; every status is now unknown"
EXPIRED = "this subscription has expired; every status is unknown until you subscribe again"
TAKEN_OVER = (
    "another connection took over this subscription with the same MSH-3, MSH-4 and tag; "
    "give each subscriber its own tag"
)
LOST_RIGHTS = "this client may no longer subscribe; every status is now unknown"


class Subscription(Value, frozen=True):
    """Stored as JSON."""

    id: str
    client: str
    query: Query
    scope: Scope  # Without the client's bounds, which follow the configuration.
    created: datetime
    revision: int
    ended: datetime | None = None  # Kept for a while, so that a repeated cancel is known.
    why_ended: str = ""  # For its last RTB. It is empty if the subscriber itself cancelled it.
    warning: str = ""  # For its first RTB.


def subscription_id(client: str, header: Header, tag: str) -> str:
    key = repr((client, header.application, header.facility, tag)).encode("unicode_escape")
    return hashlib.sha256(key).hexdigest()[:20]


ConnectionState = Literal["attached", "detached", "unreachable", "deferred", "suspended"]


class SavedDelivery(Value, frozen=True):
    """How far delivery has come.

    Saved lazily, as JSON: losing it repeats a push and loses nothing.
    """

    id: str
    revision: int  # The subscription's, since a repeated QSB starts afresh.
    state: ConnectionState
    seen: float  # When it last had somewhere to deliver. Times here are Unix times.
    cursor: int  # Everything up to this revision was delivered.
    full: bool = False
    owed_since: float | None = None
    last_delivery: float | None = None
    last_error: str = ""
    last_error_at: float | None = None
    bounds: tuple[str, ...] | None = None  # The client's `facilities` at the time.
    withheld: tuple[str, ...] = ()  # It is yet to be told that it may no longer see these.
