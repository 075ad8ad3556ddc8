"""Each single bed's state, for whoever sets up or looks after an ADT feed."""

from datetime import datetime

from broker.config.settings import Config
from broker.core.access import Access
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.beds import SingleBeds
from broker.core.facilities.registry import Registry
from broker.model import Value
from broker.rules.beds import BedState, free_at, key_of, status_of
from broker.web.auth.guard import Admin
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api")


class BedRow(Value, frozen=True):
    client: str
    location: str
    facility: str
    service: str
    state: BedState
    since: datetime | None = None
    free_at: datetime | None = None  # When its turnaround ends.


class UnlistedRow(Value, frozen=True):
    client: str
    location: str
    last_seen: datetime


class BedClientRow(Value, frozen=True):
    client: str
    last_message: datetime | None
    refused: list[str]  # Why a facility does not take this client's counts.


class BedOverview(Value, frozen=True):
    beds: list[BedRow]
    unlisted: list[UnlistedRow]
    clients: list[BedClientRow]
    drill: bool = False


@router.get("/beds", openapi_extra=describe(BedOverview))
async def list_beds(
    single_beds: Given[SingleBeds],
    config: Given[Config],
    access: Given[Access],
    registry: Given[Registry],
    committer: Given[Committer],
    clock: Given[Clock],
    admin: Admin,
    client: str | None = None,
    facility: str | None = None,
) -> Json:
    """Every listed bed with its state, and the locations that were sent but are not listed.

    A bed's `state` is a status, `reserved` or `unknown`, and `free_at` is the end of its
    turnaround. `refused` says why a facility does not take a client's counts.
    """
    await committer.refresh()
    overview, now = BedOverview([], [], [], config.mode == "drill"), clock.now()
    resolve = registry.resolver()
    for name, sender in access.principals.items():
        if sender.beds is None or client not in (None, name):
            continue
        states = single_beds.states(name)
        for key, listed in sender.beds.by_key.items():
            id = resolve(sender.id_prefix + listed.facility)
            if not admin.covers(id) or (facility and registry.resolve(facility) != id):
                continue
            bed = states.get(key)
            state, end = status_of(bed, sender.turnaround, now), free_at(bed, sender.turnaround)
            since = bed.since if bed else None
            if end and state == "free":
                since, end = end, None
            overview.beds.append(
                BedRow(name, listed.location, id, listed.service, state, since, end)
            )
        # These belong to no facility, so an admin with bounds sees only its own.
        if admin.facilities is not None and admin.name != name:
            continue
        for location, seen in single_beds.unlisted(name).items():
            if key_of(location) not in sender.beds.by_key:
                overview.unlisted.append(UnlistedRow(name, location, seen))
        row = BedClientRow(name, None, [])
        if feed := single_beds.feed(name):
            refusals = [stated.refusal for stated in feed.stated.values() if stated.refusal]
            row = BedClientRow(name, feed.heard, refusals)
        overview.clients.append(row)
    return Json(overview)
