"""Puts the ports, feeds and routes around the core."""

import socket
import ssl
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Self

from lxml import etree

from broker import logs, network
from broker.app.core import open_core
from broker.config.settings import Config
from broker.config.units import host_and_port
from broker.core.clock import Clock
from broker.core.commit.store import Store
from broker.core.leased_tasks import Task
from broker.errors import ConfigError
from broker.feeds.base import Feed, FeedContext
from broker.feeds.fhir_pull import PullFeed
from broker.feeds.folder import FolderFeed
from broker.feeds.poll import PollFeed
from broker.feeds.snapshots import ScopeMarker
from broker.feeds.upstream import UpstreamFeed
from broker.mllp.connection import ConnectionContext
from broker.mllp.dialler import Diallers
from broker.mllp.inbound import InboundContext
from broker.mllp.listener import Listener
from broker.mllp.responder import Responder
from broker.network.buffers import Buffers, MllpCounts
from broker.network.mail import Mailer
from broker.network.quotas import DescriptorQuota
from broker.outputs.collector import CollectorPush
from broker.web.api.receiving import ReportReceiver
from broker.web.api.searching import SearchRunner
from broker.web.application import create_app
from broker.web.auth.attempts import LoginAttempts
from broker.web.auth.provider import Provider
from broker.web.auth.refused_writes import RefusedWrites
from broker.web.board.events import AuditNotifier
from broker.web.routing import Collaborators
from broker.web.server import HttpServer

_RELOADABLE = ("clients", "tls", "policies", "alerts", "webhooks", "feeds", "collectors")
_FEED_TYPES: dict[str, type[Feed]] = {
    "folder": FolderFeed,
    "http": PollFeed,
    "fhir": PullFeed,
    "upstream": UpstreamFeed,
}


class Broker:
    """`async with Broker(config) as broker:` serves until the block ends."""

    def __init__(self, config: Config, clock: Clock | None = None) -> None:
        self.config = config
        self.buffers = Buffers(config.limits.read_buffers)
        self.counts = MllpCounts()
        self._clock = clock or Clock()
        self._stack = AsyncExitStack()
        self._descriptors = DescriptorQuota()

    @property
    def mllp_url(self) -> str:
        return self._url("mllp", self.mllp_port)

    @property
    def http_url(self) -> str:
        return self._url("http", self.http_port)

    async def __aenter__(self) -> Self:
        config = self.config
        tls, endpoint_tls = _server_tls(config), _endpoint_tls(config)
        schema = read_schema(config.xml_schema) if config.xml_schema else None
        async with AsyncExitStack() as stack:
            mllp = stack.enter_context(network.listen(config.host, config.mllp_port, "MLLP"))
            http = stack.enter_context(network.listen(config.host, config.http_port, "HTTP"))
            self.mllp_port: int = mllp.getsockname()[1]
            self.http_port: int = http.getsockname()[1]
            self.core = core = await stack.enter_async_context(
                open_core(config, self._clock, schema)
            )
            self._check_not_exposed(config)  # No connection has been accepted yet.
            self._connection_context = ConnectionContext(
                config, core.record, self.buffers, self.counts, core.sender, core.clock
            )
            self._diallers = Diallers(self._connection_context, core.subscriptions, core.leases)
            self._diallers.configure(config, endpoint_tls)
            core.leased_tasks.use(self._new_tasks(config))
            self._descriptors.measure(_outbound_connections(config))
            self.mailer = Mailer(config, self.http_url)
            stack.push_async_callback(self.mailer.stop)
            if config.mail:
                core.notices.schedule(self.mailer, core.scheduler, core.leases)
            self.web = create_app(config, core.access, self._given_to_routes())
            self._http = HttpServer(http, tls, self._descriptors, config.limits, self.web)
            stack.push_async_callback(self._http.stop)
            self.listener = self._new_listener(mllp, tls)
            stack.push_async_callback(self.listener.stop)
            core.access.on_change.append(self._recognise_peers)
            self._stack = stack.pop_all()
        logs.info(
            "broker.ready",
            mode=config.mode,
            mllp=self.mllp_url,
            http=self.http_url,
            db=core.store.name,
        )
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()
        logs.info("broker.stopped")

    def reload(self, fresh: Config) -> None:
        """Takes the settings that need no restart. On ConfigError nothing has changed."""
        old = self.config
        config = old.model_copy(update={key: getattr(fresh, key) for key in _RELOADABLE})
        if (old.tls is None) != (config.tls is None):
            raise ConfigError("turning TLS on or off needs a restart")
        would_be_open = not (config.clients or self.core.access.has_stored)
        if would_be_open and (old.host, old.allow_anonymous) != (fresh.host, fresh.allow_anonymous):
            raise ConfigError("opening the broker to everyone needs a restart")
        self._check_not_exposed(config)
        tls, endpoint_tls = _server_tls(config), _endpoint_tls(config)
        tasks = self._new_tasks(config)
        self.core.reload(config)
        self.core.leased_tasks.use(tasks)
        self.config = config
        self.listener.use_tls(tls)
        self._http.use_tls(tls)
        self._descriptors.measure(_outbound_connections(config))
        self._diallers.configure(config, endpoint_tls)
        self._recognise_peers()
        waiting = [
            key for key in Config.model_fields if getattr(fresh, key) != getattr(config, key)
        ]
        logs.info("broker.reloaded", clients=len(config.clients), needs_restart=",".join(waiting))

    def _check_not_exposed(self, config: Config) -> None:
        if config.risk_without_accounts and not self.core.access.has_stored:
            raise ConfigError(config.risk_without_accounts)

    def _recognise_peers(self) -> None:
        for connection in list(self.listener.connections):
            connection.recognise()

    def _new_tasks(self, config: Config) -> list[Task]:
        """Raises ConfigError, before any has started, for a feed that cannot work."""
        core = self.core
        timing = (core.scheduler, core.clock)
        scope = ScopeMarker(core.facilities, core.registry, core.committer)
        context = FeedContext(
            config,
            core.inbox,
            core.facilities,
            scope,
            core.record,
            core.store,
            core.committer,
            core.sender,
            *timing,
        )
        tasks: list[Task] = [_FEED_TYPES[feed.type](feed, context) for feed in config.feeds]
        for collector in config.collectors:
            tasks.append(CollectorPush(collector, config, core.facilities, core.committer, *timing))
        return tasks

    def _given_to_routes(self) -> Collaborators:
        """A route that declares `Given[Type]` gets the one part that has that type."""
        config, core = self.config, self.core
        of_the_core = [part for name, part in vars(core).items() if not name.startswith("_")]
        of_the_edges = [
            config,  # As it was at the start. Access has the clients of the last reload.
            self.buffers,
            self.counts,
            self.mailer,
            AuditNotifier(core.committer),
            LoginAttempts(core.clock),
            Provider(config, core.clock),
            RefusedWrites(core.record, core.clock),
            ReportReceiver(config.limits, core.inbox, self.buffers, core.record),
            SearchRunner(core.facilities, core.clock),
        ]
        by_type = {type(part): part for part in (*of_the_core, *of_the_edges)}
        # Routes ask for these two by their interface, as each has several kinds.
        return by_type | {Store: core.store, Clock: core.clock}

    def _new_listener(self, listening: socket.socket, tls: ssl.SSLContext | None) -> Listener:
        config, core = self.config, self.core
        responder = Responder(
            config.timezone,
            core.access,
            core.inbox,
            core.subscription_requests,
            core.subscriptions,
            core.record,
            core.sender,
        )
        context = InboundContext(
            **vars(self._connection_context),
            access=core.access,
            certificates=core.certificates,
            subscriptions=core.subscriptions,
            responder=responder,
        )
        return Listener(listening, tls, self._descriptors, context)

    def _url(self, scheme: str, port: int) -> str:
        return f"{scheme}{'s' if self.config.tls else ''}://{host_and_port(self.config.host, port)}"


def _outbound_connections(config: Config) -> int:
    endpoints = sum(1 for client in config.clients if client.endpoint)
    return endpoints + len(config.feeds) + len(config.collectors) + len(config.webhooks)


def read_schema(path: Path) -> etree.XMLSchema:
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
