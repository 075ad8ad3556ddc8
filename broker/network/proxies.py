"""A site's outbound proxy, for HTTP calls and as a tunnel for MLLP."""

import asyncio
import base64
import ssl
from typing import cast

import httpx

from broker import network
from broker.config.settings import Remote
from broker.errors import ConfigError, PeerError, quoted

_LONGEST_ANSWER = 64 * 1024  # Of a proxy, to CONNECT.


def http_proxy(remote: Remote) -> httpx.Proxy | None:
    if not remote.proxy:
        return None
    try:
        url = httpx.URL(remote.proxy)
    except httpx.InvalidURL:
        raise ConfigError(f"setting proxy: {network.shown_url(remote.proxy)} is no URL") from None
    if url.scheme == "http":
        return httpx.Proxy(url)
    # The proxy's certificate may be from the system's authorities, or from the feed's `ca`.
    tls = network.client_tls(remote.ca, None, None)
    tls.load_default_certs()
    return httpx.Proxy(url, ssl_context=tls)


async def connect(
    protocol: asyncio.Protocol,
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
    proxy: httpx.Proxy | None,
) -> None:
    """Connects directly, or through the proxy. Raises OSError, or PeerError if it refuses."""
    loop = asyncio.get_running_loop()
    if proxy is None:
        await loop.create_connection(lambda: protocol, host, port, ssl=tls)
        return
    proxy_port = proxy.url.port or (443 if proxy.ssl_context else 80)
    transport, tunnel = await loop.create_connection(
        _Tunnel, proxy.url.host, proxy_port, ssl=proxy.ssl_context
    )
    try:
        transport.write(_connect_request(host, port, proxy))
        await tunnel.opened()
        if tls:
            secured = await loop.start_tls(transport, tunnel, tls, server_hostname=host)
            transport = cast(asyncio.Transport, secured)
        if tunnel.is_lost:
            raise ConnectionResetError
    except BaseException:
        transport.close()
        raise
    transport.set_protocol(protocol)
    protocol.connection_made(transport)
    if tunnel.received:
        protocol.data_received(tunnel.received)


def _connect_request(host: str, port: int, proxy: httpx.Proxy) -> bytes:
    name = f"[{host}]".encode() if ":" in host else host.encode("idna")
    lines = [b"CONNECT %s:%d HTTP/1.1" % (name, port), b"Host: %s:%d" % (name, port)]
    if proxy.raw_auth:
        lines.append(b"Proxy-Authorization: Basic " + base64.b64encode(b":".join(proxy.raw_auth)))
    return b"\r\n".join(lines) + b"\r\n\r\n"


class _Tunnel(asyncio.Protocol):
    """Reads the proxy's answer, and keeps whatever follows it for the protocol that takes over."""

    def __init__(self) -> None:
        self.received = b""
        self.is_lost = False
        self._answered = asyncio.Event()

    async def opened(self) -> None:
        await self._answered.wait()
        head, blank_line, self.received = self.received.partition(b"\r\n\r\n")
        if not blank_line:
            raise PeerError("the proxy gave no HTTP answer to CONNECT")
        status = head.partition(b"\r\n")[0].partition(b" ")[2].decode("latin-1")
        if not status.startswith("2"):
            raise PeerError(f"the proxy answered CONNECT with {quoted(status)}")

    def data_received(self, data: bytes) -> None:
        self.received += data
        if b"\r\n\r\n" in self.received or len(self.received) > _LONGEST_ANSWER:
            self._answered.set()

    def connection_lost(self, error: Exception | None) -> None:
        self.is_lost = True
        self._answered.set()
