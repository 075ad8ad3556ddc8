"""Reports a region to a broker as hospitals would: in HAVE XML, through the inbox."""

import asyncio
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from broker import logs
from broker.app import Broker, open_core
from broker.config.settings import Config, Reporter
from broker.config.units import MLLP_PORT
from broker.core.clock import Clock
from broker.core.facilities.current import Facilities
from broker.errors import Refusal
from broker.formats.have import v2
from broker.inbox import Inbox
from broker.kit.demo.places import SILENT
from broker.kit.demo.region import STEP, Region
from broker.model import Facility, Organization, OrganizationName, Report

# No client can have this name, so the demo owns no id, and anyone may report any of them.
_PARTY = Reporter.model_construct(name="(demo)")
_REPORTER = Organization((OrganizationName("Demo Hospital Network", "DEMO-NETWORK"),))
_BATCH = 100


class Player:
    def __init__(self, region: Region, speed: float) -> None:
        self._region, self._pause = region, STEP / speed

    async def fill(self, config: Config) -> None:
        """Stores the whole region, for a broker that has yet to start."""
        facilities = self._region.facilities
        logs.info("demo.filling", facilities=len(facilities))
        async with open_core(config, Clock()) as core:
            for start in range(0, len(facilities), _BATCH):
                batch = facilities[start : start + _BATCH]
                await _report(batch, core.inbox, core.facilities, config)

    async def play(self, broker: Broker) -> None:
        print(_welcome(broker, self._region), flush=True)
        inbox, held = broker.core.inbox, broker.core.facilities
        while True:
            await asyncio.sleep(self._pause)
            for facility, story in self._region.step():
                if story:
                    logs.info("demo.event", facility=facility.id, story=story)
                try:
                    await _report([facility], inbox, held, broker.config)
                except Refusal as refusal:
                    logs.warning("demo.refused", reason=str(refusal))


def document(facilities: Sequence[Facility], overdue_after: float) -> bytes:
    # In whole seconds, lest someone's own report in the same second seem older.
    now = datetime.now(UTC).replace(microsecond=0)
    long_ago = now - timedelta(seconds=round(overdue_after), hours=7)
    dated = (replace(f, last_update=long_ago if f.id == SILENT else now) for f in facilities)
    return v2.write(Report("en", _REPORTER, facilities=tuple(dated)))


async def _report(
    facilities: Sequence[Facility], inbox: Inbox, held: Facilities, config: Config
) -> None:
    """Leaves out what someone else has reported: it is theirs from then on."""
    latest = held.by_id
    ours = [
        f for f in facilities if f.id not in latest or latest[f.id].source.sender == _PARTY.name
    ]
    if ours:
        receipt = await inbox.receive(document(ours, config.overdue_after), _PARTY)
        if receipt.refused:
            logs.warning("demo.refused", reason=receipt.reason)


def _welcome(broker: Broker, region: Region) -> str:
    board, mllp = (
        url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
        for url in (broker.http_url, broker.mllp_url)
    )
    command = "subscribe" + ("" if mllp == f"mllp://127.0.0.1:{MLLP_PORT}" else f" --broker {mllp}")
    return f"""
This is a drill: {region.scenario.title} at {len(region.facilities):,} invented facilities.

  See the board     {board}/
  Then subscribe    have-broker {command}
  or, in a clone    ./scripts/run {command}

Ctrl-C stops it.
"""
