"""The board's login cookie.

It is a random secret, and the login is stored under its hash.

A *sealed* cookie needs no store: it is a client's token, masked with a key made from the token's
hash. Release 0.1 gave them to wall screens, and we give one while the store is failing. It can
only read. Making one takes the token, which the configuration does not hold. Reading the token
back takes the hash, which a browser does not hold.
"""

import hashlib
import secrets
from datetime import timedelta
from typing import Literal
from urllib.parse import urlsplit

from fastapi import Request, Response

from broker.config.settings import Config
from broker.core.access import Access, Principal, token_hash
from broker.web.proxies import origin_of


def name(config: Config, ending: str = "") -> str:
    return f"have-{config.mode}{ending}"  # A drill broker on the same host keeps its own login.


def put(
    request: Request,
    response: Response,
    config: Config,
    value: str,
    lasts: timedelta,
    ending: str = "",
    same_site: Literal["strict", "lax"] = "strict",
) -> None:
    """Sets the login's cookie, or with `ending` another. One that lasts no time is deleted."""
    path, secure = _scope(request, config)
    response.set_cookie(
        name(config, ending),
        value,
        max_age=int(lasts.total_seconds()),
        path=path,
        secure=secure,
        httponly=True,
        samesite=same_site,
    )


def _scope(request: Request, config: Config) -> tuple[str, bool]:
    """A cookie's path, and whether it is for HTTPS only."""
    origin = request.headers.get("origin", "").lower()
    if config.public_url and origin in ("", origin_of(config.public_url)):
        public = urlsplit(config.public_url)
        return public.path or "/", public.scheme == "https"
    # The browser came by another address. Its origin tells of TLS that ends at a proxy.
    return "/", bool(config.tls) or origin.startswith("https:")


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
