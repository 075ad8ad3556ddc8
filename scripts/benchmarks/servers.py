"""Starts the servers under test, on loopback, and reads what they cost."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import tomllib
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from benchmarks.clients import show
from broker.core.access import token_hash

# Subscribers named ACKING must acknowledge; the others need not.
_CONFIG = """
log.format = "json"
{settings}
[[clients]]
name = "acking"
roles = ["subscribe"]
networks = ["127.0.0.1"]
application = "ACKING"
ack = "required"
[[clients]]
name = "others"
roles = ["publish", "subscribe", "admin"]
networks = ["127.0.0.1"]
token_sha256 = "{token}"
"""
TOKEN = "benchmark"
DEFAULTS = "push = {}"  # Settings that leave scheduled pushes on, as they are by default.
CHECKOUTS = {"broker": Path(__file__).resolve().parents[2]}  # --beside adds another.
checkout = ContextVar("checkout", default=CHECKOUTS["broker"])  # Where `broker` runs from.
Part = Callable[[], Coroutine[Any, Any, None]]


def for_each_checkout(part: Part) -> Part:
    """For a part in which brokers cannot take turns: it is run whole for each."""

    async def run() -> None:
        for name, folder in CHECKOUTS.items():
            if len(CHECKOUTS) > 1:
                show(f"**{name}**", "")
            checkout.set(folder)
            await part()

    return run


def processor_time(pid: int) -> float:
    """Seconds, on all its threads."""
    total = 0
    for thread in Path(f"/proc/{pid}/task").iterdir():
        with suppress(FileNotFoundError, ProcessLookupError):  # The thread has just ended.
            total += int((thread / "schedstat").read_text().split()[0])
    return total / 1e9


class Server:
    def __init__(self, process: subprocess.Popen[bytes], port: int, http: str = "") -> None:
        self.process, self.port, self.http = process, port, http
        self.started_in = 0.0

    @property
    def cpu(self) -> float:
        return processor_time(self.process.pid)

    async def idle(self) -> None:
        """Waits until it has all but stopped working."""
        while True:
            before = self.cpu
            await asyncio.sleep(0.03)
            if self.cpu - before < 0.002:
                return

    def memory(self, field: str = "VmRSS") -> float:
        """Megabytes: resident now, or with VmHWM at the peak."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6

    @property
    def descriptors(self) -> int:
        return len(list(Path(f"/proc/{self.process.pid}/fd").iterdir()))


@asynccontextmanager
async def broker(settings: str = "", db: str = "") -> AsyncIterator[Server]:
    """As shipped: synced commits, message records, metrics and logs are all on."""
    if "push" not in tomllib.loads(
        settings
    ):  # Most parts would take a scheduled push for a change.
        settings = f'push.every = "off"\n{settings}'
    with tempfile.TemporaryDirectory() as folder:
        config, log = Path(folder, "broker.toml"), Path(folder, "log")
        config.write_text(_CONFIG.format(settings=settings, token=token_hash(TOKEN)))
        command = [sys.executable, "-m", "broker", "serve", "--config", str(config)]
        command += ["--db", db or f"{folder}/broker.db", "--mllp-port", "0", "--http-port", "0"]
        start = time.perf_counter()
        with log.open("wb") as file:
            environment = os.environ | {"PYTHONPATH": str(checkout.get())}
            process = subprocess.Popen(command, stderr=file, cwd=checkout.get(), env=environment)
        try:
            while not (
                ready := [x for x in log.read_text().split("\n")[:-1] if "broker.ready" in x]
            ):
                assert process.poll() is None, log.read_text()
                await asyncio.sleep(0.01)
            urls = json.loads(ready[0])
            server = Server(process, int(urls["mllp"].rpartition(":")[2]), urls["http"])
            server.started_in = time.perf_counter() - start
            yield server
        finally:
            process.terminate()
            await asyncio.to_thread(process.wait)
        assert "traceback" not in log.read_text(), log.read_text()[-3000:]


@asynccontextmanager
async def brokers(settings: str = "") -> AsyncIterator[dict[str, Server]]:
    """One of each checkout, by name, to take turns."""
    async with AsyncExitStack() as stack:
        started = {}
        for name, folder in CHECKOUTS.items():
            token = checkout.set(folder)
            started[name] = await stack.enter_async_context(broker(settings))
            checkout.reset(token)
        yield started


@asynccontextmanager
async def baseline(name: str, *arguments: str) -> AsyncIterator[Server]:
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as listening:
        command = [sys.executable, "-m", "benchmarks.baselines", name, str(listening.fileno())]
        with subprocess.Popen([*command, *arguments], pass_fds=[listening.fileno()]) as process:
            try:
                yield Server(process, listening.getsockname()[1])
            finally:
                process.kill()


@asynccontextmanager
async def mosquitto(program: str) -> AsyncIterator[Server]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with tempfile.NamedTemporaryFile("w") as config:
        config.write(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
        config.write("set_tcp_nodelay true\nlog_dest none\n")
        config.flush()
        with subprocess.Popen([program, "-c", config.name]) as process:
            try:
                while True:
                    with socket.socket() as probe:
                        if probe.connect_ex(("127.0.0.1", port)) == 0:
                            break
                    assert process.poll() is None, "Mosquitto did not start"
                    await asyncio.sleep(0.02)
                yield Server(process, port)
            finally:
                process.kill()
