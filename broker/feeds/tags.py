"""The query tag of an upstream feed that sets none."""

import hashlib
import os
import secrets
import socket
from contextlib import suppress
from pathlib import Path

from broker import network
from broker.config import units
from broker.config.settings import Config
from broker.errors import ConfigError


def default_tag(config: Config, feed: str, *, is_cluster: bool) -> str:
    """The same on any host and at any node, yet unlike that of another broker."""
    if is_cluster:
        return _tag(feed, (config.organization.id, network.shown_url(config.db)))
    return _tag(feed, _broker_id(Path(f"{units.path(config.db).resolve()}.id")))


def host_name_tag(config: Config, feed: str, *, is_cluster: bool) -> str:
    """The tag under which release 0.1 subscribed from this host. The recipe must not change."""
    if is_cluster:
        return _tag(feed, (socket.gethostname(), config.organization.id))
    return _tag(feed, (socket.gethostname(), Path(config.db).resolve()))


def _tag(feed: str, identity: object) -> str:
    return f"{feed[:23]}-{hashlib.sha256(ascii(identity).encode()).hexdigest()[:8]}"


def _broker_id(file: Path) -> bytes:
    """Random, because two containers can agree in every setting and path."""
    try:
        with suppress(FileNotFoundError):
            if kept := file.read_bytes().strip():
                return kept
        made = secrets.token_hex(16).encode()
        with file.open("wb", buffering=0) as opened:
            opened.write(made)
            os.fsync(opened.fileno())
    except OSError as error:
        problem = f"cannot keep this broker's id in {file}: {network.cause(error)}"
        raise ConfigError(f"{problem}; or give each upstream feed a tag") from None
    return made
