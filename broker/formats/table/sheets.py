"""A file's cells as text, before anything is known of what they mean."""

import csv
import io
import json
import re
import subprocess
import sys
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from pathlib import Path

from broker.errors import ApplicationError, Malformed, TooLarge
from broker.formats.common import decoding
from broker.formats.common.decoding import without_mark
from broker.formats.table import workbook
from broker.formats.table.workbook import MAX_CELLS

MAX_ROWS = 200_000
MAX_LINE = 2**20  # Characters.
SEPARATORS = ",;\t|"
_SECONDS_FOR_A_WORKBOOK = 30
_ZIP = b"PK\x03\x04"
_DAMAGED = "the workbook is damaged, cut short or vast, or is not XLSX, XLS or ODS"
_TOO_MANY = f"the table has over {MAX_ROWS} rows or {MAX_CELLS} cells, empty ones included"
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))


class NumberCell(str):
    """A workbook's number. Its point is a decimal point, whatever the sender's language."""


class Unreadable(str):
    """A cell whose value nobody can see. Its text says why, and what to do."""


UNCALCULATED = Unreadable(
    "a formula that was never worked out; open the file, recalculate it and save it"
)


@dataclass
class Sheet:
    rows: list[list[str]]
    separator: str = ""  # Empty for a workbook.
    merged: list[list[int]] = field(default_factory=list)  # Top, left, bottom and right, from 0.
    hidden_rows: frozenset[int] = frozenset()  # By hand, and not by a filter.
    hidden_columns: list[list[int]] = field(default_factory=list)  # First and last.


def is_whole_archive(data: bytes) -> bool:
    """XLSX and ODS end with their table of contents, which a file that is cut short lacks."""
    return data.startswith(_ZIP) and zipfile.is_zipfile(io.BytesIO(data))


def of_workbook(data: bytes, max_size: int, name: str = "") -> list[Sheet]:
    """The sheet of that name, or else each visible one that is not empty."""
    if data.startswith(_ZIP):
        _check_archive(data, max_size)
    command = [sys.executable, "-m", workbook.__name__, name]
    try:
        done = subprocess.run(
            command,
            cwd=Path(__file__).parents[3],  # So that it imports this very package.
            input=data,
            capture_output=True,
            timeout=_SECONDS_FOR_A_WORKBOOK,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise TooLarge(f"the workbook takes over {_SECONDS_FOR_A_WORKBOOK} s to read") from None
    if done.returncode == workbook.TOO_LARGE:
        raise TooLarge(_TOO_MANY)
    if done.returncode == workbook.LOCKED:
        raise ApplicationError("the workbook has a password; save it without one")
    if done.returncode:
        raise Malformed(_DAMAGED)
    sheets = json.loads(done.stdout)
    if any(len(sheet["rows"]) > MAX_ROWS for sheet in sheets):
        raise TooLarge(_TOO_MANY)
    return [
        Sheet(
            [list(map(_cell, row)) for row in sheet["rows"]],
            merged=sheet["merged"],
            hidden_rows=frozenset(sheet["hidden_rows"]),
            hidden_columns=sheet["hidden_columns"],
        )
        for sheet in sheets
    ]


def _check_archive(data: bytes, max_size: int) -> None:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > max_size:
                raise TooLarge(
                    f"the workbook unpacks to over {max_size} bytes (limits.message_size)"
                )
            if any(
                m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members
            ):
                raise Malformed(_DAMAGED)
            # A member that is longer than it claims fails its checksum, where it claimed to end.
            for member in members:
                with archive.open(member) as content:
                    while content.read(2**20):
                        pass
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError, OverflowError):
        raise Malformed(_DAMAGED) from None


def _cell(value: str | float | None) -> str:
    if value is None:
        return UNCALCULATED
    if isinstance(value, str):
        return _trimmed(value)
    return _number(value)


@lru_cache(maxsize=1024)  # Most numbers recur, and each would take a hundred bytes.
def _number(value: float) -> str:
    return NumberCell(f"{value:.15g}")


def _trimmed(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
        cell = cell.encode(errors="replace").decode()
    return cell.strip()


def decoded(data: bytes, charset: str, encoding: str) -> tuple[str, str]:
    """The text, and a warning if it may be misread. `encoding` is for what is not Unicode."""
    codec = decoding.codec_of(data, charset)
    data = without_mark(data)
    if not codec:
        with suppress(UnicodeDecodeError):
            return data.decode(), ""
        # Text in a code page is hardly ever valid as UTF-8, so this is UTF-8 with some damage.
        text = data.decode(errors="replace")
        damaged = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) > 2 * damaged:
            return text, f"{damaged} characters are not UTF-8, as the rest is, and are replaced"
    codec = codec or encoding
    if not codec:
        advice = "save it as UTF-8, or give `encoding` in a mapping"
        warning = f"the table is not UTF-8, and is read as Windows-1252; {advice}"
        return data.decode("cp1252", errors="replace"), warning
    try:
        return data.decode(codec), ""
    except UnicodeError:
        raise ApplicationError(f"the table is not {codec} text; save it as UTF-8") from None


def start_of_text(text: str, separator: str, rows: int) -> Sheet:
    """The first rows, for trying a separator that may be the wrong one."""
    found: list[list[str]] = []
    with suppress(csv.Error):
        for row in islice(_rows(text[:MAX_LINE], separator, strict=False), rows):
            found.append(row)
    return Sheet(found, separator)


def of_text(text: str, separator: str) -> Sheet:
    if text.count(separator) > MAX_CELLS:
        raise TooLarge(_TOO_MANY)
    text = text.rstrip("\0\x1a")
    # Padding after a closing quote is harmless, but a quote that never closes swallows rows.
    text = re.sub(rf'" {{1,200}}(?=[{separator}\r\n]|\Z)', '"', text)
    rows: list[list[str]] = []
    try:
        for row in _rows(text, separator, strict=True):
            rows.append(row)
            if len(rows) > MAX_ROWS:
                raise TooLarge(_TOO_MANY)
    except csv.Error:
        problem = "a quotation mark is not closed where its cell ends, or the cell is over 128 KiB"
        raise Malformed(f"row {len(rows) + 1}: {problem}") from None
    return Sheet(rows, separator)


def _rows(text: str, separator: str, *, strict: bool) -> Iterator[list[str]]:
    lines = io.StringIO(text.replace("\r\r\n", "\n"), newline=None)
    for row in csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict):
        yield list(map(_trimmed, row))
