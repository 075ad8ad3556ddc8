"""The command for a region's monthly summary. It asks a running broker, over HTTP."""

import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

from typer import Option, Typer

from broker.cli.connection import Call, over_http, read_answer
from broker.cli.output import as_text, print_json, print_table
from broker.errors import ConfigError

if TYPE_CHECKING:
    from broker.rules.summary import Summary

commands = Typer()


class SummaryFormat(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"
    xlsx = "xlsx"


@commands.command()
@over_http
def summary(
    call: Call,
    month: Annotated[str, Option(help="Such as 2026-09, or this [default: last]")] = "",
    since: Annotated[str, Option(help="A date or time, in place of a month.")] = "",
    until: Annotated[str, Option(help="The date or time at which the period is over.")] = "",
    region: Annotated[str, Option(help="Only the facilities of this region.")] = "",
    format: Annotated[SummaryFormat, Option(help="How to show it.")] = SummaryFormat.table,
) -> None:
    """Show how long each facility was closed to ambulances, in a month or any period."""
    from broker.formats.table.summary import write_summary
    from broker.rules.summary import Summary

    if format is SummaryFormat.xlsx and sys.stdout.isatty():
        raise ConfigError("a workbook is not text; add `> summary.xlsx` to save it")
    wanted = {"month": month, "since": since, "until": until, "region": region}
    found = read_answer(call("GET", "/api/summary", params=wanted), Summary)
    if format is SummaryFormat.json:
        print_json(found)
    elif format is SummaryFormat.table:
        _print_summary(found)
    else:
        sys.stdout.buffer.write(write_summary(found, format))


def _print_summary(found: "Summary") -> None:
    period = f"{found.since:%Y-%m-%d %H:%M} to {found.until:%Y-%m-%d %H:%M} ({found.timezone})"
    print(as_text(f"{found.region or 'All facilities'}, {period}: {found.hours:g} hours"))
    rows = []
    for each in found.facilities:
        closed = (f"{each.closed_hours:.1f}", f"{each.closed_percent:.1f}", str(each.episodes))
        if each.unrecorded_hours >= found.hours:
            closed = ("", "", "")  # With no record at all, 0 would say that it never closed.
        others = (each.advisory_hours, each.unknown_hours, each.unrecorded_hours)
        rows.append((each.name, *closed, *(f"{hours:.1f}" for hours in others)))
    print_table(("Facility", "Closed", "%", "Times", "Advisory", "Unknown", "Unrecorded"), rows)
    answers = []
    for each in found.facilities:
        requests, offload = each.requests, each.offload
        if requests.asked or offload.reports:
            answered = f"{requests.answered} of {requests.asked}"
            answers.append((each.name, answered, requests.mean_minutes, offload.mean_minutes))
    if answers:
        print_table(("Facility", "Requests answered", "Answer (min)", "Offload (min)"), answers)
    for hold in found.holds:
        print(as_text(f"Hold from {hold.since:%Y-%m-%d %H:%M}, {hold.hours:g} h: {hold.reason}"))
    for note in found.notes:
        print(as_text(note))
