"""Runs a broker as a process: its event loop, its signals and its limits."""

import asyncio
import gc
import json
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from broker import logs
from broker.app.server import Broker
from broker.config.settings import Config
from broker.errors import ConfigError

_PREPARED = 0  # Goes into the queue of signals, none of which has this number.
# Seconds. All that was acknowledged is on disk, so ending the process early loses none of it.
_TIME_TO_STOP, _TIME_FOR_THREADS = 30.0, 2.0
_Alongside = Callable[[Broker], Coroutine[Any, Any, None]]
_Before = Callable[[Config], Coroutine[Any, Any, None]]


def run(
    load: Callable[[], Config],
    alongside: _Alongside | None = None,
    before: _Before | None = None,
    address_file: Path | None = None,
) -> None:
    """Serves until SIGTERM or SIGINT. SIGHUP calls `load` again.

    `before` ends before anything listens, so what it stores is in the very first answer.
    """
    config = load()
    logs.configure(config.log.format, config.log.level)
    _prepare_process()
    try:
        from uvloop import new_event_loop
    except ImportError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    if address_file:
        _remove_addresses(address_file)  # What a killed broker left must not pass for this one's.
    with asyncio.Runner(loop_factory=new_event_loop) as runner, suppress(KeyboardInterrupt):
        runner.run(_serve(config, load, alongside, before, address_file))


async def _serve(
    config: Config,
    load: Callable[[], Config],
    alongside: _Alongside | None,
    before: _Before | None,
    address_file: Path | None,
) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    if before:
        preparing = asyncio.create_task(before(config))
        preparing.add_done_callback(lambda _: signals.put_nowait(_PREPARED))
        while (received := await signals.get()) == signal.SIGHUP:
            pass  # There is nothing to reload yet.
        if received != _PREPARED:
            return  # The runner cancels `before`, and waits for it.
        await preparing
    async with (
        Broker(config) as broker,
        _announced(broker, address_file),
        asyncio.TaskGroup() as tasks,
    ):
        gc.freeze()  # Start-up's objects live on, so garbage collection can skip them.
        companion = None
        if alongside:
            companion = tasks.create_task(alongside(broker))
        while await signals.get() == signal.SIGHUP:
            try:
                broker.reload(load())
            except ConfigError as error:
                logs.warning("broker.reload_refused", reason=str(error))
            except Exception:
                logs.bug("reload.bug")
        _exit_after(_TIME_TO_STOP, 1)
        if companion:
            companion.cancel()
    _exit_after(_TIME_FOR_THREADS, 0)


@asynccontextmanager
async def _announced(broker: Broker, file: Path | None) -> AsyncIterator[None]:
    """The file is there only while the broker serves, and is never seen half written."""
    if file is None:
        yield
        return
    draft = file.with_name(f"{file.name}.tmp")
    try:
        draft.write_text(json.dumps({"mllp": broker.mllp_url, "http": broker.http_url}) + "\n")
        draft.replace(file)
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {error.strerror}") from None
    try:
        yield
    finally:
        _remove_addresses(file)


def _remove_addresses(file: Path) -> None:
    """Refuses any other file, as a slip of the flag could name the database."""
    try:
        if file.is_file():
            with file.open("rb") as opened:
                is_ours = opened.read(8) in (b"", b'{"mllp":')
            if is_ours:
                file.unlink()
        if file.exists():
            raise ConfigError(f"--address-file: {file} holds something else; name a new file")
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {error.strerror}") from None


def _exit_after(seconds: float, status: int) -> None:
    """Python waits for every thread, and one may be reading a huge report or a stalled server."""
    timer = threading.Timer(seconds, os._exit, [status])
    timer.daemon = True
    timer.start()


def _prepare_process() -> None:
    # By default a thread that reads a big report keeps the loop waiting 5 ms at every turn.
    sys.setswitchinterval(0.0003)
    # Pushes make many short-lived objects and few cycles, and a full collection stalls them all.
    gc.set_threshold(20_000, 20, 10)
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
