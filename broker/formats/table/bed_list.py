"""A client's bed list: a table with the columns `location`, `facility` and `service`."""

import unicodedata

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import unpacking, values
from broker.formats.common.context import MAX_ID_LENGTH, Context, Options
from broker.formats.table.grid import GridRow, read_grid
from broker.formats.table.mapping import ColumnSource, TableMapping
from broker.formats.table.rows import is_error, without_footnote
from broker.rules.beds import MAX_LOCATION, BedList, ListedBed, key_of

MAX_BEDS = 20_000
MAX_SIZE = 16 * 2**20
_LONGEST = {"location": MAX_LOCATION, "facility": MAX_ID_LENGTH, "service": 100}
_COLUMNS = TableMapping({name: ColumnSource((name,)) for name in _LONGEST})


def read_bed_list(data: bytes) -> BedList:
    """Raises Refusal, which names the row. A list is taken whole or not at all."""
    if len(data) > MAX_SIZE:
        raise ApplicationError(f"it is over {MAX_SIZE} bytes", Code.VALUE_TOO_LONG)
    context = Context(Options(max_size=MAX_SIZE))
    rows = read_grid(unpacking.unpacked(data, MAX_SIZE), _COLUMNS, context).rows
    if len(rows) > MAX_BEDS:
        raise ApplicationError(f"it has over {MAX_BEDS} beds", Code.VALUE_TOO_LONG)
    spelt, codes = values.spelling("service"), dict[str, str]()
    beds, first_rows = [], dict[str, int]()
    for row in rows:
        if row.has_one_cell and row.follows_gap and "^" not in row.cells["location"]:
            continue  # A note below the table.
        location, facility, service = _cells(row)
        first = first_rows.setdefault(key_of(location), row.number)
        if first != row.number:
            problem = f"row {row.number}: the location {quoted(location)} is also in row {first}"
            raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)
        service = unicodedata.normalize("NFKC", service).rstrip(".") or service
        service = codes.setdefault(service.lower(), spelt(service) or service)
        beds.append(ListedBed(location, facility, service))
    if not beds:
        raise ApplicationError("it lists no bed", Code.REQUIRED_FIELD_MISSING)
    return BedList(beds)


def _cells(row: GridRow) -> list[str]:
    if row.fault:
        raise ApplicationError(f"row {row.number}: {row.fault}")
    if row.unreadable:
        raise ApplicationError(f"row {row.number}, {row.unreadable}")
    cells = [" ".join(without_footnote(row.cells[name]).split()) for name in _LONGEST]
    for (name, longest), cell in zip(_LONGEST.items(), cells, strict=True):
        if not key_of(cell):
            problem = "is empty"
        elif is_error(cell):
            problem = "shows an error or is struck out"
        elif len(cell) > longest:
            problem = f"is over {longest} characters"
        elif not cell.isprintable():
            problem = "holds an invisible character"
        else:
            continue
        raise ApplicationError(f"row {row.number}: the {name} {problem}")
    return cells
