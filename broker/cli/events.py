"""The command for the audit trail. It asks a running broker, over HTTP."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Any

from typer import BadParameter, Option, Typer

from broker.cli import options
from broker.cli.connection import DRILL_WARNING, Call, over_http, read_answer
from broker.cli.options import ListFormat
from broker.cli.output import print_json, print_table, say

commands = Typer()


@commands.command()
@over_http
def events(
    call: Call,
    facility: Annotated[str, Option(help="Any part of its name or id.")] = "",
    who: Annotated[str, Option(help="Any part of a person's or system's name or address.")] = "",
    kind: Annotated[list[str] | None, Option(help="Such as ed or access; repeats.")] = None,
    since: Annotated[str, Option(metavar="WHEN", help="The first day, or a time.")] = "",
    until: Annotated[str, Option(metavar="WHEN", help="The last day, or a time.")] = "",
    limit: Annotated[int, Option(min=1, max=10_000, help="The most to show.")] = 100,
    format: options.TableOrJson = ListFormat.table,
) -> None:
    """Show who changed what, newest first. For admins and coordinators."""
    given = {"name": facility, "who": who, "kind": kind, "since": _instant(since, "--since", 0)}
    given["until"] = _instant(until, "--until", 1)
    wanted: dict[str, Any] = {name: value for name, value in given.items() if value}
    found: list[dict[str, Any]] = []
    # A call searches only so many events, so one that finds few may have more to search.
    while True:
        answer = call("GET", "/api/events", params=wanted | {"limit": limit - len(found)})
        page = read_answer(answer, dict[str, Any])
        found += page["events"]
        if len(found) >= limit or page.get("next") is None:
            break
        wanted["before"] = page["next"]
    if page.get("drill"):
        say(f"warning: {DRILL_WARNING}")
    if format is ListFormat.json:
        print_json(found)
    elif found:
        print_table(("When", "Facility", "Who", "What"), map(_row, found))
    else:
        print("no event matches")
    if page.get("next") is not None:
        say("there may be older events; raise --limit, or give --until")


def _instant(given: str, flag: str, days_later: int) -> str:
    """A day, or a time with no offset, is in this machine's zone."""
    if not given:
        return ""
    try:
        when = datetime.fromisoformat(given)
        if len(given) <= len(date.max.isoformat()):
            when = datetime.combine(when.date() + timedelta(days=days_later), time())
        return when.astimezone().isoformat()
    except (ValueError, OverflowError):
        problem = "expected a day such as 2031-12-31, or a time such as 2031-12-31T08:00"
        raise BadParameter(problem, param_hint=f"'{flag}'") from None


def _row(event: dict[str, Any]) -> tuple[object, ...]:
    facility = event.get("facility_name") or event["facility"]
    who = event.get("person") or event["who"]
    return datetime.fromisoformat(event["at"]), facility, who, event["text"]
