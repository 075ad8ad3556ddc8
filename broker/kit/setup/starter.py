"""A first configuration, which lets in nobody but its admin."""

import re
import secrets
import textwrap
from collections.abc import Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

import tomlkit
from anyascii import anyascii

from broker.config import loading, units
from broker.config.settings import Config, is_loopback
from broker.core.access import token_hash
from broker.errors import ConfigError, quoted
from broker.kit.setup import secret_files

FILE_NAME = "broker.toml"
PILOT_SERVER = "have-broker (pilot)"  # The subject of its certificate. No client has this name.
_TEMPLATE = """\
# docs/reference/configuration.md lists every setting. A path is taken from beside this file.
# After a change, run `have-broker config check --config` on it. SIGHUP then reloads
# [[clients]] and [tls]; the rest needs a restart.

# "drill" takes test data, and marks all that it sends as test data. It needs a db of its own.
mode = {mode}

# A SQLite file, or a postgresql:// URL.
db = "have-broker.db"

# "127.0.0.1" serves only this machine, and "0.0.0.0" every network that it is on.
host = {host}
mllp_port = {mllp_port}
http_port = {http_port}

# The address that people are given.
{public_url}

# For times that have no offset.
timezone = {timezone}

# A hospital that is silent for longer is pushed as overdue.
overdue_after = "24h"

# Who the broker says it is, in MSH-3 and in its reports.
[organization]
id = {id}
name = {name}

# Without TLS, tokens and reports cross the network in the clear. It covers both ports.
{tls}

# Only these clients get in, with the people and systems that an admin adds.
# `have-broker client add`, `rotate` and `remove` edit them.

[[clients]]
name = "admin"
roles = ["admin", "coordinate", "subscribe"]
token_sha256 = {token_sha256}
"""
_TLS = ("[tls]", 'cert = "tls/broker.pem"', 'key = "tls/broker.key"', 'client_ca = "tls/ca.pem"')


class Choices(NamedTuple):
    name: str
    timezone: str
    host: str
    public_names: Sequence[str]
    mllp_port: int
    http_port: int
    has_tls: bool
    is_drill: bool


def new_token() -> str:
    return secrets.token_hex(32)


def write(folder: Path, choices: Choices) -> tuple[Config, str]:
    """Gives the configuration and the admin's token. On ConfigError no file has been made."""
    file, token = folder / FILE_NAME, new_token()
    names = [_host_name(each) for each in choices.public_names]
    text = _text(choices, names, token)
    config = loading.validated(loading.settings_in(text, file, {}), folder)
    contents = {file: text.encode()}
    if choices.has_tls:
        from broker.kit.setup import authority

        hosts = [*names, "localhost", "127.0.0.1", "::1"]
        if choices.host not in ("0.0.0.0", "::"):
            hosts.append(_host_name(choices.host))
        signer = authority.new_authority()
        own = authority.issue(signer, PILOT_SERVER, list(dict.fromkeys(hosts)))
        contents |= signer.files(folder / "tls/ca.pem") | own.files(folder / "tls/broker.pem")
    secret_files.create(contents)
    return config, token


def _text(choices: Choices, names: list[str], token: str) -> str:
    if not (choices.name.strip() and choices.name.isprintable() and len(choices.name) <= 200):
        raise ConfigError("--name: expected one line of at most 200 characters")
    if choices.host in ("0.0.0.0", "::") and choices.has_tls and not names:
        raise ConfigError("give --public-name too: the certificate needs the name that peers use")
    if not is_loopback(choices.host):
        _host_name(choices.host)
    mode, scheme, tls = "live", "http", "\n".join(f"# {line}" for line in _TLS)
    if choices.is_drill:
        mode = "drill"
    if choices.has_tls:
        scheme, tls = "https", "\n".join(_TLS)
    public_url = '# public_url = "https://status.example.org:8575"'
    if names:
        public_url = f'public_url = "{scheme}://{units.host_and_port(names[0], choices.http_port)}"'
    words = " ".join(re.findall("[A-Z0-9]+", anyascii(choices.name).upper()))
    id = textwrap.shorten(words, 20, placeholder="").replace(" ", "-")  # Whole words, for MSH-3.
    texts = {
        "mode": mode,
        "host": choices.host,
        "timezone": choices.timezone,
        "id": id or "HAVE-BROKER",
        "name": choices.name.strip(),
        "token_sha256": token_hash(token),
    }
    return _TEMPLATE.format(
        **{key: tomlkit.string(text).as_string() for key, text in texts.items()},
        mllp_port=choices.mllp_port,
        http_port=choices.http_port,
        public_url=public_url,
        tls=tls,
    )


def _host_name(given: str) -> str:
    try:
        return str(ip_address(given))
    except ValueError:
        if re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]{0,252}", given):
            return given.lower()
    raise ConfigError(f"{quoted(given)} is no host name or address, such as status.example.org")
