"""A file of facilities as entries for `POST /api/registry`."""

import re
from typing import Any

import msgspec

from broker.errors import ApplicationError, Code
from broker.formats.common.context import Context
from broker.formats.common.profile import DIRECTORY
from broker.formats.json.registry import ReadDuration, read_amendment, read_entries
from broker.formats.table import numbers
from broker.formats.table.grid import Grid, GridRow, read_grid
from broker.formats.table.mapping import TableMapping, read_mapping
from broker.formats.table.rows import RowReader
from broker.formats.table.statuses import profile
from broker.model import Facility

RegistryEntry = dict[str, Any]
_JSON_LIST = re.compile(rb"(\xef\xbb\xbf|\xff\xfe|\xfe\xff)?[\s\0]*\[[\s\0]*[{\]]")


def read_registry_file(
    data: bytes, mapping: TableMapping | None, context: Context, seconds: ReadDuration
) -> list[RegistryEntry]:
    """A table, or the JSON that `registry list` writes."""
    if not _JSON_LIST.match(data):
        return read_registry_table(data, mapping, context, seconds)
    # PowerShell's `>` writes UTF-16.
    encoding = "utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        data = data.decode(encoding).encode()
    except UnicodeError:
        raise ApplicationError("save the JSON as UTF-8") from None
    read_entries(data, seconds)
    entries: list[RegistryEntry] = msgspec.json.decode(data)
    for entry in entries:
        # The list may be old, so it retires no facility that we know, and brings none back.
        if entry.pop("retired", False):
            entry["closed"] = True
    return entries


def read_registry_table(
    data: bytes, mapping: TableMapping | None, context: Context, seconds: ReadDuration
) -> list[RegistryEntry]:
    """An entry has only what its row states, so that an import erases nothing.

    The faults of rows are left in `context.reading`. Raises Refusal for a fault of the file.
    """
    hifld = _as_hifld(data, context) if mapping is None else None
    reader = RowReader(hifld or read_grid(data, mapping, context), context)
    entries: dict[str, RegistryEntry] = {}
    for row in reader.rows():
        entry = _entry(reader, row, seconds)
        if entry is None:
            continue
        # Only HIFLD's status means closed for good. Elsewhere, "not OK" may be temporary.
        if hifld and _is_closed(reader, row):
            entry["closed"] = True
        # A table of beds has several rows for one facility, and they may each give a little.
        before = entries.setdefault(entry["id"], entry)
        if differing := [name for name in entry if before.get(name, entry[name]) != entry[name]]:
            problem = f"an earlier row gives {entry['id']} another {differing[0]}"
            context.error(f"row {row.number}: {problem}", row.number, Code.DUPLICATE_KEY_IDENTIFIER)
        before.update(entry)
    return list(entries.values())


def _as_hifld(data: bytes, context: Context) -> Grid | None:
    mapping = read_mapping((DIRECTORY / "hifld.toml").read_bytes())
    try:
        return read_grid(data, mapping, context)
    except ApplicationError as error:
        # HIFLD's file with a column cut out should be told which column it lacks.
        if error.code is Code.REQUIRED_FIELD_MISSING and b"SOURCEDATE" not in data[:2000]:
            return None
        raise


def _is_closed(reader: RowReader, row: GridRow) -> bool:
    return reader.code(row, "facility_status", reader.mapping.fields["facility_status"]) == "not_ok"


def _entry(reader: RowReader, row: GridRow, seconds: ReadDuration) -> RegistryEntry | None:
    stated: RegistryEntry = {}

    def read() -> Facility:
        stated["regions"] = _listed(reader.text(row, "regions"))
        stated["aliases"] = reader.value(row, "aliases", _aliases)
        stated["overdue_after"] = reader.value(row, "overdue_after", seconds)
        return profile(reader, row)

    facility = reader.context.facility(read, row.number)
    if facility is None:
        return None
    stated |= {
        "id": facility.id,
        "name": reader.text(row, "name"),
        "kind": facility.kind,
        "position": facility.position,
        "address": facility.address,
        "phone": reader.text(row, "phone"),
    }
    entry: RegistryEntry = msgspec.json.decode(
        msgspec.json.encode({name: value for name, value in stated.items() if value})
    )
    try:
        read_amendment(entry, seconds)  # Validating here lets the error name the row.
    except ApplicationError as error:
        reader.context.error(f"row {row.number}, {error}", row.number, error.code)
        return None
    return entry


def _aliases(text: str) -> list[str]:
    if re.fullmatch(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+", text):
        raise ValueError("ids with semicolons between them, and no thousands separator")
    return [numbers.identifier(alias, digits=0) for alias in _listed(text)]


def _listed(text: str) -> list[str]:
    return [item.strip() for item in re.split(r"[;,|\n]", text) if item.strip()]
