"""The board's login cookie.

It is a random secret, and the login is stored under its hash.

A *sealed* cookie needs no store: it is a client's token, masked with a key made from the token's
hash. Release 0.1 gave them to wall screens, and we give one while the store is failing. It can
only read. Making one takes the token, which the configuration does not hold. Reading the token
back takes the hash, which a browser does not hold.
"""

import hashlib
import secrets

from broker.config.settings import Config
from broker.core.access import Access, Principal, token_hash


def name(config: Config) -> str:
    return f"have-{config.mode}"  # A drill broker on the same host keeps its own login.


def new() -> str:
    return secrets.token_urlsafe(32)


def login_id(cookie: str) -> str:
    return token_hash(cookie)


def csrf_token(cookie: str) -> str:
    """Only our own page can learn this, as no script can read the cookie."""
    return token_hash(f"csrf {cookie}")


def seal(client: Principal, token: str) -> str:
    nonce = secrets.token_bytes(16)
    masked = _mask(token.encode(errors="replace"), token_hash(token), nonce)
    return _joined(client.name.encode(), nonce, masked)


def sealed_by(cookie: str, access: Access) -> Principal | None:
    try:
        owner, nonce, masked = map(bytes.fromhex, cookie.split("."))
        digest = access.principals[owner.decode()].token_sha256
        # Spelt another way, a cookie that was ended would pass for a new one.
        if not digest or cookie != _joined(owner, nonce, masked):
            return None
        client = access.by_token(_mask(masked, digest, nonce).decode())
    except (ValueError, KeyError):
        return None
    return client if client and client.name == owner.decode() else None


def _joined(*parts: bytes) -> str:
    return ".".join(part.hex() for part in parts)


def _mask(data: bytes, digest: str, nonce: bytes) -> bytes:
    key = hashlib.shake_256(digest.encode() + nonce).digest(len(data))
    return bytes(a ^ b for a, b in zip(data, key, strict=True))
