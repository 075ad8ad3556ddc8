"""A real HTTP server on loopback that keeps what is posted to it."""

import asyncio
import json
from contextlib import suppress
from http.client import parse_headers
from io import BytesIO
from typing import NamedTuple

from tests.support.peers import PATIENCE


class Posted(NamedTuple):
    path: str
    headers: dict
    body: bytes
    status: int | None

    @property
    def json(self):
        return json.loads(self.body)


class Receiver:
    """It answers with `status` and `headers`. With None for a status, it never answers."""

    def __init__(self):
        self.status, self.headers = 200, ""
        self.posted = asyncio.Queue()
        self._writers = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self.url = f"http://{self.address}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        for writer in self._writers:
            writer.close()

    async def next(self, status=200):
        """The next request that was answered with this status. Others are passed over."""
        async with asyncio.timeout(2 * PATIENCE):
            while (posted := await self.posted.get()).status != status:
                pass
        return posted

    async def _serve(self, reader, writer):
        self._writers.append(writer)
        with suppress(OSError, asyncio.IncompleteReadError):
            first, _, rest = (await reader.readuntil(b"\r\n\r\n")).partition(b"\r\n")
            headers = {name.lower(): value for name, value in parse_headers(BytesIO(rest)).items()}
            body = await reader.readexactly(int(headers.get("content-length", 0)))
            status = self.status
            if callable(status):
                status = status(body)
            self.posted.put_nowait(Posted(first.split()[1].decode(), headers, body, status))
            if status:
                head = f"HTTP/1.1 {status} X\r\n{self.headers}Connection: close\r\n"
                writer.write(f"{head}Content-Length: 0\r\n\r\n".encode())
                writer.close()
