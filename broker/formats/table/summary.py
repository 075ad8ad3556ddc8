"""A summary as a table. CSV has a row for each facility; a workbook adds more sheets."""

from collections.abc import Iterator

from msgspec.structs import astuple

from broker.formats.table.csv_writer import Cell, write_csv
from broker.formats.table.writer import Table, write_workbook
from broker.rules.summary import FacilitySummary, Summary

_COLUMNS = (
    *("id", "name", "closed_hours", "closed_percent", "episodes", "longest_hours"),
    *("advisory_hours", "unknown_hours", "open_hours", "unrecorded_hours", "held_hours"),
    *("requests_asked", "requests_answered", "requests_late"),
    *("answer_mean_minutes", "answer_longest_minutes"),
    *("offload_reports", "offload_mean_minutes", "offload_longest_minutes"),
)
_HOLD_COLUMNS = ("since", "until", "hours", "region", "started_by", "reason", "facilities")


def write_summary(summary: Summary, form: str) -> bytes:
    """`form` is csv or xlsx."""
    mode = "drill" if summary.drill else "live"
    if form == "csv":
        columns = (*_COLUMNS, "hours_by_reason", "since", "until", "mode", "notes")
        return write_csv(columns, _csv_rows(summary, mode), quote_header=False)
    facilities = ((*_figures(each), mode) for each in summary.facilities)
    reasons = (
        (each.id, each.name, *pair)
        for each in summary.facilities
        for pair in each.hours_by_reason.items()
    )
    about: list[tuple[str, Cell]] = [
        *(("since", summary.since), ("until", summary.until), ("timezone", summary.timezone)),
        *(("hours", summary.hours), ("region", summary.region or "all"), ("mode", mode)),
        *(("note", note) for note in summary.notes),
    ]
    return write_workbook(
        Table("Facilities", (*_COLUMNS, "mode"), facilities),
        Table("Reasons", ("id", "name", "reason", "closed_hours"), reasons),
        Table("Holds", _HOLD_COLUMNS, _hold_rows(summary)),
        Table("About", ("item", "value"), about),
    )


def _csv_rows(summary: Summary, mode: str) -> Iterator[tuple[Cell, ...]]:
    # The notes are a cell of the first row, as lines below the table would break its readers.
    notes = " ".join(summary.notes)
    for each in summary.facilities:
        reasons = "; ".join(f"{reason}: {hours}" for reason, hours in each.hours_by_reason.items())
        yield *_figures(each), reasons, summary.since, summary.until, mode, notes
        notes = ""


def _figures(each: FacilitySummary) -> tuple[Cell, ...]:
    return (
        *(each.id, each.name, each.closed_hours, each.closed_percent, each.episodes),
        *(each.longest_hours, each.advisory_hours, each.unknown_hours, each.open_hours),
        *(each.unrecorded_hours, each.held_hours, *astuple(each.requests), *astuple(each.offload)),
    )


def _hold_rows(summary: Summary) -> Iterator[tuple[Cell, ...]]:
    for hold in summary.holds:
        times = (hold.since, hold.until)
        started_by = "threshold" if hold.automatic else "coordinator"
        yield *times, hold.hours, hold.region, started_by, hold.reason, "; ".join(hold.facilities)
