"""A drill broker's folder, made from the live broker's configuration and database."""

import asyncio
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import tomlkit

from broker.config import loading, units
from broker.config.settings import Config
from broker.core.commit.changes import Document
from broker.errors import ConfigError
from broker.kit.setup import secret_files
from broker.kit.setup.starter import FILE_NAME
from broker.store import drill_copy

_DATABASE = "drill.db"
# Only what is listed is copied, so a setting that is added later cannot reach a real pager.
_SETTINGS = (
    *("host", "allow_anonymous", "http_hosts", "timezone", "overdue_after", "schema"),
    *("organization", "push", "limits", "retention", "restrictions", "log", "board", "tls", "sso"),
    *("policies", "clients"),
)
_FILES = ("schema", "cert", "key", "client_ca", "ca", "mapping", "beds")
_HEADING = """\
# A drill copy of a live broker.
# It has no feeds, collectors, webhooks, alerts, mail or endpoints, so it calls nobody.

"""


class Address(NamedTuple):
    mllp_port: int
    http_port: int
    public_url: str


class Drill(NamedTuple):
    config: Config
    documents: list[Document]
    left_out: list[str]  # The names of settings.


def write(folder: Path, live_file: Path, live_db: str | None, address: Address) -> Drill:
    """On ConfigError no file has been made."""
    file, database = folder / FILE_NAME, folder / _DATABASE
    secret_files.check_absent(file, database)
    live = loading.load(live_file, {"db": live_db})
    ports = {address.mllp_port, address.http_port}
    if len(ports - {live.mllp_port, live.http_port}) < 2:
        raise ConfigError("give --mllp-port and --http-port two ports that the live broker has not")
    given = loading.settings_in(loading.read_text(live_file), live_file)
    settings: dict[str, Any] = {"mode": "drill", "db": _DATABASE, **address._asdict()}
    settings["public_url"] = address.public_url or _public_url(live, address.http_port)
    copied = {name: given[name] for name in _SETTINGS if name in given}
    settings |= _with_whole_paths(copied, live_file.parent)
    left_out = [name for name in given if name not in settings]
    for client in settings.get("clients", ()):
        client.pop("endpoint_ca", None)
        if client.pop("endpoint", None):
            left_out.append(f"the endpoint of {client['name']}")
    text = _HEADING + tomlkit.dumps(settings)
    config = loading.validated(loading.settings_in(text, file, {}), folder)
    documents = asyncio.run(drill_copy.read(live.db))

    # The database is made here, so that only its owner can read the passwords' hashes.
    secret_files.create({database: b""})
    try:
        asyncio.run(drill_copy.write(str(database), documents))
        # This comes last, because without its people the drill might be an open broker.
        secret_files.create({file: text.encode()})
    except BaseException:
        for made in folder.glob(f"{_DATABASE}*"):
            made.unlink()
        raise
    return Drill(config, documents, left_out)


def _public_url(live: Config, port: int) -> str:
    """Empty if a proxy stands before the live broker, as we cannot know the drill's address."""
    url = urlsplit(live.public_url)
    if url.hostname and url.port == live.http_port and not url.path:
        return f"{url.scheme}://{units.host_and_port(url.hostname, port)}"
    return ""


def _with_whole_paths(settings: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A path is taken from beside its file, and the drill's file is in another folder."""
    result = dict(settings)
    for name, value in settings.items():
        if name in _FILES and isinstance(value, str):
            result[name] = str((folder / units.path(value)).absolute())
        elif name in ("tls", "sso"):
            result[name] = _with_whole_paths(value, folder)
        elif name == "clients":
            result[name] = [_with_whole_paths(client, folder) for client in value]
    return result
