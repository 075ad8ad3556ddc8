"""Sockets and TLS, set up alike for the listeners, the dialler, the feeds and the commands."""

import asyncio
import os
import re
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from broker.errors import ConfigError

# A peer that has silently gone is noticed in about a minute, and firewalls see traffic.
_TCP_OPTIONS = {"TCP_NODELAY": 1, "TCP_KEEPIDLE": 30, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 3}
# Unsent bytes in the kernel are a backlog too: a slow reader would work through old status.
_TCP_OPTIONS["TCP_NOTSENT_LOWAT"] = 256 * 1024
_PEM_CERTIFICATE = re.compile(r"-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----")


class _Context(ssl.SSLContext):
    # The certificates of its `ca` file, in Base64. None when it has no such file.
    authorities: frozenset[str] | None = None


def listen(host: str, port: int, what: str) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        both = host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(
            (host, port), family=family, backlog=4096, dualstack_ipv6=both
        )
    except (OSError, UnicodeError, TypeError) as error:
        raise ConfigError(
            f"cannot listen for {what} on {host} port {port}: {cause(error)}"
        ) from None
    listener.setblocking(False)
    return listener


def tune(connection: Any) -> None:
    """Takes a socket, or a transport's stand-in for one."""
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _TCP_OPTIONS.items():
            if hasattr(socket, name):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def root_error(error: BaseException) -> BaseException:
    while not isinstance(error, OSError) and (inner := error.__cause__ or error.__context__):
        error = inner  # An HTTP client wraps it.
    return error


def cause(error: BaseException) -> str:
    """A network error in a few words."""
    error = root_error(error)
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"TLS certificate not trusted: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return f"TLS: {(getattr(error, 'reason', '') or 'failed').replace('_', ' ').lower()}"
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, OSError) and error.errno:
        text = os.strerror(error.errno) if error.errno > 0 else str(error.strerror)
        return text.partition(" (")[0].lower()
    return str(error) or "the connection closed"


def shown_url(url: str) -> str:
    """The URL without its password and query, either of which may be a secret."""
    scheme, _, rest = url.partition("://")
    return f"{scheme}://{rest.rpartition('@')[2].partition('?')[0]}"


def origin(url: str) -> str:
    """Only the scheme, host and port, for a URL whose path may be a secret too."""
    parts = urlsplit(url)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


def server_tls(cert: Path, key: Path, client_ca: Path | None, required: bool) -> ssl.SSLContext:
    context = _Context(ssl.PROTOCOL_TLS_SERVER)
    # No resumption: each connection's certificate is checked against the present settings.
    context.options |= ssl.OP_NO_TICKET
    context.num_tickets = 0
    if client_ca:
        context.verify_mode = ssl.CERT_REQUIRED if required else ssl.CERT_OPTIONAL
    return _loaded(context, client_ca, cert, key)


def client_tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    """Trusts `ca` alone, or without it the system's authorities."""
    context = _Context(ssl.PROTOCOL_TLS_CLIENT)
    if ca is None:
        context.load_default_certs()
    return _loaded(context, ca, cert, key)


def still_trusted(transport: asyncio.BaseTransport, tls: ssl.SSLContext | None) -> bool:
    """Whether the peer of an open connection would pass a handshake with these settings."""
    connection = transport.get_extra_info("ssl_object")
    if connection is None or not isinstance(tls, _Context):
        return True
    if not transport.get_extra_info("peercert"):
        return tls.verify_mode != ssl.CERT_REQUIRED
    if tls.authorities == connection.context.authorities:
        return True
    # The verified chain has no public name before Python 3.13.
    chain = connection._sslobj.get_verified_chain() or ()
    presented = _certificates("".join(certificate.public_bytes() for certificate in chain))
    return not presented.isdisjoint(tls.authorities or ())


def _certificates(pem: str) -> frozenset[str]:
    return frozenset("".join(body.split()) for body in _PEM_CERTIFICATE.findall(pem))


def _loaded(
    context: _Context, ca: Path | None, cert: Path | None, key: Path | None
) -> ssl.SSLContext:
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    # Without this, OpenSSL trusts an intermediate authority only together with its root.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    for path in (ca, cert, key):
        if path and not (path.is_file() and os.access(path, os.R_OK)):
            raise ConfigError(f"cannot read the TLS file {path}")
    try:
        if ca:
            context.load_verify_locations(ca)
            context.authorities = _certificates(ca.read_text("latin-1"))
    except OSError:
        raise ConfigError(f"{ca} holds no PEM certificate") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password=b"")  # Never prompt.
    except OSError:
        problem = "must be a PEM certificate and its own unencrypted key"
        raise ConfigError(f"{cert} and {key or 'the key in it'} {problem}") from None
    return context
