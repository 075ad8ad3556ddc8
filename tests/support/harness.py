"""Real brokers for tests: inside the test's own loop, or as processes."""

import asyncio
import json
import os
from contextlib import AsyncExitStack, asynccontextmanager, suppress

import httpx

from broker.app.core import open_core
from broker.app.server import Broker
from broker.config.loading import load
from broker.core.access import token_hash
from tests.support.clock import FakeClock
from tests.support.forks import BROKER, launch
from tests.support.peers import PATIENCE, Peer


def client(name, *roles, **settings):
    """A client that is known by its MSH-3 over MLLP, and by the token `<name>-token` over HTTP."""
    known = {"networks": ["127.0.0.1/32"], "token_sha256": token_hash(f"{name}-token")}
    return {"name": name, "roles": list(roles), "application": name, **known, **settings}


def bearer(name):
    return {"Authorization": f"Bearer {name}-token"}


class _Reachable:
    """What a test does with a broker, wherever it runs."""

    verify = False  # No TLS unless a test sets this; loading the system's authorities is slow.

    async def connect(self, source="127.0.0.1", **options):
        peer = await Peer.connect(self.mllp_port, source, **options)
        self._stack.callback(peer.close)
        return peer

    async def http(self, method, path, **options):
        async with httpx.AsyncClient(verify=self.verify, trust_env=False, timeout=PATIENCE) as http:
            return await http.request(method, self.http_url + path, **options)

    async def get(self, path, who=None):
        response = await self.http("GET", path, headers=bearer(who) if who else {})
        assert response.status_code == 200, response.text
        return response.json()


class CoreAlone:
    """The core on its store, with no sockets, feeds or routes."""

    def __init__(self, settings):
        self.settings = {"mllp_port": 0, "http_port": 0, **settings}
        self.clock = FakeClock()
        self._stack = AsyncExitStack()

    async def start(self):
        core = open_core(load(None, self.settings, {}), self.clock)
        self.core = await self._stack.enter_async_context(core)
        return self

    async def stop(self):
        await self._stack.aclose()

    async def restart(self, **settings):
        await self.stop()
        self.settings |= settings
        await self.start()


class Running(CoreAlone, _Reachable):
    """A whole broker, on free ports."""

    async def start(self):
        broker = Broker(load(None, self.settings, {}), self.clock)
        self.broker = await self._stack.enter_async_context(broker)
        self.core, self.mllp_port = self.broker.core, self.broker.mllp_port
        self.mllp_url, self.http_url = self.broker.mllp_url, self.broker.http_url
        return self

    def reload(self, **settings):
        self.settings |= settings
        self.broker.reload(load(None, self.settings, {}))


class Process(_Reachable):
    """`have-broker serve` or `demo`. Its log, as JSON, is in `log`."""

    def __init__(self, *arguments, program=BROKER, **options):
        self.arguments = [*program, *map(str, arguments)]
        self.log = []
        self.mllp_port = self.http_port = 0
        self._options = options
        self._stack = AsyncExitStack()
        self._changed = asyncio.Condition()

    async def start(self, *, same_ports=False):
        mllp, http = (self.mllp_port, self.http_port) if same_ports else (0, 0)
        self.process = await launch(
            *self.arguments,
            *("--mllp-port", str(mllp), "--http-port", str(http)),
            env=os.environ | {"HAVE_BROKER_LOG_FORMAT": "json"},
            stderr=asyncio.subprocess.PIPE,
            **self._options,
        )
        self.started, self._ended = len(self.log), False
        self._reading = asyncio.create_task(self._read_log())
        ready = await self.logged("broker.ready", self.started)
        self.mllp_url, self.http_url = ready["mllp"], ready["http"]
        self.mllp_port, self.http_port = (
            int(ready[k].rpartition(":")[2]) for k in ("mllp", "http")
        )
        return self

    async def logged(self, action, since=0):
        def found():
            return next((line for line in self.log[since:] if line["action"] == action), None)

        async with asyncio.timeout(2 * PATIENCE), self._changed:
            await self._changed.wait_for(lambda: found() or self._ended)
        assert found(), f"the broker ended without logging {action}: {self.log[since:]}"
        return found()

    async def stop(self, *, kill=True):
        with suppress(ProcessLookupError):
            self.process.kill() if kill else self.process.terminate()
        await self._reading
        await self._stack.aclose()
        return await self.process.wait()

    async def _read_log(self):
        while not self._ended:
            line = await self.process.stderr.readline()
            async with self._changed:
                self._ended = not line
                with suppress(ValueError):
                    self.log.append(json.loads(line))
                    line = b""
                if line:
                    self.log.append({"action": "not json", "line": line})
                self._changed.notify_all()


async def run(*arguments, program=BROKER, stdin=b"", **options):
    """Runs a command to its end: exit status, standard output and standard error."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), asyncio.subprocess.PIPE)
    process = await launch(*program, *arguments, **pipes, **options)
    try:
        out, err = await asyncio.wait_for(process.communicate(stdin), 4 * PATIENCE)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
    return process.returncode, out.decode(), err.decode()


@asynccontextmanager
async def ended_afterwards(starting):
    """Gives a process, and kills it when the block ends or has taken too long."""
    process = await starting
    try:
        async with asyncio.timeout(3 * PATIENCE):
            yield process
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
