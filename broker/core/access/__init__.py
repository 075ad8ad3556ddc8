"""Who a peer is, and what it may do."""

import hashlib
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from broker.config.settings import Config, Role
from broker.core.access.principal import ANONYMOUS as ANONYMOUS
from broker.core.access.principal import Principal as Principal
from broker.core.access.principal import principal_of_client, principal_of_feed
from broker.errors import Forbidden, quoted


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
        clients = [principal_of_client(client) for client in config.clients]
        self.principals = {each.name: each for each in clients or [ANONYMOUS]}
        feeds = {feed.name: principal_of_feed(feed) for feed in config.feeds}
        self.owners = self.principals | feeds  # All who may own a facility's id.
        self._by_token = {each.token_sha256: each for each in clients if each.token_sha256}

    def by_token(self, token: str) -> Principal | None:
        # The lookup is by hash, so its timing tells nothing about any token.
        return ANONYMOUS if self.is_open else self._by_token.get(token_hash(token))

    def still_allows(self, client: Principal, role: Role) -> Principal:
        """The client as it is configured now. A reload may have come since it was recognised."""
        now = self.principals.get(client.name)
        if now is None or role not in now.roles:
            raise Forbidden(f"client {client.name or '(anonymous)'} no longer has the {role} role")
        if _identity(now) != _identity(client):
            raise Forbidden(f"the settings of client {client.name} have just changed; send again")
        return now

    def candidates(self, peer: Peer) -> list[Principal]:
        """The clients that this peer could be, the most specific first."""
        if self.is_open:
            return [ANONYMOUS]
        ranked = []
        for client in self.principals.values():
            known_by = client.connection
            prefixes = [net.prefixlen for net in known_by.networks if peer.address in net]
            certified = known_by.certificate.lower() in peer.certificate_names
            fits = (prefixes or not known_by.networks) and (certified or not known_by.certificate)
            if fits and (prefixes or certified):
                rank = (certified, bool(known_by.application), max(prefixes, default=0))
                ranked.append((rank, client))
        return [client for _, client in sorted(ranked, key=lambda pair: pair[0], reverse=True)]


def _identity(client: Principal) -> tuple[object, ...]:
    known_by = (
        client.token_sha256,
        client.connection.networks,
        client.connection.certificate,
        client.connection.application,
    )
    return *known_by, client.id_prefix


def identify(candidates: list[Principal], application: str, role: Role) -> Principal:
    """Which of a connection's candidates sent a message with this MSH-3 that needs this role."""
    named = [client for client in candidates if client.connection.application in ("", application)]
    for client in named:
        if role in client.roles:
            return client
    if named:
        raise Forbidden(f"client {named[0].name} does not have the {role} role")
    if candidates:
        message = f"no client on this connection has the application {quoted(application)}"
        raise Forbidden(message, location="MSH^1^3")
    raise Forbidden("no client is configured for this address or certificate")
