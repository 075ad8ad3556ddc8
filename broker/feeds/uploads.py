"""Works out when a dropped file was written, and whether its upload has ended."""

import math
import os
import signal
import sys
from collections.abc import Mapping
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from broker.errors import Refusal
from broker.formats.common.decoding import without_mark
from broker.formats.common.recognition import Format, format_of
from broker.formats.table import sheets

if sys.platform == "linux":
    import fcntl

RESUME_WITHIN = 3600.0  # Seconds for which an upload that has stopped may still go on.
_NO_TIME = 315_705_600  # Archives and build tools write 1970 or 1980 for a time that they dropped.
_NETWORK_SHARES = ("nfs", "cifs", "smb")


class FileState(NamedTuple):
    modified: float  # By the writer's clock, which a copy may keep.
    arrived: float  # By the clock of the folder's own machine.
    size: int

    @classmethod
    def of(cls, stat: os.stat_result) -> "FileState":
        return cls(stat.st_mtime, stat.st_ctime, stat.st_size)


class Ending(Enum):
    """How a file ends."""

    CLOSED = auto()  # As XML, JSON or a zipped workbook does, which is whole if it can be read.
    LINE = auto()  # After a segment or row, though more could follow.
    OPEN = auto()
    IN_A_ROW = auto()  # Inside an RDT or a table's row, where 12 that is cut short reads as 1.


def ending(data: bytes) -> Ending:
    if sheets.is_whole_archive(data):
        return Ending.CLOSED
    if format_of(data) is Format.WORKBOOK:
        return Ending.OPEN
    try:
        data = without_mark(data)
    except Refusal:
        return Ending.OPEN
    text = data.rstrip(b"\x00\x1a").strip()
    found = format_of(text)
    if text[:1] + text[-1:] in found.brackets:
        return Ending.CLOSED
    if data.rstrip(b" \t\x1a").endswith((b"\r", b"\n", b"\x1c")):
        return Ending.LINE
    last_line = text[max(text.rfind(b"\r"), text.rfind(b"\n")) + 1 :]
    if last_line.lstrip()[:3].upper() in (b"RDT", b"ADD"):
        return Ending.IN_A_ROW
    is_table = found is Format.TEXT
    if is_table and last_line != text and any(mark in text for mark in sheets.SEPARATORS.encode()):
        return Ending.IN_A_ROW
    return Ending.OPEN


def written_times(files: Mapping[str, FileState]) -> dict[str, float]:
    """When each file was written, oldest first. No file was written after it arrived."""
    times, latest_possible = {}, math.inf
    newest_first = sorted(files, key=lambda name: (files[name], name), reverse=True)
    for name in newest_first:
        state = files[name]
        if state.modified < _NO_TIME:
            times[name] = state.arrived
        elif state.modified > state.arrived:
            # The writer's clock is ahead. We cap the times, but keep its order of the files.
            latest_possible = min(latest_possible, state.arrived)
            times[name] = latest_possible
        else:
            times[name] = state.modified
    oldest_first = sorted(times, key=lambda name: (times[name], files[name], name))
    return {name: times[name] for name in oldest_first}


def is_open_for_writing(file: Path) -> bool:
    """False if we cannot tell. The test needs Linux, and to own the file or have CAP_LEASE."""
    if sys.platform != "linux":
        return False
    with file.open("rb") as opened:
        try:
            # A writer that comes while we hold the lease raises a signal, and SIGIO would kill us.
            fcntl.fcntl(opened, fcntl.F_SETSIG, signal.SIGURG)
            fcntl.fcntl(opened, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        except BlockingIOError:
            # A network share may refuse a lease although nobody writes.
            return not _is_network_share(os.fstat(opened.fileno()).st_dev)
        except OSError:
            return False
    return False


def _is_network_share(device: int) -> bool:
    number = f"{os.major(device)}:{os.minor(device)}"
    for mount in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        if mount.split()[2] == number:
            return mount.partition(" - ")[2].startswith(_NETWORK_SHARES)
    return False
