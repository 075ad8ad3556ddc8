"""People's accounts. An admin or a manager sees only those that are wholly within its grant."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, tzinfo
from typing import Annotated, Any, Literal

from fastapi import Depends, HTTPException, Request, Response
from msgspec import Struct
from msgspec.structs import asdict
from pydantic import AfterValidator, BeforeValidator, Field

from broker.config import units
from broker.config.settings import Config, Role, Sees
from broker.core.access import Principal
from broker.core.access.bounds import EVERYTHING, is_pattern
from broker.core.access.stored import Person
from broker.core.accounts.last_use import LastUse
from broker.core.accounts.people import Link, NewPerson, People, link_to
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, quoted
from broker.formats.table import staff
from broker.network.mail import Mailer
from broker.rules.registry import Registration
from broker.web.api import actions
from broker.web.api.actions import ActionBody, FilledLine
from broker.web.api.receiving import read_body
from broker.web.auth import letters
from broker.web.auth.guard import Manager
from broker.web.openapi import TEXT, describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api/users")
_MOST_FAULTS = 20
State = Literal["invited", "active", "disabled", "expired"]


def _once_each(items: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(items))


def _day_or_time(given: object) -> date | datetime:
    when = None
    if isinstance(given, str):
        with suppress(ValueError):
            when = datetime.fromisoformat(given)
    if when is None or not 2000 <= when.year < 3000:
        raise ValueError("expected a date such as 2031-12-31, or a date and time")
    # A workbook gives a date as its midnight.
    return when.date() if when.tzinfo is None and when.time() == time() else when


Email = Annotated[str, AfterValidator(units.email_address)]
_Roles = Annotated[tuple[Role, ...], Field(min_length=1), AfterValidator(_once_each)]
_Names = Annotated[tuple[FilledLine, ...], Field(max_length=1000), AfterValidator(_once_each)]
_Expiry = Annotated[datetime | date, BeforeValidator(_day_or_time)]


class NewUser(ActionBody):
    name: FilledLine
    email: Email
    roles: _Roles
    facilities: _Names = ()
    regions: _Names = ()
    sees: Sees | None = None
    expires: _Expiry | None = None

    def person(self, zone: tzinfo) -> NewPerson:
        return NewPerson(**dict(self))._replace(expires=_instant(self.expires, zone))


class UserChange(ActionBody):
    name: FilledLine | None = None
    roles: _Roles | None = None
    facilities: _Names | None = None
    regions: _Names | None = None
    sees: Sees | None = None
    expires: _Expiry | None = None
    disabled: bool | None = None


class User(Struct):
    id: str
    name: str
    email: str
    roles: tuple[Role, ...]
    facilities: tuple[str, ...]
    regions: tuple[str, ...]
    sees: Sees
    expires: datetime | None
    disabled: bool
    state: State
    created: datetime
    last_used: datetime | None
    invite_expires: datetime | None
    warnings: list[str]  # Of bounds that name nothing, and so may be misspelt.
    drill: bool


class InvitedUser(User):
    invite: str  # It is never shown again.
    mailed: bool  # Whether a mail with the link is on its way.


class StaffImport(Struct):
    added: list[InvitedUser]
    existing: list[str]  # The addresses that had an account, which was left as it is.


class StaffPreviewRow(Struct):
    row: int
    name: str = ""
    email: str = ""
    roles: tuple[Role, ...] = ()
    facilities: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()
    fault: str = ""  # While any row has one, an import adds nobody.
    exists: bool = False
    warnings: list[str] = []


class _Answers:
    """Shows people to the caller, and sends their invitations."""

    def __init__(
        self,
        request: Request,
        config: Given[Config],
        last_use: Given[LastUse],
        registry: Given[Registry],
        mailer: Given[Mailer],
        clock: Given[Clock],
        caller: Manager,
    ) -> None:
        self._board_url = letters.board_url(request, config)
        self._config, self._last_use, self._registry = config, last_use, registry
        self._mailer, self._clock, self._caller = mailer, clock, caller

    def user(self, person: Person) -> User:
        same = ("id", "name", "email", "roles", "facilities", "regions", "sees", "expires")
        return User(
            **{name: getattr(person, name) for name in (*same, "disabled", "created")},
            state=state_of(person, self._clock.now()),
            last_used=self._last_use.of(person.email, person.created),
            invite_expires=person.invitation.expires if person.invitation else None,
            warnings=bounds_warnings(
                person.facilities, person.regions, self._registry, self._caller
            ),
            drill=self._config.mode == "drill",
        )

    def invite(self, link: Link) -> InvitedUser:
        is_mailed = letters.send_invitation(self._mailer, link, self._caller, self._config)
        invite = link_to(self._board_url, link.code)
        return InvitedUser(**asdict(self.user(link.person)), invite=invite, mailed=is_mailed)


def state_of(person: Person, now: datetime) -> State:
    if person.disabled:
        return "disabled"
    if not person.has_access(now):
        return "expired"
    return "active" if person.has_joined else "invited"


Answers = Annotated[_Answers, Depends()]
_EXAMPLE = {
    "name": "Charge nurse, Valley",
    "email": "charge.nurse@valley.example",
    "roles": ["publish", "subscribe"],
    "facilities": ["VALLEY"],
}


_STAFF = "name,email,roles,regions\nDispatcher,dispatch@coast.example,subscribe,Coast\n"
_STAFF_LIST = {"text/csv": {"schema": TEXT, "example": _STAFF}}


@router.get("", openapi_extra=describe(list[User]))
async def list_users(
    people: Given[People], committer: Given[Committer], answers: Answers, caller: Manager
) -> Json:
    """By name."""
    await actions.catch_up(committer)
    return Json([answers.user(person) for person in people.within(caller)])


@router.post(
    "",
    status_code=201,
    openapi_extra=describe(InvitedUser, status=201, body=NewUser.content(_EXAMPLE)),
)
async def add_user(
    request: Request,
    config: Given[Config],
    people: Given[People],
    answers: Answers,
    caller: Manager,
) -> Json:
    """Answers with the `invite`, a link that works once."""
    new = await actions.read_action(request, NewUser, config.limits)
    links = await actions.outcome_of(people.add([new.person(config.timezone)], caller))
    if not links:
        raise HTTPException(409, f"{new.email} has an account already")
    return Json(answers.invite(links[0]), 201)


@router.post("/import", openapi_extra=describe(StaffImport, body=_STAFF_LIST))
async def import_users(
    request: Request,
    config: Given[Config],
    people: Given[People],
    registry: Given[Registry],
    answers: Answers,
    caller: Manager,
) -> Json:
    """Invites everyone in a CSV file or a workbook, all or none. It changes no existing account."""
    body = await read_body(request, staff.MAX_SIZE, config.limits)
    rows = await asyncio.to_thread(staff.read_staff, body)
    new = _people_of(rows, _Places(registry, caller), config.timezone)
    links = await actions.outcome_of(people.add(new, caller))
    added = {link.person.email for link in links}
    existing = [each.email for each in new if each.email not in added]
    return Json(StaffImport([answers.invite(link) for link in links], existing))


@router.post("/preview", openapi_extra=describe(list[StaffPreviewRow], body=_STAFF_LIST))
async def preview_users(
    request: Request,
    config: Given[Config],
    people: Given[People],
    registry: Given[Registry],
    caller: Manager,
) -> Json:
    """Says what an import would make of each row, and changes nothing."""
    body = await read_body(request, staff.MAX_SIZE, config.limits)
    rows = await asyncio.to_thread(staff.read_staff, body)
    emails, shown = people.emails(), []
    for row, person in _read_rows(rows, _Places(registry, caller), config.timezone):
        name, email = (str(row.fields.get(each, ""))[:200] for each in ("name", "email"))
        if person is None:
            shown.append(StaffPreviewRow(row.number, name, email, fault=row.fault))
            continue
        bounds = (person.facilities, person.regions)
        each = StaffPreviewRow(row.number, person.name, person.email, person.roles, *bounds)
        each.fault, each.exists = people.why_not(person, caller), person.email in emails
        each.warnings = bounds_warnings(*bounds, registry, caller)
        shown.append(each)
    return Json(shown)


@router.get("/{id}", openapi_extra=describe(User))
async def get_user(
    id: str, people: Given[People], committer: Given[Committer], answers: Answers, caller: Manager
) -> Json:
    await actions.catch_up(committer)
    return Json(answers.user(people.find(id, caller)))


@router.patch("/{id}", openapi_extra=describe(User, body=UserChange.content({"disabled": True})))
async def change_user(
    id: str,
    request: Request,
    config: Given[Config],
    people: Given[People],
    answers: Answers,
    caller: Manager,
) -> Json:
    """Changes only the fields that it gives. Null is no `facilities`, `regions` or expiry."""
    given = await actions.read_fields(request, config.limits)
    change = actions.validated(given, UserChange)
    fields: dict[str, Any] = {name: value for name, value in change if value is not None}
    for bound in given.keys() & {"facilities", "regions"}:
        fields.setdefault(bound, ())  # To pass over a null would leave the access in place.
    if "expires" in given:
        fields["expires"] = _instant(change.expires, config.timezone)
    return Json(answers.user(await actions.outcome_of(people.change(id, fields, caller))))


@router.post("/{id}/invite", openapi_extra=describe(InvitedUser))
async def invite_user(id: str, people: Given[People], answers: Answers, caller: Manager) -> Json:
    """Makes a new link, for an invitation that was lost or a password that was forgotten."""
    return Json(answers.invite(await actions.outcome_of(people.invite_again(id, caller))))


@router.delete("/{id}", status_code=204)
async def remove_user(id: str, people: Given[People], caller: Manager) -> Response:
    await actions.outcome_of(people.remove(id, caller))
    return Response(status_code=204)


def bounds_warnings(
    facilities: Sequence[str], regions: Sequence[str], registry: Registry, caller: Principal
) -> list[str]:
    if not (facilities or regions):
        return ["it has no facilities or regions, so it may act for none"]
    warnings = [
        f"no facility {quoted(id)} is known"
        for id in facilities
        if not (is_pattern(id) or id in registry.by_id or registry.has_reported(id))
    ]
    for region in regions:
        if region != EVERYTHING and not registry.knows(region, caller):
            warnings.append(f"no facility is in the region {quoted(region)}")
    return warnings


class _Places:
    """A staff list may call a hospital by its name or an alias, and spell a region in any case."""

    def __init__(self, registry: Registry, caller: Principal) -> None:
        self._registry, self._resolve, self._caller = registry, registry.resolver(), caller
        self._by_name: dict[str, list[str]] = {}
        self._regions: dict[str, set[str]] = {}
        for id in filter(caller.covers, registry.ids()):
            if registry.is_retired(id):
                continue
            entry = registry.by_id.get(id) or Registration(id)
            for name in {registry.name_of(id).casefold(), entry.name.casefold()}:
                self._by_name.setdefault(name, []).append(id)
            for region in entry.regions:
                self._regions.setdefault(region.casefold(), set()).add(region)

    def region(self, given: str) -> str:
        spellings = self._regions.get(given.casefold(), set())
        return min(spellings) if len(spellings) == 1 else given

    def facility(self, given: str) -> str:
        id = self._resolve(given)
        if self._caller.covers(id) and (
            id in self._registry.by_id or self._registry.has_reported(id)
        ):
            return id
        named = self._by_name.get(given.casefold(), [given])
        if len(named) > 1:
            raise ApplicationError(f"several facilities are named {quoted(given)}; give the id")
        return named[0]


def _read_rows(
    rows: list[staff.StaffRow], places: _Places, zone: tzinfo
) -> Iterator[tuple[staff.StaffRow, NewPerson | None]]:
    """Each row with its person, or else with its `fault` set."""
    first_rows: dict[str, int] = {}
    for row in rows:
        try:
            if row.fault:
                raise ApplicationError(row.fault)
            person = actions.validated(row.fields, NewUser).person(zone)
            if (first := first_rows.setdefault(person.email, row.number)) != row.number:
                raise ApplicationError(f"{person.email} is also in row {first}")
            facilities = tuple(map(places.facility, person.facilities))
            regions = tuple(map(places.region, person.regions))
            yield row, person._replace(facilities=facilities, regions=regions)
        except ApplicationError as fault:
            yield row._replace(fault=str(fault)), None


def _people_of(rows: list[staff.StaffRow], places: _Places, zone: tzinfo) -> list[NewPerson]:
    people, faults = [], []
    for row, person in _read_rows(rows, places, zone):
        if person:
            people.append(person)
        else:
            faults.append(f"row {row.number}, {row.fault}")
    if len(faults) > _MOST_FAULTS:
        faults[_MOST_FAULTS:] = [f"and {len(faults) - _MOST_FAULTS} more rows"]
    if faults:
        raise ApplicationError(f"nobody was added: {'; '.join(faults)}")
    return people


def _instant(expires: date | datetime | None, zone: tzinfo) -> datetime | None:
    """A date is the account's last day."""
    if expires is None:
        return None
    if not isinstance(expires, datetime):
        return datetime.combine(expires + timedelta(days=1), time(), zone)
    return expires if expires.tzinfo else expires.replace(tzinfo=zone)
