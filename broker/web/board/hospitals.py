"""What the admin's pages ask for: the hospitals, and who acts for each. These routes may change."""

from datetime import datetime
from ipaddress import ip_address
from typing import Annotated, Literal

from fastapi import HTTPException, Query
from msgspec import Struct

from broker.config.settings import Config, Role, Sees
from broker.core.access import Principal
from broker.core.access.stored import Person
from broker.core.accounts.last_use import LastUse
from broker.core.accounts.senders import FacilitySender, FacilitySenders
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.store import LogFilter, MessageFilter
from broker.core.coordination.events import Events
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.leased_tasks import FeedHealth, LeasedTasks
from broker.rules.events import Event
from broker.rules.registry import Registration
from broker.web.api import actions
from broker.web.api.messages import MessageSummary
from broker.web.api.registry import RegistryEntry, entry_of
from broker.web.api.users import State, state_of
from broker.web.auth.guard import Admin, Manager
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/board", include_in_schema=False)
_LOOKED_AT = 1000  # Of the newest events, and of the newest refusals of unknown senders.


class Hospital(Struct):
    id: str
    name: str
    regions: tuple[str, ...]
    state: Literal["reporting", "refused", "overdue", "never", "retired", "merged"]
    as_of: datetime | None
    merged_into: str


class Hospitals(Struct):
    hospitals: list[Hospital]  # Those that the caller may act for, by name.
    regions: list[str]  # Those that the caller may grant.
    sees: Sees  # The most that it may grant.


class SenderActivity(Struct):
    name: str
    kind: Literal["person", "system", "feed"]
    is_own: bool
    person: str = ""  # A person's name.
    id: str = ""  # A person's id.
    state: State = "active"
    roles: tuple[Role, ...] = ()
    last_used: datetime | None = None
    last_message: MessageSummary | None = None
    last_event: Event | None = None  # A diversion or a confirmation is no message.
    last_refusal: MessageSummary | None = None
    feed: FeedHealth | None = None


class HospitalActivity(Struct):
    hospital: Hospital
    entry: RegistryEntry
    senders: list[SenderActivity]


@router.get("/hospitals", openapi_extra=describe(Hospitals))
async def list_hospitals(
    registry: Given[Registry],
    facilities: Given[Facilities],
    committer: Given[Committer],
    caller: Manager,
) -> Json:
    await actions.catch_up(committer)
    found = [_hospital(id, registry, facilities) for id in filter(caller.covers, registry.ids())]
    found.sort(key=lambda each: (each.name.casefold(), each.id))
    if caller.facilities is not None:
        return Json(Hospitals(found, sorted(caller.bounds.regions), caller.bounds.sees))
    return Json(Hospitals(found, sorted({name for x in found for name in x.regions}), "all"))


@router.get("/hospital", openapi_extra=describe(HospitalActivity))
async def get_hospital(
    config: Given[Config],
    registry: Given[Registry],
    facilities: Given[Facilities],
    senders: Given[FacilitySenders],
    record: Given[MessageRecord],
    events: Given[Events],
    last_use: Given[LastUse],
    tasks: Given[LeasedTasks],
    committer: Given[Committer],
    clock: Given[Clock],
    admin: Admin,
    id: Annotated[str, Query(max_length=1000)],
) -> Json:
    """Each of its people and systems, with what it last sent and its last refusal."""
    await actions.catch_up(committer)
    if not (admin.covers(id) and (id in registry.by_id or id in facilities.by_id)):
        raise HTTPException(404, "there is no such hospital")
    found = senders.of(id, admin)
    by_name = {each.name: _activity(each, last_use, tasks, clock.now()) for each in found}
    for number, message in await record.latest(list(by_name)):
        if message.outcome == "refused":
            by_name[message.client].last_refusal = MessageSummary.of(number, message)
        else:
            by_name[message.client].last_message = MessageSummary.of(number, message)
    newest = await events.find(LogFilter(id, limit=_LOOKED_AT), lambda _: True)
    for _, event in newest.events:
        if event.who in by_name and by_name[event.who].last_event is None:
            by_name[event.who].last_event = event
    await _add_refusals_of_strangers(found, by_name, record, admin)
    entry = entry_of(registry.by_id.get(id) or Registration(id), registry, config)
    hospital = _hospital(id, registry, facilities)
    return Json(HospitalActivity(hospital, entry, list(by_name.values())))


def _hospital(id: str, registry: Registry, facilities: Facilities) -> Hospital:
    entry, status = registry.by_id.get(id) or Registration(id), facilities.by_id.get(id)
    hospital = Hospital(id, registry.name_of(id), entry.regions, "never", None, "")
    if entry.merged and registry.resolve(id) != id:
        hospital.state, hospital.merged_into = "merged", registry.resolve(id)
    elif registry.is_retired(id):
        hospital.state = "retired"
    elif status and registry.has_reported(id):
        hospital.state, hospital.as_of = "reporting", status.as_of
        if status.overdue:
            hospital.state = "overdue"
        elif status.marks.refused:
            hospital.state = "refused"
    return hospital


def _activity(
    sender: FacilitySender, last_use: LastUse, tasks: LeasedTasks, now: datetime
) -> SenderActivity:
    activity, account = SenderActivity(sender.name, sender.kind, sender.is_own), sender.account
    if account:
        activity.last_used = last_use.of(sender.name, account.created)
    if isinstance(account, Person):
        activity.person, activity.id, activity.roles = account.name, account.id, account.roles
        activity.state = state_of(account, now)
    elif sender.client:
        activity.roles = tuple(sorted(sender.client.roles))
    else:
        activity.feed = tasks.health.get(sender.name)
    return activity


async def _add_refusals_of_strangers(
    senders: list[FacilitySender],
    by_name: dict[str, SenderActivity],
    record: MessageRecord,
    admin: Principal,
) -> None:
    """A system with an old token or a wrong MSH-3 is not recognised, so we go by its address."""
    if not admin.is_full_admin:
        return  # It may be another hospital's message.
    unknown = await record.find(MessageFilter(outcome="refused", client="", limit=_LOOKED_AT))
    for sender in senders:
        activity = by_name[sender.name]
        known = [each.id for each in (activity.last_message, activity.last_refusal) if each]
        for number, message in unknown:
            if number < max(known, default=0):
                break
            # A person's mistyped address is no refusal of a system.
            is_of_person = message.type.startswith("POST /board/")
            if not is_of_person and _is_its_address(message.peer, sender, activity):
                activity.last_refusal = MessageSummary.of(number, message)
                break


def _is_its_address(peer: str, sender: FacilitySender, activity: SenderActivity) -> bool:
    if sender.client is None:
        return False
    if activity.last_message and _host(activity.last_message.peer) == _host(peer):
        return True
    try:
        return any(ip_address(_host(peer)) in network for network in sender.client.networks)
    except ValueError:
        return False


def _host(peer: str) -> str:
    return peer.rpartition(":")[0].strip("[]")
