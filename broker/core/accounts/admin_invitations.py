"""The invitation that whoever runs the broker's machine can always make, for an admin.

A running broker is the only writer of its SQLite database. So a command leaves the invitation's
hash in a file beside it, which the broker reads when the link is opened. On PostgreSQL the command
stores it, for every node.
"""

from datetime import datetime
from pathlib import Path

import msgspec

from broker.config import units
from broker.core.access import new_secret, token_hash
from broker.core.access.stored import ExpiringSecret
from broker.core.accounts.people import INVITATION_LASTS
from broker.model import Value

KIND, NEWEST = "admin-invitations", "newest"
_MAX_SIZE = 1000


class AdminInvitation(Value, frozen=True):
    """Stored under `NEWEST` while it is open, and under its hash once it has been used."""

    secret: ExpiringSecret


def new(now: datetime) -> tuple[AdminInvitation, str]:
    """With the code for its link."""
    code = new_secret()
    return AdminInvitation(ExpiringSecret(token_hash(code), now + INVITATION_LASTS)), code


def file_beside(db: str) -> Path:
    return Path(f"{units.path(db)}.invitation")


def is_trusted(file: Path, db: str) -> bool:
    """In a folder that all may write to, another user could leave a file of this name."""
    database = units.path(db)
    return not database.exists() or file.lstat().st_uid in (0, database.stat().st_uid)


def read_beside(db: str) -> AdminInvitation | None:
    file = file_beside(db)
    try:
        if not is_trusted(file, db):
            return None
        with file.open("rb") as opened:
            return msgspec.json.decode(opened.read(_MAX_SIZE), type=AdminInvitation)
    except (OSError, msgspec.DecodeError):
        return None
