"""Reports a region to a broker as its hospitals would, through the inbox."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from msgspec.structs import asdict

from broker import logs
from broker.app.core import Core, open_core
from broker.app.server import Broker
from broker.config.settings import Config
from broker.config.units import MLLP_PORT
from broker.core.clock import Clock
from broker.errors import Refusal
from broker.kit.demo import accounts, past, places, senders
from broker.kit.demo.actions import People, SendPatients, TimedAction, scaled
from broker.kit.demo.region import STEP, Region
from broker.model import Facility
from broker.rules.registry import Amendment

_BATCH = 100
_REGIONS_BY_STATE = {"Westmark": "Coast", "Eastmark": "Inland"}


class Player:
    def __init__(self, region: Region, speed: float) -> None:
        self._region, self._speed = region, speed

    def with_policy(self, config: Config) -> Config:
        """Adds the scenario's policy, unless the configuration has policies of its own."""
        policy = self._region.scenario.policy
        if config.policies or not (policy and policy.suspend_for):
            return config
        policy = policy.model_copy(update={"suspend_for": scaled(policy.suspend_for, self._speed)})
        return config.model_copy(update={"policies": (policy,)})

    async def fill(self, config: Config) -> None:
        """Stores the whole region, for a broker that has yet to start."""
        facilities = self._region.facilities
        logs.info("demo.filling", facilities=len(facilities))
        async with open_core(config, Clock()) as core:
            _admit_senders(core)
            with _logging_refusal():
                new = [each for each in registry_entries() if each.id not in core.registry.by_id]
                await core.registry.amend(new, senders.COORDINATOR)
                if not core.facilities.by_id:  # A database that was kept has a past of its own.
                    await past.invent(core, self._region.seed, config.timezone)
            for start in range(0, len(facilities), _BATCH):
                await _report(facilities[start : start + _BATCH], core)

    async def play(self, broker: Broker) -> None:
        core, people = broker.core, People(broker.core, self._speed)
        _admit_senders(core)
        password = ""
        if core.access.is_open:  # Otherwise the operator has said who gets in.
            with _logging_refusal():
                password = await accounts.add_people(core)
        print(_welcome(broker, self._region, password), flush=True)
        while True:
            await asyncio.sleep(STEP / self._speed)
            for facility, story in self._region.step():
                if story:
                    logs.info("demo.event", facility=facility.id, story=story)
                await _report([facility], core)
            for timed in self._region.due_actions():
                await _act(timed, people, core)


def registry_entries() -> Iterator[Amendment]:
    for facility in (*places.HOME, places.NEVER_REPORTED):
        assert facility.name and facility.organization and facility.address
        regions = [_REGIONS_BY_STATE[facility.address.state]]
        if facility.adult_trauma or facility.pediatric_trauma:
            regions.append(places.TRAUMA_NETWORK)
        fields = {
            "name": facility.name.text,
            "kind": facility.kind,
            "position": facility.position,
            "phone": places.phone_number(facility.id),
            "regions": tuple(regions),
        }
        if facility.id == senders.SPREADSHEET_HOSPITAL:
            fields["aliases"] = (senders.PERMIT,)
        yield Amendment(facility.id, fields, asdict(facility.address))


def _admit_senders(core: Core) -> None:
    """They have no token and no address, so no peer can be taken for one of them."""
    core.access.use_demo(senders.CLIENTS.values())


async def _report(facilities: Sequence[Facility], core: Core) -> None:
    ours = [facility for facility in facilities if _belongs_to_demo(facility.id, core)]
    bed_states = core.beds.states(senders.ADT.name)
    for data, sender in senders.inputs_for(ours, bed_states, core.facilities.overdue_after):
        with _logging_refusal():
            receipt = await core.inbox.receive(data, sender)
            if receipt.refused:
                logs.warning("demo.refused", reason=receipt.reason)


async def _act(timed: TimedAction, people: People, core: Core) -> None:
    facility = getattr(timed.action, "facility", "")
    if isinstance(timed.action, SendPatients) or _belongs_to_demo(facility, core):
        logs.info("demo.event", facility=facility, story=timed.story)
        with _logging_refusal():
            await people.do(timed.action)


def _belongs_to_demo(id: str, core: Core) -> bool:
    """A facility that someone else has reported or updated is theirs from then on."""
    if core.registry.is_retired(id):
        return False
    status = core.facilities.by_id.get(id)
    if status is None:
        return True
    return {status.source.sender, *(part.sender for part in status.part_ages())} <= senders.NAMES


@contextmanager
def _logging_refusal() -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        logs.warning("demo.refused", reason=str(refusal))


def _welcome(broker: Broker, region: Region, password: str) -> str:
    board, mllp = (
        url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
        for url in (broker.http_url, broker.mllp_url)
    )
    command = "subscribe" + ("" if mllp == f"mllp://127.0.0.1:{MLLP_PORT}" else f" --broker {mllp}")
    people = ""
    if password:
        listed = "".join(f"  {each.name:18}{each.email}\n" for each in accounts.PEOPLE)
        people = (
            f"\nTo see what one person sees, log in with the password {password} as:\n\n{listed}"
        )
    return f"""
This is a drill: {region.scenario.title} at {len(region.facilities):,} invented facilities.

  See the board     {board}/
  Then subscribe    have-broker {command}
  or, in a clone    ./scripts/run {command}
{people}
Ctrl-C stops it.
"""
