"""What a broker says about a facility, as opposed to what the hospital said."""

from datetime import datetime

from broker.model import Value


class Marks(Value, frozen=True):
    """Stored as JSON."""

    refused: datetime | None = None  # When a newer report came that could not be taken.
    restored: datetime | None = None  # When this status came back from a backup.
    left_scope: bool = False  # The subscription that brought it will bring no more.
    retired: bool = False  # The facility has closed for good.


NO_MARKS = Marks()
