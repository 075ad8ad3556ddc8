"""Real brokers under load are killed at seeded random moments, and then the books are balanced.

`scripts/faults` runs this for longer. Each facility's bed count only ever rises, so a count says
which report it came from. Updates meanwhile count other wards, which no report may erase.
"""

import asyncio
import hashlib
import random
import signal
from collections import Counter, defaultdict
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from broker.core.access import token_hash
from broker.formats.common.plausible import PLACES
from broker.store import open_store
from tests.support.harness import bearer
from tests.support.peers import PATIENCE, Peer, until
from tests.support.postgres import Postgres, execute
from tests.support.samples import facility, oru, qsb, qsx, report

IDS = [f"F{number}" for number in range(8)]
CONFIG = """
push = {{ every = "700ms", max_backoff = "100ms", ack_timeout = "3s" }}
[[clients]]
name = "dialled"
roles = ["subscribe"]
networks = ["127.0.0.1"]
application = "DIALLED"
endpoint = "{}"
[[clients]]
name = "rest"
roles = ["publish", "subscribe"]
networks = ["127.0.0.1"]
token_sha256 = "{}"
"""
GONE = (OSError, EOFError)


def beds_of(facility):
    return {service.code: service.beds.available for service in facility.services}


class Load:
    def __init__(self, nodes, endpoint, seed):
        self.nodes, self.endpoint = list(nodes), endpoint
        self.chance = random.Random(seed)
        self.acknowledged = defaultdict(list)  # Each facility's counts.
        self.updated = defaultdict(list)  # The counts of each facility's ward that updates gave.
        self.subscriptions = {}  # Whether each tag should be standing, where that is certain.
        self.seen = defaultdict(dict)  # By subscriber, each facility's latest count.
        self.contents = {}
        self.tally = Counter()
        self.is_publishing = True
        self._start = datetime.now(UTC) - timedelta(hours=2)

    async def again_and_again(self, conversation, *arguments):
        """Holds a conversation with some node that is up, and starts over whenever it breaks."""
        while True:
            node = self.chance.choice(await until(lambda: self.nodes))
            with suppress(*GONE):
                peer = await Peer.connect(node.mllp_port)
                try:
                    return await conversation(peer, *arguments)
                finally:
                    peer.close()
            await asyncio.sleep(0.01)

    async def ask(self, peer, request):
        reply = self.noted(await peer.ask(request))
        if reply["MSA-1"] == "AR":
            self.tally["AR"] += 1
            raise ConnectionAbortedError
        assert reply["MSA-1"] == "AA", reply.lines
        return reply

    def noted(self, message):
        digest = hashlib.sha256(message.raw).digest()
        assert self.contents.setdefault(message.lines[0].split("|")[9], digest) == digest
        return message

    def see(self, subscriber, push):
        for id, count in push.beds.items():
            assert count >= self.seen[subscriber].get(id, 0), f"{subscriber} went back on {id}"
            self.seen[subscriber][id] = count
        self.tally["pushes"] += 1

    def next_count(self):
        """Each report has its own count of beds, which must be one that the broker believes."""
        self.tally["sent"] += 1
        assert self.tally["sent"] <= PLACES.most, "no counts are left; ask for fewer faults"
        if not PLACES.allows(self.tally["sent"]):
            return self.next_count()
        return self.tally["sent"]

    async def publish(self, peer, ids):
        while self.is_publishing:
            count, id = self.next_count(), self.chance.choice(ids)
            updated = (self._start + timedelta(milliseconds=count)).isoformat()
            await self.ask(peer, oru(report(facility(id, count, updated=updated))))
            self.acknowledged[id].append(count)
            self.tally["reports"] += 1

    async def update(self, code):
        async with httpx.AsyncClient(headers=bearer("rest"), trust_env=False) as http:
            while self.is_publishing:
                node = self.chance.choice(await until(lambda: self.nodes))
                id = self.chance.choice(await until(lambda: list(self.acknowledged)))
                count = self.next_count()
                update = {
                    "last_update": (self._start + timedelta(milliseconds=count)).isoformat(),
                    "services": [{"code": code, "beds": {"available": count}}],
                }
                url = f"{node.http_url}/api/facilities/{id}"
                with suppress(httpx.TransportError):
                    response = await http.patch(url, json=update, timeout=PATIENCE)
                    assert response.status_code in (200, 503), response.text
                    if response.status_code == 200:
                        self.updated[id, code].append(count)
                        self.tally["updates"] += 1
                await asyncio.sleep(0.005)

    async def churn(self, peer):
        while self.is_publishing:
            self.tally["tags"] += 1
            tag = f"churn-{self.tally['tags']}"
            await self.ask(peer, qsb(tag, "NO-SUCH-FACILITY|||9999"))
            self.subscriptions[tag] = True
            if self.chance.random() < 0.8:
                del self.subscriptions[tag]
                await self.ask(peer, qsx(tag))
                self.subscriptions[tag] = False

    async def subscribe(self, peer, name, app="EMS", stay=True):
        known = {id: counts[-1] for id, counts in self.acknowledged.items()}
        self.see(name, first := await self.ask(peer, qsb(name, app=app)))
        assert all(first.beds[id] >= count for id, count in known.items())
        while stay:
            self.see(name, self.noted(await peer.receive()))

    async def be_dialled(self, tasks):
        async def serve(peer):
            with suppress(*GONE):
                while True:
                    self.see("dialled", push := self.noted(await peer.receive()))
                    peer.send(push.ack())
            peer.close()

        while True:
            tasks.append(self.group.create_task(serve(await self.endpoint.accept(None))))

    async def run(self, fault, times):
        await self.again_and_again(self.subscribe, "dialled", "DIALLED", False)  # Only this once.
        async with asyncio.TaskGroup() as self.group:
            start = self.group.create_task
            writers = [start(self.again_and_again(self.publish, IDS[n::4])) for n in range(4)]
            writers.append(start(self.again_and_again(self.churn)))
            writers += [start(self.update(code)) for code in ("surgery", "dialysis")]
            readers = [start(self.again_and_again(self.subscribe, name)) for name in "abc"]
            readers.append(start(self.be_dialled(readers)))
            for number in range(times + 1):
                target = self.tally["reports"] + self.chance.randint(1, 80)
                await until(lambda target=target: self.tally["reports"] >= target)
                await asyncio.sleep(self.chance.random() / 50)  # Anywhere within a commit.
                if number < times:
                    await fault(number)
            await until(lambda: self.updated)
            self.is_publishing = False
            await asyncio.gather(*writers)
            await self.again_and_again(self.subscribe, "final", "EMS", False)
            names = ("a", "b", "c", "dialled")
            await until(lambda: all(self.seen[name] == self.seen["final"] for name in names))
            for task in readers:
                task.cancel()

    async def kill(self, node):
        self.nodes.remove(node)
        await node.stop()
        self.nodes.append(await node.start())

    async def reconcile(self, db):
        for node in self.nodes:
            await node.stop()
        store = await open_store(db, "live")
        try:
            for id, counts in self.acknowledged.items():
                history = await store.history(id, None, 10**9)
                assert set(counts) <= {beds_of(past.facility).get("burnUnit") for past in history}
                assert self.seen["final"][id] >= counts[-1]
            changes = await store.changes(0)
            for (id, code), counts in self.updated.items():
                history = await store.history(id, None, 10**9)
                assert set(counts) <= {beds_of(past.facility).get(code) for past in history}
                assert beds_of(changes.facilities[id].facility)[code] >= counts[-1]
            stored = changes.subscriptions.values()
        finally:
            await store.close()
        standing = {subscription.query.tag: not subscription.ended for subscription in stored}
        assert {tag: standing.get(tag) for tag in self.subscriptions} == self.subscriptions
        assert self.subscriptions
        print(f"\n{dict(self.tally)}, {len(self.subscriptions)} subscriptions and cancels checked")


@pytest.fixture
def make_load(request, spawn, endpoint, tmp_path):
    async def make(db, nodes):
        await endpoint.start()
        (config := tmp_path / "broker.toml").write_text(
            CONFIG.format(endpoint.url, token_hash("rest-token"))
        )
        starting = (spawn("serve", "--config", config, "--db", db) for _ in range(nodes))
        return Load(await asyncio.gather(*starting), endpoint, request.config.option.seed)

    return make


async def test_one_broker_loses_nothing_to_sigkill(request, make_load, tmp_path):
    load = await make_load(db := str(tmp_path / "faults.db"), 1)
    await load.run(lambda _: load.kill(load.nodes[0]), request.config.option.kills)
    await load.reconcile(db)


async def test_three_nodes_lose_nothing_to_kills_pauses_and_a_database_crash(request, make_load):
    def holder():
        return execute(db, "SELECT holder FROM leases WHERE name = 'endpoint:dialled'")

    def dialling():
        """The node that delivers to the endpoint, once there is just one."""
        events = [
            [e["action"] for e in n.log[n.started :] if "dialled" in e.get("name", "")]
            for n in load.nodes
        ]
        nodes = [n for n, e in zip(load.nodes, events, strict=True) if e[-1:] == ["lease.taken"]]
        return len(nodes) == 1 and nodes[0]

    async def fault(number):
        if number % 4 == 1:  # Paused until another has taken over, and then it wakes, stale.
            node, before = await until(dialling), holder()
            load.nodes.remove(node)
            node.process.send_signal(signal.SIGSTOP)
            await until(lambda: holder() != before)
            node.process.send_signal(signal.SIGCONT)
            load.nodes.append(node)
        elif number % 4 == 2:
            refused = load.tally["AR"]
            await asyncio.to_thread(server.crash)
            await until(lambda: load.tally["AR"] > refused)
            await asyncio.to_thread(server.start)
        else:
            await load.kill(await until(dialling) if number % 4 else load.chance.choice(load.nodes))

    with Postgres() as server:
        load = await make_load(db := server.new_database(), 3)
        await load.run(fault, request.config.option.kills)
        await load.reconcile(db)
