"""A staff list: a table with a row for each person."""

import re
from typing import NamedTuple

from broker.errors import ApplicationError, Code, TooLarge
from broker.formats.common.context import Context, Options
from broker.formats.table.grid import GridRow, read_grid
from broker.formats.table.mapping import ColumnSource, TableMapping, header_key
from broker.formats.table.rows import is_error

MAX_PEOPLE = 1000
MAX_SIZE = 4 * 2**20
_HEADERS = {
    "name": ("name", "full name"),
    "email": ("email", "e-mail", "email address", "e-mail address"),
    "roles": ("roles", "role"),
    "facilities": ("facilities", "facility", "hospital"),
    "regions": ("regions", "region"),
    "sees": ("sees",),
    "expires": ("expires", "expiry"),
}
_REQUIRED = ("name", "email", "roles")
_LISTS = ("roles", "facilities", "regions")
# A list may give a person's job in the place of roles. The board's form offers the same jobs.
JOBS = {
    "nurse": ("publish", "subscribe"),
    "hospital lead": ("manage", "publish", "subscribe"),
    "dispatcher": ("subscribe",),
    "duty officer": ("coordinate", "subscribe"),
}
_ALL = [header for headers in _HEADERS.values() for header in headers]
_COLUMNS = TableMapping(
    {header: ColumnSource((header,)) for header in _ALL}, optional=frozenset(map(header_key, _ALL))
)


class StaffRow(NamedTuple):
    number: int
    fields: dict[str, str | list[str]]  # Those of `POST /api/users` that the row fills in.
    fault: str = ""


def read_staff(data: bytes) -> list[StaffRow]:
    """Raises Refusal for a fault of the whole file."""
    grid = read_grid(data, _COLUMNS, Context(Options(max_size=8 * MAX_SIZE)))
    columns = {}
    for name, headers in _HEADERS.items():
        present = [header for header in headers if header in grid.mapping.fields]
        if len(present) > 1:
            raise ApplicationError(f"keep only one of the columns {' and '.join(present)}")
        if present:
            columns[name] = present[0]
        elif name in _REQUIRED:
            problem = f"there is no column {name}; a staff list needs name, email and roles"
            raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING)
    rows = [row for row in grid.rows if not _is_note(row)]
    if len(rows) > MAX_PEOPLE:
        raise TooLarge(f"the list has over {MAX_PEOPLE} people; send it in parts")
    if not rows:
        raise ApplicationError("the list has nobody in it", Code.REQUIRED_FIELD_MISSING)
    return [_staff_row(row, columns) for row in rows]


def _is_note(row: GridRow) -> bool:
    return (
        row.has_one_cell and row.follows_gap and not any("@" in cell for cell in row.cells.values())
    )


def _staff_row(row: GridRow, columns: dict[str, str]) -> StaffRow:
    fault = row.fault or row.unreadable
    fields: dict[str, str | list[str]] = {}
    for name, header in columns.items():
        cell = row.cells[header].strip()
        if is_error(cell):
            fault = fault or f"{name}: it shows an error or is struck out"
        if name in ("roles", "sees"):
            cell = cell.lower()
        if cell and name in _LISTS:
            fields[name] = [item.strip() for item in re.split(r"[;,|\n]", cell) if item.strip()]
        elif cell:
            fields[name] = cell
    if "roles" in fields:
        fields["roles"] = [role for each in fields["roles"] for role in JOBS.get(each, (each,))]
    return StaffRow(row.number, fields, fault)
