"""The board's login cookie: a client's token, masked with a key made from the token's hash.

No node keeps anything, so a login holds on every node and after a restart, and it ends with the
client or its token. Making a cookie takes the token, which the configuration does not hold.
Reading the token back takes the hash, which a browser does not hold. That matters because
browsers send a cookie to every port of a host.
"""

import hashlib
import secrets

from broker.config.settings import Client, Config
from broker.core.access import Access, token_hash


def name(config: Config) -> str:
    return f"have-{config.mode}"  # A drill broker on the same host keeps its own login.


def seal(client: Client, token: str) -> str:
    nonce = secrets.token_bytes(16)
    masked = _mask(token.encode(errors="replace"), token_hash(token), nonce)
    return ".".join(part.hex() for part in (client.name.encode(), nonce, masked))


def holder(cookie: str, access: Access) -> Client | None:
    try:
        owner, nonce, masked = map(bytes.fromhex, cookie.split("."))
        digest = access.clients[owner.decode()].token_sha256
        return access.by_token(_mask(masked, digest, nonce).decode()) if digest else None
    except (ValueError, KeyError):
        return None


def _mask(data: bytes, digest: str, nonce: bytes) -> bytes:
    key = hashlib.shake_256(digest.encode() + nonce).digest(len(data))
    return bytes(a ^ b for a, b in zip(data, key, strict=True))
