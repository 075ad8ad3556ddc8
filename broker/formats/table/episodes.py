"""Earlier episodes, from a table with `id`, `state`, `since`, `until` and perhaps `reason`."""

from datetime import UTC, datetime, tzinfo
from itertools import product

from broker.errors import ApplicationError, Code, TooLarge, quoted
from broker.formats.common import unpacking
from broker.formats.common.context import Context, Options
from broker.formats.table import numbers
from broker.formats.table.grid import Grid, GridRow, MissingColumn, read_grid
from broker.formats.table.mapping import ColumnSource, TableMapping, folded
from broker.formats.table.rows import RowReader, is_error
from broker.formats.table.times import TimeReader
from broker.rules.ambulances import MAX_REASON, AmbulanceState
from broker.rules.earlier_episodes import CAUSE, STATES, EpisodeRow
from broker.rules.episodes import Episode
from broker.rules.words import means_closed

MAX_ROWS = 20_000
MAX_SIZE = 16 * 2**20
_FAULTS_NAMED = 10
_OPTIONAL = frozenset(("reason", "mode"))


def read_episodes(
    data: bytes, zone: tzinfo, *, is_drill: bool
) -> tuple[list[EpisodeRow], list[str]]:
    """The rows, and any warnings. Raises Refusal, which names the rows at fault."""
    context = Context(Options(zone, max_size=MAX_SIZE))
    grid = _grid(unpacking.unpacked(data, MAX_SIZE), context)
    if len(grid.rows) > MAX_ROWS:
        raise TooLarge(f"the table has over {MAX_ROWS} rows; load it in parts")
    reader = RowReader(grid, context)
    cells = (reader.text(row, name) for row in grid.rows for name in ("since", "until"))
    times = TimeReader("", zone, cells)
    rows, faults = [], []
    about_a_facility = {row.number for row in reader.rows()}
    for row in grid.rows:
        # A total or a note is skipped, but a closure with no id must not be lost.
        if row.number not in about_a_facility and not reader.text(row, "until"):
            continue
        try:
            if not is_drill and folded(reader.text(row, "mode")) not in ("", "live"):
                raise ValueError("its mode is not live, and this broker is")
            rows.append(EpisodeRow(row.number, _episode(reader, row, times, zone)))
        except ValueError as fault:
            faults.append(f"row {row.number}: {fault}")
    if faults:
        if len(faults) > _FAULTS_NAMED:
            faults[_FAULTS_NAMED:] = [f"and {len(faults) - _FAULTS_NAMED} more rows"]
        raise ApplicationError(f"nothing was loaded. {'. '.join(faults)}")
    if not rows:
        raise ApplicationError("the table lists no episode", Code.REQUIRED_FIELD_MISSING)
    return rows, [each.message for each in context.reading.warnings]


def _grid(data: bytes, context: Context) -> Grid:
    def read(id_column: str) -> Grid:
        fields = {name: ColumnSource((name,)) for name in ("state", "since", "until", *_OPTIONAL)}
        fields["id"] = ColumnSource((id_column,))
        return read_grid(data, TableMapping(fields, optional=_OPTIONAL), context)

    try:
        return read("id")
    except MissingColumn as missing:
        try:
            return read("facility")  # As `GET /api/episodes` writes it.
        except MissingColumn:
            raise missing from None


def _episode(reader: RowReader, row: GridRow, times: TimeReader, zone: tzinfo) -> Episode:
    if row.fault or row.unreadable:
        raise ValueError(row.fault or row.unreadable)
    cells = {}
    for name in ("id", "state", "since", "until"):
        (cells[name],) = reader.cells(row, reader.mapping.fields[name])
        if not cells[name]:
            raise ValueError(f"{name} is empty")
        if is_error(cells[name]):
            raise ValueError(f"{name} shows an error or is struck out")
    try:
        id = numbers.identifier(cells["id"], digits=0)
    except ValueError as expected:
        raise ValueError(f"expected {expected}") from None
    state = _state(cells["state"])
    starts, ends = (_instants(name, cells[name], times, zone) for name in ("since", "until"))
    spans = [(since, until) for since, until in product(starts, ends) if since <= until]
    if not spans:
        raise ValueError("until is before since")
    if len(spans) > 1:
        name = "since" if len(starts) > 1 else "until"
        first, second = (each.astimezone(zone).isoformat() for each in max(starts, ends, key=len))
        problem = f"{name} is in the hour that came twice when the clocks went back"
        raise ValueError(f"{problem}; write it as {first} or {second}")
    visible = "".join(c if c.isprintable() else " " for c in reader.text(row, "reason"))
    return Episode(id, state, CAUSE, " ".join(visible.split())[:MAX_REASON], *spans[0])


def _state(cell: str) -> AmbulanceState:
    word = folded(cell).rstrip(".")
    if means_closed(word):
        return "closed"
    for state in STATES:
        if word == state:
            return state
    raise ValueError(f"state is {quoted(cell, 40)}; expected one of {', '.join(STATES)}")


def _instants(name: str, cell: str, times: TimeReader, zone: tzinfo) -> list[datetime]:
    """What a time may mean, to the second. It is two instants in the hour that is repeated."""
    try:
        time = times.read(cell).replace(microsecond=0)
    except ValueError as expected:
        # The reader's advice on a mapping does not hold here, as this table takes none.
        advice = str(expected).partition(", or give")[0]
        raise ValueError(f"{name} is {quoted(cell, 40)}; expected {advice}") from None
    if not 2000 <= time.year < 2200:
        raise ValueError(f"{name} is {quoted(cell, 40)}; expected a year from 2000 to 2199")
    if time.tzinfo:
        return [time.astimezone(UTC)]
    first, second = (time.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    if first > second:
        problem = f"{name} is {quoted(cell, 40)}, which the clocks skipped in {zone}"
        raise ValueError(f"{problem}; correct it, or give its offset")
    return sorted({first, second})
