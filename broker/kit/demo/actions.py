"""What people do in a scenario, as opposed to what the hospitals' systems report."""

import asyncio
import json
from functools import partial
from typing import NamedTuple

from broker.app.core import Core
from broker.core.coordination.restrictions import RequestedEnd, RestrictionRequest
from broker.core.coordination.status_requests import RequestDraft
from broker.formats.json.update import read_update
from broker.kit.demo.senders import COORDINATOR, NURSE
from broker.rules.restrictions import ED
from broker.rules.scope import Scope
from broker.rules.status_requests import TRIAGE

_SHORTEST = 2.0  # Seconds. The broker keeps these times in whole seconds.


class OpenRequest(NamedTuple):
    """The coordinator asks a region's hospitals how many patients they can take."""

    title: str
    region: str
    due: float  # Seconds, at speed 1.


class Acknowledge(NamedTuple):
    facility: str


class GiveCounts(NamedTuple):
    facility: str
    triage: dict[str, int]
    by_phone: bool = False  # The coordinator then enters them.


class SendPatients(NamedTuple):
    facility: str
    so_far: dict[str, int]


class Divert(NamedTuple):
    facility: str
    reason: str
    lasts: float  # Seconds, at speed 1.


class CloseRequest(NamedTuple):
    """The coordinator closes the request."""


Action = OpenRequest | Acknowledge | GiveCounts | SendPatients | Divert | CloseRequest


class TimedAction(NamedTuple):
    second: int
    story: str
    action: Action


class People:
    """Plays the coordinator and the nurses, through the same core services as their pages."""

    def __init__(self, core: Core, speed: float) -> None:
        self._core, self._speed = core, speed
        self._request_id = ""

    async def do(self, action: Action) -> None:
        """Raises Refusal, as when a visitor has closed the request first."""
        requests = self._core.status_requests
        match action:
            case OpenRequest(title, region, due):
                scope = Scope(regions=frozenset([region]))
                draft = RequestDraft(title, (TRIAGE,), scaled(due, self._speed), scope)
                self._request_id = (await requests.open(draft, COORDINATOR)).id
            case Acknowledge(facility):
                await requests.acknowledge(self._request_id, facility, NURSE)
            case GiveCounts():
                await self._give_counts(action)
            case SendPatients(facility, so_far):
                await requests.record_sent(self._request_id, facility, so_far, COORDINATOR)
            case Divert(facility, reason, lasts):
                wanted = RestrictionRequest(
                    ED, "closed", reason, "Charge nurse", RequestedEnd(scaled(lasts, self._speed))
                )
                await self._core.restrictions.start(facility, wanted, NURSE)
            case CloseRequest():
                await self._wait_until_due()
                await requests.close(self._request_id, COORDINATOR)

    async def _give_counts(self, action: GiveCounts) -> None:
        triage = [{"code": code, "count": count} for code, count in action.triage.items()]
        update = json.dumps({"emergency_department": {"triage": triage}}).encode()
        sender = COORDINATOR if action.by_phone else NURSE
        await self._core.inbox.receive(update, sender, partial(read_update, id=action.facility))

    async def _wait_until_due(self) -> None:
        """At a high speed the story would otherwise end before anyone could be late."""
        while request := self._core.status_requests.by_id.get(self._request_id):
            if request.is_past_due or request.closed:
                return
            await asyncio.sleep(0.2)


def scaled(at_speed_one: float, speed: float) -> float:
    return max(round(at_speed_one / speed), _SHORTEST)
