"""Commands for status requests. They ask a running broker, over HTTP."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, in_path, over_http, read_answer
from broker.cli.options import ListFormat
from broker.cli.output import as_text, print_json, print_table
from broker.errors import ConfigError

if TYPE_CHECKING:
    from broker.core.coordination.request_table import CapacityTotal, RequestRow

commands = Typer()
requests = Typer(help="Ask hospitals to update now, and see who has.", no_args_is_help=True)
commands.add_typer(requests, name="requests")

_Id = Annotated[str, Argument(metavar="ID", help="The request's id.")]


@requests.command("open")
@over_http
def open_request(
    call: Call,
    title: Annotated[str, Argument(metavar="TITLE", help="What has happened.")],
    ask: Annotated[list[str] | None, Option(help="triage, ed or a service code; repeats.")] = None,
    due: Annotated[str | None, Option(metavar="DURATION", help="Such as 10m.")] = None,
    ids: Annotated[list[str] | None, Option("--id", help="Ask this facility; repeats.")] = None,
    region: Annotated[list[str] | None, Option(help="Ask this region; repeats.")] = None,
    near: Annotated[str | None, Option(metavar="LAT,LON,KM", help="Ask this circle.")] = None,
    format: options.TableOrJson = ListFormat.table,
) -> None:
    """Open a status request. For coordinators."""
    options.note_unusual_services([c for c in ask or () if c.lower() not in ("triage", "ed")])
    body = {"title": title, "ask": ask or None, "due": due}
    chosen = {"facilities": ids, "region": region, "near": near}
    _show(call("POST", "/api/requests", json=body | chosen), format)


@requests.command("list")
@over_http
def list_requests(call: Call, format: options.TableOrJson = ListFormat.table) -> None:
    """Show the open requests, and the newest closed ones."""
    from broker.web.api.status_requests import RequestList

    found = read_answer(call("GET", "/api/requests"), RequestList)
    if format is ListFormat.json:
        print_json(found)
    elif found.requests:
        print_table(
            ("Id", "Title", "Due", "Closed", "Answered"),
            (
                (r.id, r.title, r.due, r.closed, f"{r.totals.answered} of {r.totals.facilities}")
                for r in found.requests
            ),
        )
    else:
        print("no requests")


@requests.command()
@over_http
def show(call: Call, id: _Id, format: options.TableOrJson = ListFormat.table) -> None:
    """Show who has answered, and what each can take."""
    _show(call("GET", _path(id)), format)


@requests.command()
@over_http
def acknowledge(call: Call, id: _Id, facility: options.FacilityId) -> None:
    """Say that a facility has seen a request."""
    call("POST", f"{_path(id)}/acknowledge", json={"facility": facility})
    print(f"{id}: acknowledged")


@requests.command()
@over_http
def sent(
    call: Call,
    id: _Id,
    facility: options.FacilityId,
    counts: Annotated[list[str], Argument(metavar="COLOUR=COUNT...", help="Such as red=2.")],
) -> None:
    """Record how many patients have been sent to a facility so far. For coordinators."""
    by_code = {}
    for each in counts:
        code, _, count = each.partition("=")
        if not (count.isdecimal() and len(count) < 10):
            raise ConfigError(f"{each}: expected a colour and a count, such as red=2")
        by_code[code] = int(count)
    answer = call("POST", f"{_path(id)}/sent", json={"facility": facility, "sent": by_code})
    _show(answer, ListFormat.table)


@requests.command()
@over_http
def close(call: Call, id: _Id) -> None:
    """Close a request, and withdraw the triage counts given in answer. For coordinators."""
    call("POST", f"{_path(id)}/close")
    print(f"{id}: closed")


def _path(id: str) -> str:
    return f"/api/requests/{in_path(id)}"


def _show(answer: Any, format: ListFormat) -> None:
    from broker.core.coordination.request_table import RequestTable

    table = read_answer(answer, RequestTable)
    if format is ListFormat.json:
        print_json(table)
        return
    when = f"due {as_text(table.due)}"
    if table.closed:
        when = f"closed {as_text(table.closed)}"
    print(as_text(f"{table.id}: {table.title} ({when})"))
    print_table(
        ("Facility", "State", "Ambulances", "Can take", "Sent"), map(_row, table.facilities)
    )
    print(f"{table.totals.answered} of {table.totals.facilities} have answered")
    for code, total in (table.totals.triage | table.totals.beds).items():
        print(as_text(f"{code}: {_total(total)}"))


def _row(asked: "RequestRow") -> tuple[str, ...]:
    state: str = asked.state
    if not asked.reported:
        state += ", never reported"
    offers = [*_counts(asked.triage | asked.beds), *(f"{code} NOT OK" for code in asked.down)]
    sent = ", ".join(_counts(asked.sent))
    return asked.name, state, asked.ambulances, ", ".join(offers) or "?", sent


def _counts(counts: dict[str, int]) -> list[str]:
    return [f"{code} {count}" for code, count in counts.items()]


def _total(total: "CapacityTotal") -> str:
    words = "unknown"
    if total.count is not None:
        words = f"{total.count} at {total.counted}"
    return f"{words}; {total.sent} sent; leaves out {total.silent} silent and {total.closed} closed"
