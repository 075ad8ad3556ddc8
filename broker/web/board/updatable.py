"""The facilities that a client may update, as its form needs them."""

import asyncio
from datetime import datetime
from typing import Annotated, Self

from fastapi import HTTPException, Query, Request, Response
from msgspec import Struct
from pydantic import model_validator

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.coordination.ambulance_choices import (
    AmbulanceChoice,
    AmbulanceChoices,
    Choice,
    as_reported,
    tag_of,
)
from broker.core.coordination.holds import Holds
from broker.core.coordination.restrictions import RequestedEnd, Restrictions
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.formats.common.profile import CODES
from broker.formats.inputs.service_codes import STANDARD
from broker.formats.table import writer
from broker.model import Facility
from broker.rules.ambulances import Ambulances
from broker.rules.restrictions import Restriction
from broker.rules.scope import globs
from broker.rules.service_names import NAMES
from broker.web.api import actions
from broker.web.api.answers import Part, parts_of
from broker.web.api.restrictions import NewEnd
from broker.web.auth.guard import Updater
from broker.web.openapi import describe
from broker.web.routing import Caveats, Given, Json, strict_router

router = strict_router()
_TEMPLATE_FACILITIES = 1000


class UpdatableName(Struct):
    id: str
    name: str


class UpdatablePage(Struct):
    facilities: list[UpdatableName]
    total: int


class HoldInForce(Struct):
    reason: str
    until: datetime


class UpdatableFacility(Struct):
    id: str
    name: str
    revision: int  # For `if_revision` on an update. It is 0 until the facility has reported.
    overdue: bool
    # Without the registry's values or any restriction, which a form must never send back.
    stated: Facility
    parts: list[Part]
    service_codes: list[str]
    ambulances: Ambulances  # What dispatch sees.
    reported: Ambulances  # What it would see without the restrictions.
    seen: str  # To send back with a choice for ambulances.
    restrictions: tuple[Restriction, ...]  # Those in force.
    hold: HoldInForce | None
    longest: dict[str, float]  # Seconds, by what is restricted.
    longest_diversion: float | None


class NewChoice(NewEnd):
    choice: Choice
    reason: actions.Line = ""
    by: actions.Line = ""
    seen: actions.Line | None = None

    @model_validator(mode="after")
    def _explained(self) -> Self:
        if self.choice == "open" and (self.reason or self.end != RequestedEnd()):
            raise ValueError("open takes no reason and no end")
        if self.choice != "open" and not self.reason:
            raise ValueError("give a reason")
        return self


class ChoiceOutcome(Struct):
    ambulances: Ambulances
    drill: bool
    store_failing: bool


@router.get("/api/updatable", openapi_extra=describe(UpdatablePage))
async def list_updatable(
    facilities: Given[Facilities],
    registry: Given[Registry],
    client: Updater,
    q: Annotated[str, Query(max_length=200, description="Words of the name or id")] = "",
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Json:
    """The client's own facilities by name, with those that are registered and never reported.

    A coordinator's own are all that it may see. A publisher's are those that it reported first, and
    those that its bounds name by anything but a bare `*`.
    """
    words = q.casefold().split()
    found = [
        each
        for each in _own_facilities(client, facilities, registry)
        if all(word in f"{each.name} {each.id}".casefold() for word in words)
    ]
    return Json(UpdatablePage(found[:limit], len(found)))


@router.get("/api/updatable/{id:path}", openapi_extra=describe(UpdatableFacility))
async def get_updatable(
    id: str,
    facilities: Given[Facilities],
    registry: Given[Registry],
    restrictions: Given[Restrictions],
    holds: Given[Holds],
    committer: Given[Committer],
    client: Updater,
) -> Json:
    """What has been stated of one of the client's own facilities, and when and by whom.

    `stated` has neither restrictions nor the registry's values, and `reported` is what `ambulances`
    would be without restrictions. `revision` is 0 before the first report.
    """
    await actions.catch_up(committer)
    if not _is_own(id, client, facilities, registry):
        raise HTTPException(404, "no such facility among those that you may update")
    status, hold = facilities.by_id.get(id), holds.on(Changes(0), id)
    answer = UpdatableFacility(
        id,
        registry.name_of(id),
        revision=status.revision if status else 0,
        overdue=False,
        stated=Facility(id),
        parts=[],
        service_codes=list(CODES["service"]),
        ambulances=as_reported(None),
        reported=as_reported(status),
        seen=tag_of(status),
        restrictions=(),
        hold=HoldInForce(hold.reason, hold.until) if hold else None,
        longest=restrictions.longest,
        longest_diversion=restrictions.longest_diversion(id),
    )
    if status and not status.marks.retired:
        answer.overdue, answer.stated = status.overdue, status.with_ages()
        answer.parts = parts_of(status)
        answer.ambulances, answer.restrictions = status.ambulances, status.restrictions
    return Json(answer)


_EXAMPLE = {"choice": "advisory", "reason": "CT is down", "for": "90m"}


@router.post(
    "/api/updatable/{id:path}/ambulances",
    openapi_extra=describe(ChoiceOutcome, body=NewChoice.content(_EXAMPLE)),
)
async def choose_for_ambulances(
    id: str,
    request: Request,
    config: Given[Config],
    choices: Given[AmbulanceChoices],
    caveats: Caveats,
    client: Updater,
) -> Json:
    """Says whether ambulances may come, in place of any diversion or closure that stood.

    All choices but `open` take a restriction's `reason`, `by`, and `for` or `until`. With `seen`,
    the answer is 409 if a restriction or a reported closure or advisory has changed since. That
    never holds up a `diversion` or `emergency` that replaces no other.
    """
    new = await actions.read_action(request, NewChoice, config.limits)
    chosen = AmbulanceChoice(new.choice, new.reason, new.by, new.end, new.seen)
    answer = await actions.outcome_of(choices.choose(id, chosen, client))
    return Json(ChoiceOutcome(answer, **caveats()))


@router.get("/board/template", include_in_schema=False)
async def get_template(
    config: Given[Config],
    facilities: Given[Facilities],
    registry: Given[Registry],
    client: Updater,
    id: str | None = None,
) -> Response:
    """A workbook with a row for each service. It has no counts, as old ones would pass for new."""
    own = [each for each in _own_facilities(client, facilities, registry) if id in (None, each.id)]
    rows = []
    for each in own[:_TEMPLATE_FACILITIES]:
        status = facilities.by_id.get(each.id)
        services = status.known.facility.services if status else ()
        codes = dict.fromkeys(ward.code for ward in services if ward.code) or ["burnUnit"]
        sent_id = each.id.removeprefix(client.id_prefix)
        rows += [(sent_id, each.name, _everyday_name(code)) for code in codes]
    workbook = await asyncio.to_thread(writer.write_blank_counts, rows, config.mode)
    headers = {"Content-Disposition": 'attachment; filename="beds.xlsx"'}
    return Response(workbook, media_type=writer.MEDIA_TYPES["xlsx"], headers=headers)


def _everyday_name(code: str) -> str:
    name = NAMES.get(code.lower(), code)
    return name if STANDARD.meant_by(name) == code else code


def _own_facilities(
    client: Principal, facilities: Facilities, registry: Registry
) -> list[UpdatableName]:
    ids = facilities.by_id.keys() | registry.by_id.keys()
    own = (id for id in ids if _is_own(id, client, facilities, registry))
    named = (UpdatableName(id, registry.name_of(id)) for id in own)
    return sorted(named, key=lambda each: (each.name.casefold(), each.id))


def _is_own(id: str, client: Principal, facilities: Facilities, registry: Registry) -> bool:
    """A publisher without bounds may report any new id, but that gives it no right to read."""
    registration = registry.by_id.get(id)
    is_registered = registration is not None and not registration.retired
    if not (is_registered or registry.has_reported(id)):
        return False
    if not (client.covers(id) and id.startswith(client.id_prefix)):
        return False
    if "coordinate" in client.roles:
        return True
    status = facilities.by_id.get(id)
    if status and status.owner == client.name:
        return True
    named = tuple(pattern for pattern in client.facilities or () if pattern.strip("*"))
    return bool(globs(named).match(id))
