"""Finds what would stop or harm a start. It writes nothing, and connects to nothing."""

import errno
import os
import socket
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from broker import network
from broker.app.server import read_schema
from broker.config import loading, units
from broker.config.settings import Collector, Config, FeedSettings, Webhook, is_loopback
from broker.errors import ConfigError
from broker.kit.setup.enrolment import issued_certificates, mllp_conflicts
from broker.network.certificates import expiries, expiries_in
from broker.network.proxies import http_proxy
from broker.outputs.alerts import destinations_at
from broker.store import is_postgres
from broker.web.board.pages import policy


@dataclass
class ConfigFindings:
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def catching(self, what: str = "") -> Iterator[None]:
        try:
            yield
        except ConfigError as error:
            self.errors.append(f"{what}: {error}".removeprefix(": "))


def check(file: Path) -> ConfigFindings:
    found = ConfigFindings()
    with found.catching():
        data = loading.settings_in(loading.read_text(file), file)
        if config := _valid_settings(data, file.parent, found):
            for each in (_database, _ports, _tls, _expiries, _clients, _other_settings):
                try:
                    each(config, found)
                except OSError as error:
                    found.errors.append(f"cannot look at {error.filename}: {error.strerror}")
    return found


def _valid_settings(data: dict[str, Any], folder: Path, found: ConfigFindings) -> Config | None:
    """Notes each bad setting and leaves it out, so that one run also finds the other faults."""
    try:
        return Config.model_validate(data, context={"folder": folder})
    except ValidationError as invalid:
        errors = invalid.errors()
    found.errors += map(loading.explain, errors)
    places = {error["loc"][:2] for error in errors}
    rest = {}
    for key, value in data.items():
        if isinstance(value, list) and (key,) not in places:
            rest[key] = [each for n, each in enumerate(value) if (key, n) not in places]
        elif not any(place[:1] == (key,) for place in places):
            rest[key] = value
    try:
        return loading.validated(rest, folder)
    except ConfigError:
        # This error may be caused by the settings that were left out, so it is not reported.
        found.warnings.append("files and certificates are checked once the settings are right")
        return None


def _database(config: Config, found: ConfigFindings) -> None:
    with found.catching():
        if is_postgres(config.db):
            _postgres_url(config.db)
        elif "://" in config.db or config.db == ":memory:":
            raise ConfigError("setting db: expected the path of a file, or a postgresql:// URL")
        else:
            _sqlite_file(units.path(config.db), config.mode)


def _postgres_url(url: str) -> None:
    try:
        from broker.store.postgres.session import connection_options
    except ImportError:
        raise ConfigError("PostgreSQL needs the package's `postgres` extra installed") from None
    connection_options(url)


def _sqlite_file(path: Path, mode: str) -> None:
    if not path.parent.is_dir():
        raise ConfigError(f"setting db: there is no folder {path.parent}")
    for each in (path.parent, path):
        if each.exists() and not os.access(each, os.W_OK):
            raise ConfigError(f"setting db: this user cannot write to {each}")
    if not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    # Without a WAL file the database is complete, and `immutable` stops SQLite creating files.
    access = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{access}", uri=True)) as db:
            stored = db.execute("SELECT mode FROM broker").fetchone()
    except sqlite3.Error as error:
        raise ConfigError(f"setting db: {path} is no broker's database: {error}") from None
    if stored and stored[0] not in (None, mode):
        raise ConfigError(f"{path} holds {stored[0]} data; use another for {mode} mode")


def _ports(config: Config, found: ConfigFindings) -> None:
    if config.mllp_port == config.http_port != 0:
        found.errors.append("mllp_port and http_port are the same")
    family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
    for setting, port in (("mllp_port", config.mllp_port), ("http_port", config.http_port)):
        try:
            with socket.socket(family) as trial:
                trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                trial.bind((config.host, port))  # It never listens, so no peer can connect.
        except (OSError, UnicodeError, TypeError) as error:
            if getattr(error, "errno", None) == errno.EADDRINUSE:
                found.warnings.append(f"{setting} {port} is in use, perhaps by this very broker")
            else:
                cause = network.cause(error)
                found.errors.append(f"cannot listen on {config.host} port {port}: {cause}")


def _tls(config: Config, found: ConfigFindings) -> None:
    if tls := config.tls:
        with found.catching("tls"):
            network.server_tls(tls.cert, tls.key, None, False)
        if tls.client_ca:
            with found.catching("tls.client_ca"):
                network.client_tls(tls.client_ca, None, None)
        if os.name == "posix" and tls.key.is_file() and tls.key.stat().st_mode & 0o004:
            found.warnings.append(f"tls.key: every user of this machine can read {tls.key}")
    elif not (is_loopback(config.host) or config.public_url.startswith("https:")):
        found.warnings.append("there is no [tls], so tokens cross the network in the clear")
    for client in config.clients:
        if client.endpoint and client.endpoint.tls and client.endpoint_ca:
            with found.catching(f"client {client.name}"):
                network.client_tls(client.endpoint_ca, None, None)
    remotes: list[FeedSettings | Collector | Webhook]
    remotes = [*config.feeds, *config.collectors, *config.webhooks]
    for remote in remotes:
        with found.catching(remote.name):
            if remote.ca or remote.cert or remote.key:
                network.client_tls(remote.ca, remote.cert, remote.key)
            http_proxy(remote)
    for name, server in (("mail", config.mail), ("sso", config.sso)):
        if server and server.ca:
            with found.catching(name):
                network.client_tls(server.ca, None, None)


def _expiries(config: Config, found: ConfigFindings) -> None:
    now, issued = datetime.now(UTC), issued_certificates(config)
    of_clients = expiries_in((f"clients.{name}.certificate", file) for name, file in issued.items())
    for each in (*expiries(config), *of_clients):
        line = f"{each.setting}: {each.subject} {each.warning(now)} ({each.expires:%Y-%m-%d})"
        if each.expires <= now:
            found.errors.append(line)
        elif each.warning(now):
            found.warnings.append(line)


def _clients(config: Config, found: ConfigFindings) -> None:
    found.errors += mllp_conflicts(config)
    if config.risk_without_accounts:
        if is_postgres(config.db) or units.path(config.db).exists():
            found.warnings.append(
                "there are no [[clients]], so the broker starts only if it has stored an account"
            )
        else:
            found.errors.append(config.risk_without_accounts)
    elif not config.clients and not found.errors:
        found.warnings.append(
            "there are no [[clients]], so until an account is stored everyone has every role"
        )
    for client in config.clients:
        problems = []
        if client.application and not (client.networks or client.certificate):
            problems.append("its application has no effect without networks or a certificate")
        if client.token_sha256 and len(set(client.token_sha256)) == 1:
            problems.append("its token_sha256 is an example; run `client rotate`")
        if client.facilities == () and not client.regions:
            problems.append("its facilities are an empty list, which allows none")
        for id in client.beds.keys_by_service if client.beds else ():
            if not (client.regions or client.covers(client.id_prefix + id)):
                problems.append(f"its bed list has {id}, which its facilities do not cover")
        found.warnings += (f"client {client.name}: {problem}" for problem in problems)


def _other_settings(config: Config, found: ConfigFindings) -> None:
    with found.catching():
        policy(config.board.tiles)
    if config.xml_schema:
        with found.catching():
            read_schema(config.xml_schema)
    for alert in config.alerts:
        for place in range(len(alert.to)):
            with found.catching():
                destinations_at(alert, place)
    for feed in config.feeds:
        if feed.type == "folder" and feed.path:
            path = feed.path.absolute()
            nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
            if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
                found.errors.append(f"feed {feed.name}: {nearest} is no folder that we can write")
