"""Wires the parts together, and runs them as a process."""

import asyncio
import gc
import signal
import ssl
import sys
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Self

from lxml import etree

from broker import feeds, logs, network
from broker.config.settings import Config
from broker.config.units import host_and_port
from broker.core.hub import Hub
from broker.errors import ConfigError, Unavailable
from broker.mllp.dialler import Diallers
from broker.mllp.listener import Listener
from broker.network.room import Descriptors
from broker.store import open_store
from broker.web.server import HttpServer

_RELOADABLE = ("clients", "tls")


class Broker:
    """`async with Broker(config) as broker:` serves until the block ends."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._stack = AsyncExitStack()
        self._descriptors = Descriptors()

    @property
    def mllp_url(self) -> str:
        return self._url("mllp", self.mllp_port)

    @property
    def http_url(self) -> str:
        return self._url("http", self.http_port)

    async def __aenter__(self) -> Self:
        config = self.config
        tls, endpoint_tls = _server_tls(config), _endpoint_tls(config)
        schema = _schema(config.xml_schema) if config.xml_schema else None
        async with AsyncExitStack() as stack:
            mllp = stack.enter_context(network.listen(config.host, config.mllp_port, "MLLP"))
            http = stack.enter_context(network.listen(config.host, config.http_port, "HTTP"))
            self.mllp_port: int = mllp.getsockname()[1]
            self.http_port: int = http.getsockname()[1]
            store = await open_store(config.db, config.mode)
            stack.push_async_callback(store.close)
            self.hub = Hub(config, store, schema)
            stack.push_async_callback(self.hub.stop)
            try:
                await self.hub.start()
            except Unavailable as error:
                raise ConfigError(f"cannot start on {store.name}: {error}") from None
            self._diallers = Diallers(self.hub)
            self._diallers.configure(config, endpoint_tls)
            feeds.start(self.hub)
            self._descriptors.measure(_outbound_connections(config))
            self._http = HttpServer(self.hub, http, tls, self._descriptors)
            stack.push_async_callback(self._http.stop)
            self.listener = Listener(self.hub, mllp, tls, self._descriptors)
            stack.push_async_callback(self.listener.stop)
            self._stack = stack.pop_all()
        logs.info(
            "broker.ready", mode=config.mode, mllp=self.mllp_url, http=self.http_url, db=store.name
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()
        logs.info("broker.stopped")

    def reload(self, fresh: Config) -> None:
        """Takes the new clients and certificates. On ConfigError nothing has changed."""
        old = self.config
        config = old.model_copy(update={key: getattr(fresh, key) for key in _RELOADABLE})
        if (old.tls is None) != (config.tls is None):
            raise ConfigError("turning TLS on or off needs a restart")
        if not config.clients and (old.host, old.allow_anonymous) != (
            fresh.host,
            fresh.allow_anonymous,
        ):
            raise ConfigError("opening the broker to everyone needs a restart")
        tls, endpoint_tls = _server_tls(config), _endpoint_tls(config)
        self.config = config
        self.listener.use_tls(tls)
        self._http.use_tls(tls)
        self._descriptors.measure(_outbound_connections(config))
        self.hub.reconfigure(config)
        self._diallers.configure(config, endpoint_tls)
        for session in list(self.listener.sessions):
            session.recognise()
        waiting = [
            key for key in Config.model_fields if getattr(fresh, key) != getattr(config, key)
        ]
        logs.info("broker.reloaded", clients=len(config.clients), needs_restart=",".join(waiting))

    def _url(self, scheme: str, port: int) -> str:
        return f"{scheme}{'s' if self.config.tls else ''}://{host_and_port(self.config.host, port)}"


def _outbound_connections(config: Config) -> int:
    endpoints = sum(1 for client in config.clients if client.endpoint)
    return endpoints + len(config.feeds) + len(config.collectors)


def _schema(path: Path) -> etree.XMLSchema:
    try:
        return etree.XMLSchema(etree.parse(path, etree.XMLParser(no_network=True)))
    except (OSError, etree.LxmlError) as error:
        raise ConfigError(f"setting schema: cannot use {path}: {error}") from None


def _server_tls(config: Config) -> ssl.SSLContext | None:
    if (tls := config.tls) is None:
        return None
    return network.server_tls(tls.cert, tls.key, tls.client_ca, tls.require_client_cert)


def _endpoint_tls(config: Config) -> dict[str, ssl.SSLContext]:
    own = (config.tls.cert, config.tls.key) if config.tls else (None, None)
    secure = (client for client in config.clients if client.endpoint and client.endpoint.tls)
    return {client.name: network.client_tls(client.endpoint_ca, *own) for client in secure}


def run(
    load: Callable[[], Config],
    alongside: Callable[[Broker], Coroutine[Any, Any, None]] | None = None,
    before: Callable[[Config], Coroutine[Any, Any, None]] | None = None,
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
    with asyncio.Runner(loop_factory=new_event_loop) as runner, suppress(KeyboardInterrupt):
        runner.run(_serve(config, load, alongside, before))


async def _serve(
    config: Config,
    load: Callable[[], Config],
    alongside: Callable[[Broker], Coroutine[Any, Any, None]] | None,
    before: Callable[[Config], Coroutine[Any, Any, None]] | None,
) -> None:
    signals: asyncio.Queue[int] = asyncio.Queue()
    if sys.platform != "win32":
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, signals.put_nowait, number)
    if before:
        preparing = asyncio.create_task(before(config))
        preparing.add_done_callback(lambda _: signals.put_nowait(0))
        while (received := await signals.get()) and received == signal.SIGHUP:
            pass
        if received:
            return  # The runner cancels `before`, and waits for it.
        await preparing
    async with Broker(config) as broker, asyncio.TaskGroup() as tasks:
        gc.freeze()  # What start-up made stays, so the collector need not walk it again.
        companion = tasks.create_task(alongside(broker)) if alongside else None
        while await signals.get() == signal.SIGHUP:
            try:
                broker.reload(load())
            except ConfigError as error:
                logs.warning("broker.reload_refused", reason=str(error))
            except Exception:
                logs.bug("reload.bug")
        if companion:
            companion.cancel()


def _prepare_process() -> None:
    # By default a thread that reads a big report keeps the loop waiting 5 ms at every turn.
    sys.setswitchinterval(0.001)
    # Pushes make many short-lived objects and few cycles, and a full collection stalls them all.
    gc.set_threshold(20_000, 20, 50)
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
