"""Who a peer is, and what it may do."""

import hashlib
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import get_args

from broker.config.settings import Client, Config, Reporter, Role
from broker.errors import Forbidden, quoted

# Everyone, on a broker that has no clients.
ANONYMOUS = Client.model_construct(name="", roles=frozenset(get_args(Role)))


@dataclass(frozen=True)
class Peer:
    """What an MLLP connection shows of the other end."""

    address: IPv4Address | IPv6Address
    certificate_names: frozenset[str] = frozenset()  # From a verified certificate; lower case.


def token_hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


class Access:
    """The clients and feeds as they are configured now."""

    def __init__(self, config: Config) -> None:
        self.reload(config)

    def reload(self, config: Config) -> None:
        self.is_open = not config.clients
        self.clients = {client.name: client for client in config.clients or (ANONYMOUS,)}
        self.parties: dict[str, Reporter] = {**self.clients, **{f.name: f for f in config.feeds}}
        self._by_token = {c.token_sha256: c for c in config.clients if c.token_sha256}

    def by_token(self, token: str) -> Client | None:
        # The lookup is by hash, so its timing tells nothing about any token.
        return ANONYMOUS if self.is_open else self._by_token.get(token_hash(token))

    def still_allows(self, client: Client, role: Role) -> Client:
        """The client as it is configured now. A reload may have come since it was recognised."""
        now = self.clients.get(client.name)
        if now is None or role not in now.roles:
            raise Forbidden(f"client {client.name or '(anonymous)'} no longer has the {role} role")
        if _identity(now) != _identity(client):
            raise Forbidden(f"the settings of client {client.name} have just changed; send again")
        return now

    def candidates(self, peer: Peer) -> list[Client]:
        """The clients that this peer could be, the most specific first."""
        if self.is_open:
            return [ANONYMOUS]
        ranked = []
        for client in self.clients.values():
            prefixes = [net.prefixlen for net in client.networks if peer.address in net]
            certified = client.certificate.lower() in peer.certificate_names
            fits = (prefixes or not client.networks) and (certified or not client.certificate)
            if fits and (prefixes or certified):
                rank = (certified, bool(client.application), max(prefixes, default=0))
                ranked.append((rank, client))
        return [client for _, client in sorted(ranked, key=lambda pair: pair[0], reverse=True)]


def _identity(client: Client) -> tuple[object, ...]:
    known_by = (client.token_sha256, client.networks, client.certificate, client.application)
    return *known_by, client.id_prefix


def identify(candidates: list[Client], application: str, role: Role) -> Client:
    """Which of a connection's candidates sent a message with this MSH-3 that needs this role."""
    named = [client for client in candidates if client.application in ("", application)]
    for client in named:
        if role in client.roles:
            return client
    if named:
        raise Forbidden(f"client {named[0].name} does not have the {role} role")
    if candidates:
        message = f"no client on this connection has the application {quoted(application)}"
        raise Forbidden(message, location="MSH^1^3")
    raise Forbidden("no client is configured for this address or certificate")
