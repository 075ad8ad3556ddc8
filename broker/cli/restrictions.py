"""Commands for restrictions. They ask a running broker, over HTTP."""

from typing import Annotated, Any

from typer import Argument, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, in_path, over_http, read_answer
from broker.cli.options import ReportFormat
from broker.cli.output import as_text, print_csv, print_json, print_table, say

commands = Typer()
restrictions = Typer(help="Diversions, and services that are down.", no_args_is_help=True)
commands.add_typer(restrictions, name="restrictions")

_Id = Annotated[str, Argument(metavar="ID", help="The restriction's id.")]
_For = Annotated[str | None, Option("--for", metavar="DURATION", help="From now, such as 90m.")]
_Until = Annotated[str | None, Option(metavar="TIME", help="A time with an offset.")]


@restrictions.command()
@over_http
def start(
    call: Call,
    facility: options.FacilityId,
    what: Annotated[str, Argument(metavar="WHAT", help="ed, facility, trauma or a service code.")],
    reason: Annotated[str, Option(help="Why. Subscribers see it.")],
    duration: _For = None,
    until: _Until = None,
    by: Annotated[str, Option(help="Who authorised it.")] = "",
    advisory: Annotated[bool, Option("--advisory", help="For the ED: not closed.")] = False,
) -> None:
    """Go on diversion, or take something out of use."""
    if what.lower() not in ("ed", "facility", "trauma"):
        options.note_unusual_services([what])
    body = {"what": what, "reason": reason, "for": duration, "until": until, "by": by}
    if advisory:
        body["level"] = "advisory"
    _confirm(call("POST", _path(facility), json=body))


@restrictions.command()
@over_http
def extend(
    call: Call, facility: options.FacilityId, id: _Id, duration: _For = None, until: _Until = None
) -> None:
    """Give a restriction a new end."""
    _confirm(call("PATCH", _path(facility, id), json={"for": duration, "until": until}))


@restrictions.command()
@over_http
def end(call: Call, facility: options.FacilityId, id: _Id) -> None:
    """End a restriction now."""
    call("DELETE", _path(facility, id))
    print(f"{id}: ended")


@restrictions.command("list")
@over_http
def list_restrictions(
    call: Call,
    facility: Annotated[str | None, Option("--id", help="Only this facility.")] = None,
    active: Annotated[bool | None, Option("--active/--past", help="Only these.")] = None,
    since: options.Since = None,
    until: options.Until = None,
    hours: Annotated[bool, Option("--hours", help="By facility and reason.")] = False,
    format: options.TableJsonOrCsv = ReportFormat.table,
) -> None:
    """Show present and past restrictions, or their hours."""
    from broker.core.coordination.restrictions import RestrictedHours
    from broker.web.api.restrictions import CSV_COLUMNS, MAX_LISTED, RestrictionReport

    filters = {"facility": facility, "active": active, "since": since, "until": until}
    query = {name: value for name, value in filters.items() if value is not None}
    if format is ReportFormat.csv and not hours:
        query["limit"] = str(MAX_LISTED)
    report = read_answer(call("GET", "/api/restrictions", params=query), RestrictionReport)
    if format is ReportFormat.json:
        print_json(report)
    elif format is ReportFormat.csv and hours:
        print_csv(RestrictedHours.__struct_fields__, report.hours, drill=report.drill)
    elif format is ReportFormat.csv:
        print_csv(CSV_COLUMNS, report.restrictions, drill=report.drill)
        if report.total > MAX_LISTED:
            say(f"warning: these are the newest {MAX_LISTED} only; give a shorter period")
    elif not report.restrictions:
        print("no restrictions")
    elif hours:
        print_table(
            ("Facility", "What", "Level", "Reason", "Episodes", "Hours"),
            ((r.facility, r.what, r.level, r.reason, r.episodes, r.hours) for r in report.hours),
        )
    else:
        print_table(
            ("Id", "Facility", "What", "Reason", "Since", "Until", "Ended"),
            (
                (r.id, r.facility, f"{r.what} {r.level}", r.reason, r.since, r.until, r.ended)
                for r in report.restrictions
            ),
        )
        print(f"{len(report.restrictions)} of {report.total}")


def _path(facility: str, id: str = "") -> str:
    path = f"/api/facilities/{in_path(facility)}/restrictions"
    if id:
        return f"{path}/{in_path(id)}"
    return path


def _confirm(answer: Any) -> None:
    from broker.rules.restrictions import Restriction

    each = read_answer(answer, Restriction)
    until = each.until or "it is ended"
    print(as_text(f"{each.id}: {each.facility} {each.what} {each.level} until {as_text(until)}"))
