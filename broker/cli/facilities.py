"""Commands that show and update the status of facilities, over HTTP."""

import re
from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, in_path, over_http, read_answer
from broker.cli.options import ListFormat
from broker.cli.output import print_json, say
from broker.errors import ConfigError, quoted

commands = Typer()
_PAGE = 1000
_COUNT = r"(-?[0-9]{1,9}|unknown)"


class EdTraffic(StrEnum):
    normal = "normal"
    advisory = "advisory"
    closed = "closed"


@commands.command()
@over_http
def facilities(
    call: Call,
    ids: options.Ids = None,
    service: options.Services = None,
    free: Annotated[int | None, Option(min=1, help="Only with this many free beds in it.")] = None,
    ambulances: Annotated[
        list[str] | None, Option(help="Only closed, advisory, unknown or open; repeats.")
    ] = None,
    care: Annotated[
        str | None, Option(metavar="CODE", help="Only those that can take a patient for this.")
    ] = None,
    ed: Annotated[list[str] | None, Option(help="Only with this ED status; repeats.")] = None,
    near: Annotated[
        str, Option(metavar="LAT,LON,KM", help="Within this circle, nearest first.")
    ] = "",
    state: Annotated[str | None, Option(help="Only in this state.")] = None,
    county: Annotated[str | None, Option(help="Only in this county.")] = None,
    region: Annotated[list[str] | None, Option(help="Only in this region; repeats.")] = None,
    overdue: Annotated[bool | None, Option("--overdue/--current", help="Only these.")] = None,
    limit: Annotated[int | None, Option(min=1, help="No more than this many.")] = None,
    format: options.TableOrJson = ListFormat.table,
) -> None:
    """Show the current status of facilities."""
    from msgspec.structs import replace

    from broker.core.facilities.status_json import FacilityStatus
    from broker.web.api.answers import FacilityPage

    options.note_unusual_services([*(service or ()), care or ""])
    filters = {"id": ids, "service": service, "free": free, "ed": ed, "near": near}
    filters |= {"state": state, "county": county, "region": region, "overdue": overdue}
    filters |= {"ambulances": ambulances, "care": care}
    query: dict[str, Any] = {name: value for name, value in filters.items() if value is not None}
    found: list[FacilityStatus] = []
    while True:
        query["limit"] = min(limit - len(found), _PAGE) if limit else _PAGE
        page = read_answer(call("GET", "/api/facilities", params=query), FacilityPage)
        found += page.facilities
        if page.next is None or len(found) == limit:
            break
        query["after"] = page.next
    if page.unplaced:
        names = ", ".join(each.name for each in page.unplaced)
        say(f"note: {page.unplaced_total} more match, but have no position: {names}")
    if format is ListFormat.json:
        print_json(replace(page, facilities=found, next=None))
    elif found:
        from broker.kit.cells import FacilityRow
        from broker.kit.facility_table import all_facilities, stdout_console

        console = stdout_console()
        rows = [FacilityRow(f, f.overdue, f.marks, f.distance_km, f.ambulances) for f in found]
        console.print(all_facilities(rows, console))
        summary = f"{len(found)} of {page.total}"
        if near:
            summary += "; distances are straight lines"
        print(summary)
    else:
        print("no facility matches")


@commands.command()
@over_http
def update(
    call: Call,
    id: Annotated[str, Argument(metavar="ID", help="The facility's id, or an alias.")],
    beds: Annotated[
        list[str] | None,
        Option(metavar="CODE=FREE[/BASELINE]", help="Beds, as in burnUnit=2/8; repeats."),
    ] = None,
    ed: Annotated[EdTraffic | None, Option(help="The ED's traffic status.")] = None,
    down: Annotated[
        list[str] | None, Option(metavar="CODE", help="A service that is not OK; repeats.")
    ] = None,
    up: Annotated[
        list[str] | None, Option(metavar="CODE", help="A service that is OK; repeats.")
    ] = None,
    reason: Annotated[str, Option(help="Why, for --ed and --down.")] = "",
    triage: Annotated[
        list[str] | None,
        Option(metavar="COLOUR=COUNT", help="How many the ED can take; give every colour."),
    ] = None,
    name: Annotated[str, Option(help="Its name, which a facility that is new needs.")] = "",
    at: Annotated[str, Option(metavar="TIME", help="When this was so [default: now]")] = "",
) -> None:
    """State some things about a facility, and leave the rest as it is."""
    from broker.rules.reading import Receipt

    if reason and not (ed or down):
        raise ConfigError("--reason needs --ed or --down")
    services = _services(beds or [], down or [], up or [], reason)
    department = _department(ed, triage or [], reason)
    stated = {"services": services, "emergency_department": department, "name": name}
    if not any(stated.values()):
        raise ConfigError("there is nothing to state; give --beds, --ed, --down, --up or --triage")
    body = {field: value for field, value in (stated | {"last_update": at}).items() if value}
    options.note_unusual_services([service["code"] for service in services])
    answer = call("PATCH", f"/api/facilities/{in_path(id)}", json=body)
    receipt = read_answer(answer, Receipt)
    for warning in receipt.warnings:
        say(f"warning: {warning}")
    for accepted in receipt.accepted:
        if accepted in receipt.changed:
            print(f"{accepted}: updated")
        else:
            print(f"{accepted}: accepted, but nothing changed")


def _services(beds: list[str], down: list[str], up: list[str], reason: str) -> list[dict[str, Any]]:
    by_code: dict[str, dict[str, Any]] = {}

    def state(code: str, part: str, value: dict[str, Any]) -> None:
        if code.lower() in ("ed", "facility"):
            # The broker would add a service of that name, and the ED would still look open.
            raise ConfigError(f"{quoted(code)} is no service code; for a diversion use --ed")
        service = by_code.setdefault(code.lower(), {"code": code})
        if service.setdefault(part, value) != value:
            raise ConfigError(f"{quoted(code)} is given twice, with different {part}")

    for text in beds:
        match = re.fullmatch(rf"([^=]+)={_COUNT}(?:/([0-9]{{1,9}}))?", text)
        if not match:
            expected = "CODE=FREE or CODE=FREE/BASELINE, such as burnUnit=2/8"
            raise ConfigError(f"--beds {quoted(text)}: expected {expected}")
        counts = {"available": _count(match[2]), "baseline": _count(match[3])}
        state(match[1].strip(), "beds", counts)
    for code in down:
        state(code.strip(), "status", {"is_ok": False, "comment": reason or None})
    for code in up:
        state(code.strip(), "status", {"is_ok": True})
    return list(by_code.values())


def _department(ed: EdTraffic | None, triage: list[str], reason: str) -> dict[str, Any]:
    department: dict[str, Any] = {}
    if ed:
        department["traffic"] = {"status": ed, "reason": reason or None}
    counts: dict[str, int | None] = {}
    for text in triage:
        match = re.fullmatch(rf"([^=]+)={_COUNT}", text)
        if not match:
            raise ConfigError(f"--triage {quoted(text)}: expected COLOUR=COUNT, such as red=3")
        colour = match[1].strip().lower()
        if colour in counts:
            raise ConfigError(f"--triage: {quoted(colour)} is given twice")
        counts[colour] = _count(match[2])
    if counts:
        department["triage"] = [{"code": code, "count": count} for code, count in counts.items()]
    return department


def _count(text: str | None) -> int | None:
    if text is None or text == "unknown":
        return None
    return int(text)
