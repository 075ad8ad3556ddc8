"""Commands that ask a running broker, over HTTP."""

import sys
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from typer import Argument, Option, Typer

from broker.cli import options
from broker.errors import ConfigError, PeerError

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table

    from broker.core.facilities.status_json import FacilityStatus

commands = Typer()
T = TypeVar("T")
_PAGE = 1000


class ListFormat(StrEnum):
    table = "table"
    json = "json"


class Action(StrEnum):
    list = "list"
    cancel = "cancel"


@commands.command()
def facilities(
    broker: options.Url = options.HTTP_URL,
    ids: Annotated[list[str] | None, Option("--id", help="Only this facility; repeats.")] = None,
    service: Annotated[list[str] | None, Option(help="Only with this service; repeats.")] = None,
    free: Annotated[int | None, Option(min=1, help="Only with this many free beds in it.")] = None,
    ed: Annotated[list[str] | None, Option(help="Only with this ED status; repeats.")] = None,
    near: Annotated[
        str, Option(metavar="LAT,LON,KM", help="Within this circle, nearest first.")
    ] = "",
    state: Annotated[str | None, Option(help="Only in this state.")] = None,
    county: Annotated[str | None, Option(help="Only in this county.")] = None,
    region: Annotated[list[str] | None, Option(help="Only in this region; repeats.")] = None,
    overdue: Annotated[bool | None, Option("--overdue/--current", help="Only these.")] = None,
    limit: Annotated[int | None, Option(min=1, help="No more than this many.")] = None,
    format: Annotated[ListFormat, Option(help="How to show them.")] = ListFormat.table,
    token: options.Token = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> None:
    """Show the current status of facilities."""
    from broker.kit import http
    from broker.kit.client import Target
    from broker.web.api.answers import FacilityPage

    target = Target(broker, token=token, ca=ca, cert=cert, key=key, timeout=timeout)
    options.note_unusual_services(service)
    filters = {"id": ids, "service": service, "free": free, "ed": ed, "near": near}
    filters |= {"state": state, "county": county, "region": region, "overdue": overdue}
    query: dict[str, Any] = {name: value for name, value in filters.items() if value is not None}
    found: list[FacilityStatus] = []
    while True:
        query["limit"] = _PAGE
        if limit:
            query["limit"] = min(limit - len(found), _PAGE)
        page = read_answer(
            http.request(target, "GET", "/api/facilities", params=query), FacilityPage
        )
        found += page.facilities
        if page.next is None or len(found) == limit:
            break
        query["after"] = page.next
    if page.drill:
        options.say("warning: DRILL: this is exercise data")
    if page.store_failing:
        options.say("warning: the broker cannot store reports, so this may be out of date")
    if format is ListFormat.json:
        print_json(FacilityPage(found, page.total, None, page.drill, page.store_failing))
    elif found:
        _print_facilities(found)
        summary = f"{len(found)} of {page.total}"
        if near:
            summary += "; distances are straight lines"
        print(summary)
    else:
        print("no facility matches")


@commands.command()
def subscriptions(
    action: Annotated[Action, Argument(metavar="[list|cancel]")] = Action.list,
    ids: Annotated[list[str] | None, Argument(metavar="[ID]...", help="Those to cancel.")] = None,
    broker: options.Url = options.HTTP_URL,
    format: Annotated[ListFormat, Option(help="How to show them.")] = ListFormat.table,
    token: options.Token = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> None:
    """List subscriptions with their health, or cancel some by id. For admins."""
    from urllib.parse import quote

    from broker.kit import http
    from broker.kit.client import Target

    if bool(ids) != (action is Action.cancel):
        raise ConfigError("expected `subscriptions list` or `subscriptions cancel ID...`")
    target = Target(broker, token=token, ca=ca, cert=cert, key=key, timeout=timeout)
    for id in ids or ():
        try:
            http.request(target, "DELETE", f"/api/subscriptions/{quote(id, safe='')}")
        except PeerError as error:
            raise PeerError(f"{id}: {error}") from None
        print(f"{id}: cancelled")
    if action is Action.list:
        found = read_answer(http.request(target, "GET", "/api/subscriptions"), list[dict[str, Any]])
        if format is ListFormat.json:
            print_json(found)
        elif found:
            _console().print(_subscription_table(found))
        else:
            print("no subscriptions")


def read_answer(answer: Any, kind: type[T]) -> T:
    import msgspec

    try:
        return msgspec.convert(answer, kind)
    except msgspec.ValidationError as error:
        raise PeerError(f"the answer is not a broker's: {error}") from None


def _print_facilities(found: list["FacilityStatus"]) -> None:
    from broker.kit.table import Shown, all_facilities

    console = _console()
    shown = [Shown(each, each.overdue, each.marks, each.distance_km) for each in found]
    console.print(all_facilities(shown, console))


def _subscription_table(found: list[dict[str, Any]]) -> "Table":
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    headings = {"client": "Client", "application": "MSH-3", "tag": "Tag", "state": "State"}
    headings |= {"lag_seconds": "Lag (s)", "last_error": "Last error"}
    columns = (Column(heading, overflow="fold") for heading in headings.values())
    table = Table(Column("Id", no_wrap=True), *columns, box=box.SIMPLE_HEAD)
    for status in found:
        values = (status.get(name) for name in ("id", *headings))
        table.add_row(*(Text(_cell(value)) for value in values))
    return table


def _cell(value: object) -> str:
    from broker.kit.table import printable

    if value is None:
        return ""
    return printable(str(value))


def _console() -> "Console":
    from broker.kit.table import stdout_console

    return stdout_console()


def print_json(value: object) -> None:
    import msgspec

    sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(value)) + b"\n")
