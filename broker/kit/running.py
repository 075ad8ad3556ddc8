"""A broker on a thread and a loop of its own, so that a test can block without stalling it."""

import asyncio
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from broker.app.server import Broker
from broker.config.loading import load
from broker.config.settings import Config
from broker.core.access import Principal
from broker.errors import ApplicationError, BrokerError
from broker.formats import inputs
from broker.formats.json.update import read_update
from broker.inbox import Read
from broker.library import write_have
from broker.model import Report
from broker.rules.reading import Finding

# No client can have this name, so it needs no role and owns no id.
_PRINCIPAL = Principal(name="(fixture)")


class RunningBroker:
    """What the `have_broker` fixture gives a test."""

    def __init__(self, broker: Broker) -> None:
        self.host: str = broker.config.host
        self.mllp_port: int = broker.mllp_port
        self.http_port: int = broker.http_port
        self.mllp_url: str = broker.mllp_url
        self.http_url: str = broker.http_url
        self._inbox = broker.core.inbox
        self._loop = asyncio.get_running_loop()

    def publish(self, report: bytes | Report) -> tuple[Finding, ...]:
        """Returns the warnings, once the report is stored. Any refusal raises BrokerError."""
        if not isinstance(report, bytes | Report):
            raise TypeError(f"expected bytes or a Report, not {type(report).__name__}")
        if isinstance(report, Report):
            report = write_have(report)
        return self._receive(report, inputs.read)

    def update(self, id: str, parts: Mapping[str, Any]) -> tuple[Finding, ...]:
        """States some parts of a facility, as `PATCH /api/facilities/{id}` takes them.

        Returns the warnings, once the update is stored. Any refusal raises BrokerError.
        """
        read = partial(read_update, id=id)
        return self._receive(msgspec.json.encode(dict(parts)), read)

    def _receive(self, data: bytes, read: Read) -> tuple[Finding, ...]:
        if self._loop.is_closed():
            raise BrokerError("this broker stopped when its test ended")
        receiving = self._inbox.receive(data, _PRINCIPAL, read)
        receipt = asyncio.run_coroutine_threadsafe(receiving, self._loop).result()
        if receipt.refused:
            raise ApplicationError(receipt.reason, receipt.refused[0].code)
        return tuple(receipt.warnings)


@contextmanager
def running(folder: Path, settings: Mapping[str, Any]) -> Iterator[RunningBroker]:
    """Serves until the block ends. Environment variables are ignored. Raises ConfigError."""
    defaults = {"db": str(folder / "have-broker.db"), "mllp_port": 0, "http_port": 0}
    config = load(None, {**defaults, **settings}, environ={})
    started: Future[RunningBroker] = Future()
    stop: Future[None] = Future()
    with ThreadPoolExecutor(1, "have-broker") as thread:
        serving = thread.submit(asyncio.run, _serve(config, started, stop))
        try:
            yield started.result()
        finally:
            stop.set_result(None)
            serving.result()


async def _serve(config: Config, started: Future[RunningBroker], stop: Future[None]) -> None:
    try:
        async with Broker(config) as broker:
            started.set_result(RunningBroker(broker))
            await asyncio.wrap_future(stop)
    except Exception as error:
        if started.done():
            raise
        started.set_exception(error)
