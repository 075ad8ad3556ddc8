"""Plays the coordinator and the nurses, through the same parts of the core as their pages."""

import asyncio
import json
from functools import partial

from broker.app.core import Core
from broker.core.coordination.restrictions import RequestedEnd, RestrictionRequest
from broker.core.coordination.status_requests import RequestDraft
from broker.formats.json.update import read_update
from broker.kit.demo import deeds
from broker.kit.demo.senders import COORDINATOR, NURSE
from broker.rules.restrictions import ED
from broker.rules.scope import Scope
from broker.rules.status_requests import TRIAGE

_SHORTEST = 2.0  # Seconds. The broker keeps these times in whole seconds.


class People:
    def __init__(self, core: Core, speed: float) -> None:
        self._core, self._speed = core, speed
        self._request_id = ""

    async def do(self, deed: deeds.Deed) -> None:
        """Raises Refusal, as when a visitor has closed the request first."""
        requests = self._core.status_requests
        match deed:
            case deeds.Ask(title, region, due):
                scope = Scope(regions=frozenset([region]))
                question = RequestDraft(title, (TRIAGE,), self._seconds(due), scope)
                self._request_id = (await requests.open(question, COORDINATOR)).id
            case deeds.Acknowledge(facility):
                await requests.acknowledge(self._request_id, facility, NURSE)
            case deeds.GiveCounts():
                await self._give_counts(deed)
            case deeds.SendPatients(facility, so_far):
                await requests.record_sent(self._request_id, facility, so_far, COORDINATOR)
            case deeds.Divert(facility, reason, lasts):
                wanted = RestrictionRequest(
                    ED, "closed", reason, "Charge nurse", RequestedEnd(self._seconds(lasts))
                )
                await self._core.restrictions.start(facility, wanted, NURSE)
            case deeds.StandDown():
                await self._wait_until_due()
                await requests.close(self._request_id, COORDINATOR)

    async def _give_counts(self, deed: deeds.GiveCounts) -> None:
        triage = [{"code": code, "count": count} for code, count in deed.triage.items()]
        update = json.dumps({"emergency_department": {"triage": triage}}).encode()
        sender = NURSE
        if deed.by_phone:
            sender = COORDINATOR
        await self._core.inbox.receive(update, sender, partial(read_update, id=deed.facility))

    async def _wait_until_due(self) -> None:
        """At a high speed the story would otherwise end before anyone could be late."""
        while request := self._core.status_requests.by_id.get(self._request_id):
            if request.is_past_due or request.closed:
                return
            await asyncio.sleep(0.2)

    def _seconds(self, at_speed_one: float) -> float:
        return max(round(at_speed_one / self._speed), _SHORTEST)
