"""A site's outbound proxy, for HTTP calls and as a tunnel for MLLP."""

import asyncio
import base64
import ssl

import httpx

from broker import network
from broker.config.settings import Remote
from broker.errors import ConfigError, PeerError, quoted


def http_proxy(remote: Remote) -> httpx.Proxy | None:
    if not remote.proxy:
        return None
    try:
        url = httpx.URL(remote.proxy)
    except httpx.InvalidURL:
        raise ConfigError(f"setting proxy: {network.shown_url(remote.proxy)} is no URL") from None
    if url.scheme == "http":
        return httpx.Proxy(url)
    # The proxy is the site's own, so the system's authorities count beside the feed's.
    tls = network.client_tls(remote.ca, None, None)
    tls.load_default_certs()
    return httpx.Proxy(url, ssl_context=tls)


async def connect(
    host: str, port: int, tls: ssl.SSLContext | None, proxy: httpx.Proxy | None
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
    """A connection to the host: direct, or through the proxy with CONNECT."""
    if proxy is None:
        return await asyncio.open_connection(host, port, ssl=tls)
    proxy_port = proxy.url.port or (443 if proxy.ssl_context else 80)
    reader, writer = await asyncio.open_connection(
        proxy.url.host, proxy_port, ssl=proxy.ssl_context
    )
    try:
        writer.write(_connect_request(host, port, proxy))
        await _await_tunnel(reader)
        if tls:
            await writer.start_tls(tls, server_hostname=host)
    except BaseException:
        writer.close()
        raise
    return reader, writer


def _connect_request(host: str, port: int, proxy: httpx.Proxy) -> bytes:
    name = f"[{host}]".encode() if ":" in host else host.encode("idna")
    lines = [b"CONNECT %s:%d HTTP/1.1" % (name, port), b"Host: %s:%d" % (name, port)]
    if proxy.raw_auth:
        lines.append(b"Proxy-Authorization: Basic " + base64.b64encode(b":".join(proxy.raw_auth)))
    return b"\r\n".join(lines) + b"\r\n\r\n"


async def _await_tunnel(reader: asyncio.StreamReader) -> None:
    try:
        head = await reader.readuntil(b"\r\n\r\n")
    except (asyncio.IncompleteReadError, asyncio.LimitOverrunError):
        raise PeerError("the proxy gave no HTTP answer to CONNECT") from None
    status = head.splitlines()[0].partition(b" ")[2].decode("latin-1")
    if not status.startswith("2"):
        raise PeerError(f"the proxy answered CONNECT with {quoted(status)}")
