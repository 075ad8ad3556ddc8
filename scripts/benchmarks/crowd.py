"""Builds and drives crowd.c. Subscribers in Python would be slower than the servers under test."""

import asyncio
import shutil
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks import samples, servers
from benchmarks.clients import Client


class Round(NamedTuple):
    last_push: float  # Seconds from sending the change.
    answer: float
    other_messages: float  # How many heartbeats, scheduled pushes and repeats came meanwhile.


class Crowd:
    def __init__(self, process: subprocess.Popen[bytes], change: Callable[[int], bytes]) -> None:
        assert process.stdin
        assert process.stdout
        self._process, self._input, self._output = process, process.stdin, process.stdout
        self._change, self._mark = change, 100

    @property
    def cpu(self) -> float:
        return servers.processor_time(self._process.pid)

    async def line(self) -> bytes:
        line = await asyncio.to_thread(self._output.readline)
        assert line, "the crowd failed, and has printed why"
        return line

    async def once(self) -> Round:
        self._mark += 1
        change = self._change(self._mark)
        self._input.write(b"%d %b\n%b" % (len(change), samples.marked(self._mark), change))
        self._input.flush()
        return Round(*map(float, (await self.line()).split()))


@asynccontextmanager
async def gathered(
    protocol: str,
    port: int,
    size: int,
    change: Callable[[int], bytes],
    filters: str = "WATCHED",
    publish_at: int = 0,
    application: str = "EMS",
) -> AsyncIterator[Crowd]:
    """`change` gives what to publish so that the push has a given mark."""
    if not shutil.which("cc"):
        sys.exit("This part needs a C compiler, as cc, to build its load generator.")
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "crowd")
        subprocess.run(["cc", "-O2", "-o", program, Path(__file__).with_suffix(".c")], check=True)
        command = [str(each) for each in (program, protocol, port, publish_at or port, size)]
        command += [application, filters]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe) as process:
            try:
                crowd = Crowd(process, change)
                await crowd.line()
                yield crowd
            finally:
                process.kill()


@asynccontextmanager
async def at_broker(
    port: int,
    size: int,
    facility: str = "WATCHED",
    publish_at: int = 0,
    *,
    application: str = "EMS",
    option: str = "",
) -> AsyncIterator[Crowd]:
    """The broker waits for the ACKs only of the application ACKING. `option` is QPD-8."""

    def change(mark: int) -> bytes:
        return samples.change(facility, mark)

    publisher = await Client.connect(port)
    await publisher.accepted(change(100))
    publisher.transport.close()
    filters = f"{facility}|||||{option}".rstrip("|")
    async with gathered("mllp", port, size, change, filters, publish_at, application) as crowd:
        yield crowd
