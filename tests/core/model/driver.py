"""The broker's core on a real SQLite file, with no sockets. Nothing in it moves by itself."""

import asyncio
import json
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import UTC
from functools import partial
from itertools import count

from broker.app.core import open_core
from broker.config.loading import load
from broker.core.clock import Clock
from broker.core.commit.store import EpisodeFilter, LogFilter
from broker.core.coordination.holds import HoldRequest
from broker.core.coordination.restrictions import RequestedEnd, RestrictionRequest
from broker.core.facilities.search import Search
from broker.errors import Refusal
from broker.formats.fhir.groups.writer import current_groups
from broker.formats.fhir.measures.writer import latest_report
from broker.formats.fhir.resources import encode
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.z08.queries import read_query
from broker.formats.json import update as json_update
from broker.rules.registry import Amendment
from broker.rules.scope import Scope
from broker.store.restoring import restore
from broker.store.session import Session
from broker.store.sqlite.store import backup
from broker.web.api import export, facilities
from broker.web.api.searching import SearchRunner
from tests.core.model import messages
from tests.core.model.said import (
    ALIAS,
    BEDS,
    ID,
    NAME,
    OVERDUE_AFTER,
    REGION,
    ROUTES,
    START,
    TURNAROUND,
    BedMessage,
    Confirmation,
    Hold,
    Registration,
    Restriction,
)
from tests.support.harness import client
from tests.support.samples import qsb

_STATES = ("open", "advisory", "closed", "unknown")


class StillClock(Clock):
    minutes = 0

    def time(self):
        return START.timestamp() + self.monotonic()

    def monotonic(self):
        return self.minutes * 60.0


class Turns(list):
    """Stands in for the scheduler, so that timed work runs only when the driver says so."""

    def every(self, _, work):
        self.append(work)

    def on_jump(self, _):
        pass

    async def check_clock(self):
        pass


class Subscriber:
    """A transport that keeps the last push, as a dispatcher's screen does."""

    confirms, writable, last = False, True, ""

    def send(self, _, message):
        if message.facilities or b"\rZSB|F" in message.head:  # FULL and FAILING replace all.
            self.last = message.body.decode()


class PlantedBugError(Exception):
    pass


class Driver:
    def __init__(self, folder, has_turnaround, clock=None, name="store"):
        self.folder, self.has_turnaround = folder, has_turnaround
        self.clock, self.db = clock or StillClock(), folder / f"{name}.db"
        self._stack, self._copies, self._has_bug = AsyncExitStack(), count(), False
        bed_list = folder / "beds.csv"
        rows = (f"{bed},{ID},{service}\n" for bed, service in BEDS.items())
        bed_list.write_text("location,facility,service\n" + "".join(rows))
        turnaround = {"turnaround": f"{TURNAROUND}m"} if has_turnaround else {}
        clients = [
            *(client(name, "publish", facilities=[ID]) for name in ("HIS", "SHEET", "NURSE")),
            client("FEED", "publish", facilities=[ID], updates=True),
            client("ADT", "publish", facilities=[ID], beds=str(bed_list), **turnaround),
            client("DUTY", "coordinate"),
            client("EMS", "subscribe", "admin"),
        ]
        settings = {"db": str(self.db), "clients": clients, "overdue_after": f"{OVERDUE_AFTER}m"}
        self.config = load(None, settings, {})

    async def start(self):
        self.core = core = await self._stack.enter_async_context(open_core(self.config, self.clock))
        await core.scheduler.stop()
        self._turns, self._clients = Turns(), core.access.principals
        core.beds.schedule(self._turns, core.leases)
        core.ageing.schedule(self._turns, core.leases)
        core.committer.after_each_decision(self._hook)
        self._searches = SearchRunner(core.facilities, self.clock)
        self._subscriber = await self._subscribe(qsb())
        self._dispatch = await self._subscribe(qsb("CAD", "|||||DISPATCH"))

    async def _subscribe(self, request):
        core, transport = self.core, Subscriber()
        channel = core.subscriptions.new_channel()
        channel.connect(transport)
        self._stack.callback(channel.close)
        query = read_query(er7.parse(request), UTC)
        subscriber = await core.subscription_requests.subscribe(query, self._clients["EMS"])
        channel.reply(subscriber)
        core.subscriptions.route(subscriber, channel)
        return transport

    async def stop(self):
        await self._stack.aclose()

    async def settle(self):
        """Does all the timed work that is due."""
        await self.core.committer.check_store()
        for turn in self._turns:
            await turn()

    # Inputs.

    async def send(self, said, is_garbled=False):
        """Gives why it was refused, or "" if it was taken."""
        try:
            outcome = await self._submit(said, is_garbled)
        except (Refusal, PlantedBugError) as error:
            return repr(error)
        return outcome.reason if getattr(outcome, "refused", None) else ""

    async def send_together(self, inputs):
        """All of them are waiting before the committer wakes, so they share one commit."""
        return list(await asyncio.gather(*map(self.send, inputs)))

    def _submit(self, said, is_garbled):
        core, clients = self.core, self._clients
        match said:
            case Confirmation():
                return core.confirmations.confirm(ID, clients["NURSE"], said.parts)
            case Restriction():
                end = RequestedEnd(said.minutes and said.minutes * 60)
                wanted = RestrictionRequest(said.what, said.level, "Full", "", end)
                return core.restrictions.start(ID, wanted, clients["NURSE"])
            case Hold():
                scope = ("", [ID]) if said.is_named else (REGION, [])
                wanted = HoldRequest(*scope, "Surge", said.minutes * 60)
                return core.holds.start(wanted, clients["DUTY"])
            case Registration():
                fields = {"name": NAME, "aliases": (ALIAS,), "phone": said.phone, "retired": False}
                fields["regions"] = (REGION,)
                return core.registry.amend([Amendment(ID, fields, {})], clients["EMS"])
            case BedMessage():
                return core.inbox.receive(messages.written(said, is_garbled), clients["ADT"])
        receive = partial(core.inbox.receive, messages.written(said, is_garbled))
        if ROUTES[said.sender] == "patch":
            return receive(clients[said.sender], lambda *a: json_update.read_update(*a, said.id))
        return receive(clients[said.sender])

    async def end_restrictions(self):
        for each in list(self.core.restrictions.by_id.values()):
            if not each.ended:
                await self.core.restrictions.end(ID, each.id, self._clients["DUTY"])

    def reload(self):
        """As SIGHUP does. Like a start, it has every bed list counted again."""
        self.core.reload(self.config)

    async def retire(self):
        await self.core.registry.retire(ID, self._clients["EMS"])

    # Mishaps.

    @asynccontextmanager
    async def store_failing(self):
        writer = self.core.store.writer
        await writer.run(Session.execute, "PRAGMA query_only = ON")
        yield
        await writer.run(Session.execute, "PRAGMA query_only = OFF")

    @asynccontextmanager
    async def hook_failing(self):
        """The last hook of each decision raises, after all the others have added to the batch."""
        self._has_bug = True
        yield
        self._has_bug = False

    def _hook(self, _):
        if self._has_bug:
            raise PlantedBugError

    def back_up(self):
        copy = self.folder / f"copy-{next(self._copies)}.db"
        backup(self.db, copy)
        return copy

    async def restart(self, from_backup=None):
        await self.stop()
        if from_backup:
            # As after a lost disk, there is no replaced database to carry anything over from.
            await restore(from_backup, str(self.db), self.config.overdue_after, "")
        await self.start()

    @asynccontextmanager
    async def twin(self):
        """A second broker that starts from what this one has stored."""
        twin = Driver(self.folder, self.has_turnaround, self.clock, self.back_up().stem)
        try:
            await twin.start()
            await twin.settle()
            yield twin
        finally:
            await twin.stop()

    # Outputs.

    async def outputs(self):
        """Each as its reader gets it. `json` is None while the facility is in no list."""
        core, caveats, everything = self.core, dict, Scope()
        statuses = export.current_statuses(core.facilities, core.committer, everything)
        totals = await facilities.get_totals(caveats, self._searches, Search(everything))
        have = await export.get_have(
            core.facilities, core.committer, self.config, core.identity, self.clock, everything
        )
        groups = [group for each in statuses for group in current_groups(each, drill=False)]
        reports = [latest_report(each, drill=False) for each in statuses]
        return {
            "ids": [status.id for status in statuses],
            "json": await self._detail() if statuses else None,
            "totals": json.loads(totals.body)["total"],
            "have": have.body,
            "groups": [json.loads(encode(each)) for each in groups],
            "measure_reports": [json.loads(encode(each)) for each in reports],
            "rtb": await self._last_push(),
            "dispatch": self._dispatch.last,
            "episodes": await core.store.episodes(EpisodeFilter([ID], _STATES, limit=3)),
        }

    async def events(self):
        """Oldest first, and without the ids of restrictions, which are random."""
        found, _ = await self.core.events.find(LogFilter(after=0, limit=10_000), lambda _: True)
        return [(each.kind, each.action, each.who, each.text) for _, each in found]

    async def _detail(self):
        core, reader = self.core, self._clients["EMS"]
        given = (core.facilities, core.registry, dict, self._searches, reader)
        return json.loads((await facilities.get_facility(ID, *given)).body)

    async def _last_push(self):
        await self.core.subscriptions.heartbeats.report_store()
        for _ in range(5):  # A push follows its commit within a few turns of the loop.
            await asyncio.sleep(0)
        return self._subscriber.last
