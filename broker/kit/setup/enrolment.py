"""Adds clients to a configuration file, with their tokens and any certificates."""

import glob
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from anyascii import anyascii

from broker.config.editing import editing
from broker.config.settings import Client, Config
from broker.core.access import token_hash
from broker.errors import ConfigError, quoted
from broker.kit.setup import secret_files
from broker.kit.setup.sheet import sheet
from broker.kit.setup.starter import new_token

Settings = dict[str, Any]
_FOLDER = "clients"  # For the certificates that we issue. It is beside the authority.


class Credentials(NamedTuple):
    name: str
    token: str
    sheet: str
    files: list[str]  # Its certificate and key, if it was issued any.


def add(file: Path, clients: list[Settings], *, issue_certificates: bool) -> list[Credentials]:
    """Adds all or none."""
    tokens = {each["name"]: new_token() for each in clients}
    issued: dict[str, dict[Path, bytes]] = {}
    with editing(file) as tables:
        taken = {each.get("name") for each in tables.settings()}
        for each in clients:
            name = each["name"]
            if name in taken:
                problem = "exists; `client rotate` gives it a new token"
                raise ConfigError(f"the client {quoted(name)} {problem}")
            if issue_certificates:
                each = each | {"certificate": _certificate_name(name)}
            tables.add(each | {"token_sha256": token_hash(tokens[name])})
        config = tables.config(file)
        if issue_certificates:
            issued = _issue(config, tokens)
    by_name = {client.name: client for client in config.clients}
    return [
        Credentials(
            name, token, sheet(config, by_name[name], token), list(map(str, issued.get(name, ())))
        )
        for name, token in tokens.items()
    ]


def rotate(file: Path, name: str) -> Credentials:
    token = new_token()
    with editing(file) as tables:
        tables.set(name, "token_sha256", token_hash(token))
        config = tables.config(file)
    (client,) = (each for each in config.clients if each.name == name)
    return Credentials(name, token, sheet(config, client, token), [])


def remove(file: Path, name: str) -> None:
    with editing(file) as tables:
        tables.remove(name)
        if not tables.settings():
            raise ConfigError(
                f"{name} is the last client, and a broker with none may be open to all; "
                "once an admin has an account, delete the client from the file by hand"
            )


def for_registered(entries: Iterable[Settings], config: Config) -> list[Settings]:
    """A client's settings for each facility that is not retired and has no publisher yet."""
    names = {each.name for each in (*config.clients, *config.feeds, *config.collectors)}
    named = {
        pattern
        for client in config.clients
        for pattern in client.facilities or ()
        if "publish" in client.roles
    }
    clients = []
    for entry in entries:
        pattern = glob.escape(entry["id"])  # An id with a * in it must not cover other ids.
        if entry.get("retired") or pattern in named:
            continue
        stem = "-".join(re.findall("[a-z0-9]+", anyascii(entry["id"]).lower()))[:56] or "facility"
        name, number = stem, 1
        while name in names:
            number += 1
            name = f"{stem}-{number}"
        names.add(name)
        clients.append({"name": name, "facilities": [pattern]})
    return clients


def issued_certificates(config: Config) -> dict[str, Path]:
    """The certificate files that we issued and that still exist, by client name."""
    if not (config.tls and config.tls.client_ca):
        return {}
    files = {file.stem: file for file in (config.tls.client_ca.parent / _FOLDER).glob("*.pem")}
    return {c.name: files[c.certificate] for c in config.clients if c.certificate in files}


def _certificate_name(client_name: str) -> str:
    """It is new each time, so that a removed client's certificate never fits a later client."""
    return f"{client_name[:55].lower().replace(' ', '-')}-{new_token()[:8]}"


def _issue(config: Config, names: Iterable[str]) -> dict[str, dict[Path, bytes]]:
    from broker.kit.setup import authority

    assert config.tls and config.tls.client_ca  # A client with a certificate needs both.
    signer = authority.load_authority(config.tls.client_ca)
    folder = config.tls.client_ca.parent / _FOLDER
    issued = {}
    for client in config.clients:
        if client.name in names:
            pair = authority.issue(signer, client.certificate)
            issued[client.name] = pair.files(folder / f"{client.certificate}.pem")
    secret_files.create({file: data for files in issued.values() for file, data in files.items()})
    return issued


def mllp_conflicts(config: Config) -> Iterator[str]:
    """Describes each client whose MLLP messages would be taken for an earlier client's.

    That happens only when the two match alike, since otherwise the more specific one is chosen.
    """
    first: dict[tuple[object, ...], Client] = {}
    for client in config.clients:
        if not (client.networks or client.certificate):
            continue
        lost: dict[str, list[str]] = {}
        for role in sorted(client.roles & {"publish", "subscribe"}):
            for network in client.networks or ("any address",):
                key = role, network, client.certificate.lower(), client.application
                winner = first.setdefault(key, client)
                if winner is not client:
                    lost.setdefault(winner.name, []).append(f"{role} from {network}")
        for name, ways in lost.items():
            yield (
                f"client {name} shadows client {client.name} over MLLP ({', '.join(ways)}); "
                "give each its own application, network or certificate"
            )
