"""Commands for episodes and holds. They ask a running broker, over HTTP."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, delete_each, over_http, read_answer
from broker.cli.options import ReportFormat
from broker.cli.output import as_text, print_csv, print_json, print_table, progress_bar, say

commands = Typer()
holds = Typer(help="Orders that suspend diversion.", no_args_is_help=True)
commands.add_typer(holds, name="holds")

_MOST = 10_000  # The most that the broker lists at once.
_Limit = Annotated[int, Option(min=1, max=_MOST, help="No more than this many.")]


@commands.command()
@over_http
def episodes(
    call: Call,
    facility: Annotated[str | None, Option("--id", help="Only this facility.")] = None,
    region: Annotated[str | None, Option(help="Only in this region.")] = None,
    state: Annotated[
        list[str] | None, Option(help="Only closed, advisory or unknown; repeats.")
    ] = None,
    since: options.Since = None,
    until: options.Until = None,
    limit: _Limit = _MOST,
    format: options.TableJsonOrCsv = ReportFormat.table,
) -> None:
    """Show when hospitals were closed to ambulances, on advisory or unknown."""
    from broker.rules.episodes import Episode
    from broker.web.api.episodes import EpisodeList

    filters = {"facility": facility, "region": region, "state": state}
    filters |= {"since": since, "until": until, "limit": str(limit)}
    query = {name: value for name, value in filters.items() if value is not None}
    found = read_answer(call("GET", "/api/episodes", params=query), EpisodeList)
    if format is ReportFormat.json:
        print_json(found)
    elif format is ReportFormat.csv:
        print_csv(Episode.__struct_fields__, found.episodes, drill=found.drill)
    elif found.episodes:
        print_table(
            ("Facility", "State", "Cause", "Reason", "Since", "Until", "Who"),
            (
                (e.facility, e.state, e.cause, e.reason, e.since, e.until or "going on", e.who)
                for e in found.episodes
            ),
        )
    else:
        print("no episodes")
    if found.more:
        say(f"warning: these are the newest {limit} only; give a shorter period")


@commands.command()
@over_http
def load_episodes(
    call: Call,
    file: Annotated[Path, Argument(metavar="FILE", help="A table; - is standard input.")],
) -> None:
    """Load earlier episodes from a table of id, state, since, until and reason. For admins."""
    with progress_bar(f"Loading {file}"):
        answer = call("POST", "/api/episodes", content=options.read_file(file))
    outcome = read_answer(answer, dict[str, Any])
    for warning in outcome["warnings"]:
        say(f"{file}: warning: {warning}")
    print(f"{file}: rows read: {outcome['rows']}; facilities changed: {len(outcome['changed'])}")


@holds.command()
@over_http
def start(
    call: Call,
    reason: Annotated[str, Option(help="Why. The hospitals see it.")],
    duration: Annotated[str, Option("--for", metavar="DURATION", help="From now, such as 4h.")],
    region: Annotated[str, Option(help="In this region.")] = "",
    ids: Annotated[
        list[str] | None,
        Option("--id", help="At this facility, also over a closure that it reported; repeats."),
    ] = None,
) -> None:
    """Suspend diversion. For coordinators."""
    from broker.rules.holds import Hold

    body = {"region": region, "facilities": ids or [], "reason": reason, "for": duration}
    hold = read_answer(call("POST", "/api/holds", json=body), Hold)
    where = hold.region or ", ".join(hold.facilities)
    print(as_text(f"{hold.id}: diversion is suspended until {as_text(hold.until)} ({where})"))


@holds.command()
@over_http
def end(call: Call, id: Annotated[str, Argument(metavar="ID", help="The hold's id.")]) -> None:
    """End a hold now. For coordinators."""
    delete_each(call, "/api/holds", [id], "ended")


@holds.command("list")
@over_http
def list_holds(
    call: Call,
    active: Annotated[bool | None, Option("--active/--past", help="Only these.")] = None,
    format: options.TableJsonOrCsv = ReportFormat.table,
) -> None:
    """Show present and past holds, and the reported closures that have lasted too long."""
    from broker.rules.holds import Hold
    from broker.web.api.holds import HoldList

    query = {"limit": _MOST} if active is None else {"limit": _MOST, "active": active}
    found = read_answer(call("GET", "/api/holds", params=query), HoldList)
    if format is ReportFormat.json:
        print_json(found)
        return
    if format is ReportFormat.csv:
        print_csv(Hold.__struct_fields__, found.holds, drill=found.drill)
    elif found.holds:
        print_table(
            ("Id", "Where", "Reason", "Since", "Until", "Ended"),
            (
                (h.id, h.region or ", ".join(h.facilities), h.reason, h.since, h.until, h.ended)
                for h in found.holds
            ),
        )
    else:
        print("no holds")
    for each in found.overlong:
        since = as_text(each.since)
        say(f"warning: {each.facility} has been closed for too long, since {since}")
