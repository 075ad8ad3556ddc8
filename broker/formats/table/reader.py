"""A table as an update: each facility's rows for one time become one statement."""

from datetime import UTC, datetime
from functools import partial
from typing import Any, NamedTuple

from msgspec.structs import replace

from broker.errors import ApplicationError, Code, ConfigError
from broker.formats.common.context import Context, Options
from broker.formats.table import statuses
from broker.formats.table.grid import GridRow, read_grid
from broker.formats.table.mapping import (
    OF_FACILITY,
    OF_SERVICE,
    PROFILE,
    TableMapping,
    check_fields,
    folded,
    read_mapping,
)
from broker.formats.table.rows import RowReader
from broker.model import Facility, Report, Service, Value
from broker.rules.beds import FAST_CLOCK
from broker.rules.parts import MAX_PARTS
from broker.rules.reading import ParsedInput

_OF_WHOLE_FACILITY = (*OF_FACILITY, *PROFILE, "status_as_of", "ed_as_of")


class _StatedRow(NamedTuple):
    number: int
    facility: Facility


class _Disagreement(Exception):
    pass


def read_table(data: bytes, options: Options) -> ParsedInput:
    """Raises Refusal if it is no table, or lacks a column. A bad row refuses only its facility."""
    context = Context(options)
    context.reading.is_update = True
    mapping = read_mapping(options.mapping) if options.mapping else None
    reader = RowReader(read_grid(data, mapping, context), context)
    if reader.mapping.is_own:
        _check_own(reader.mapping)
    by_id: dict[str, list[_StatedRow]] = {}
    facilities: list[Facility | None] = []
    for row in reader.rows():
        if facility := context.facility(partial(_read_row, reader, row), row.number):
            by_id.setdefault(facility.id, []).append(_StatedRow(row.number, facility))
        else:
            facilities.append(None)
    if not (by_id or facilities):
        raise ApplicationError("the table has no row for a facility", Code.REQUIRED_FIELD_MISSING)
    for rows in by_id.values():
        facilities += _statements(_without_future(rows, context), reader)
    context.add_report(Report(), facilities)
    every_row = (*context.reading.facilities, *context.reading.refused_facilities)
    context.reading.unstated = statuses.unstated(reader.mapping, every_row)
    return context.reading


def _check_own(mapping: TableMapping) -> None:
    # A list of patients has ids and names too, so those alone must not make a match.
    if not mapping.fields.keys() & {*OF_FACILITY, "service"} - {"remarks"}:
        problem = "the table has no column of ours that gives a status"
        advice = "start from `have-broker template`, or give a mapping"
        raise ApplicationError(f"{problem}; {advice}", Code.REQUIRED_FIELD_MISSING)
    try:
        check_fields(mapping.fields)
    except ConfigError as error:
        raise ApplicationError(f"the table's columns: {error}") from None


def _read_row(reader: RowReader, row: GridRow) -> Facility:
    fields = reader.mapping.fields
    if reader.code(row, "mode", fields.get("mode")) == "drill":
        reader.context.reading.drill = f"row {row.number} is marked as a drill"
    facility = statuses.stated(reader, row)
    if "updated" in fields and not reader.mapping.is_own and not reader.text(row, "updated"):
        reader.refuse(row, fields["updated"], "", "a time, or old counts would pass for new")
    return facility


def _without_future(rows: list[_StatedRow], context: Context) -> list[_StatedRow]:
    """A row with a mistyped year would be the latest in every file that has it."""
    latest = (context.options.arrived or datetime.now(UTC)) + FAST_CLOCK
    ahead = {number for number, facility in rows if (facility.last_update or latest) > latest}
    if len(ahead) == len(rows):
        return rows  # The sender's clock or zone is wrong, so they count from their arrival.
    for number in sorted(ahead):
        context.warn(f"row {number} is dated in the future, and is skipped", number)
    return [row for row in rows if row.number not in ahead]


def _statements(rows: list[_StatedRow], reader: RowReader) -> list[Facility | None]:
    """One facility's statements, oldest first."""
    if len(rows) == 1:
        return [rows[0].facility]
    by_time: dict[datetime | None, list[_StatedRow]] = {}
    for row in rows:
        by_time.setdefault(row.facility.last_update, []).append(row)
    try:
        if None in by_time and len(by_time) > 1:
            raise _Disagreement(f"row {by_time[None][0].number} has no time, and others have one")
        times: list[Any] = list(by_time)
        merged = [_at_one_time(by_time[time], reader) for time in sorted(times)]
    except _Disagreement as problem:
        return [_refused(rows, str(problem), reader.context)]
    # A facility may be renamed in the course of its rows.
    name = next((each.name for each in reversed(merged) if each.name), None)
    return [replace(each, name=name) for each in merged]


def _refused(rows: list[_StatedRow], problem: str, context: Context) -> Facility | None:
    def refuse() -> Facility:
        context.error(problem, rows[-1].number, Code.DUPLICATE_KEY_IDENTIFIER)
        context.reading.refused_facilities += (row.facility for row in rows[1:])
        return rows[0].facility

    return context.facility(refuse, rows[-1].number)


def _at_one_time(rows: list[_StatedRow], reader: RowReader) -> Facility:
    first, mapping = rows[0], reader.mapping
    whole = replace(first.facility, services=())
    services: dict[tuple[str, str], tuple[int, Service]] = {}
    for number, facility in rows:
        # With a row for each bed type, the facility's own values may be in just one of the rows.
        joined = _joined(whole, replace(facility, services=()))
        if joined is None or ("service" not in mapping.fields and facility != first.facility):
            # The first row may be silent on the value, so we look for the one that gave it.
            other = next((row for row in rows if _clashes(row.facility, facility)), first)
            raise _disagreement(reader, other.number, number, _OF_WHOLE_FACILITY)
        whole = joined
        for service in facility.services:
            ward = (service.code.lower(), service.name.text.lower() if service.name else "")
            earlier, kept = services.setdefault(ward, (number, service))
            if (kept.beds, kept.status) != (service.beds, service.status):
                raise _disagreement(reader, earlier, number, (*OF_SERVICE, "service_as_of"))
    if len(services) > MAX_PARTS:
        raise _Disagreement(f"it has over {MAX_PARTS} services")
    return replace(whole, services=tuple(service for _, service in services.values()))


def _clashes(one: Facility, other: Facility) -> bool:
    return _joined(replace(one, services=()), replace(other, services=())) is None


def _disagreement(reader: RowReader, one: int, other: int, names: tuple[str, ...]) -> _Disagreement:
    problem = f"rows {one} and {other} disagree in {reader.differing(one, other, names)}"
    return _Disagreement(f"{problem}, and no time tells which is current")


def _joined(one: Any, other: Any) -> Any:
    """Each of two values with its gaps filled from the other, or None if they disagree."""
    if other in (None, "", ()) or one == other:
        return one
    if one in (None, "", ()):
        return other
    if isinstance(one, str) and folded(one) == folded(other):
        return one
    if isinstance(one, tuple) and len(one) == len(other):
        items = tuple(map(_joined, one, other))
        return None if None in items else items
    if not isinstance(one, Value):
        return None
    fields = {}
    for name in one.__struct_fields__:
        if getattr(one, name) != getattr(other, name):
            fields[name] = _joined(getattr(one, name), getattr(other, name))
    if None in fields.values():
        return None
    return replace(one, **fields)
