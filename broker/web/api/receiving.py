"""Takes a report from the body of a request, for every route that accepts one."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from email.message import Message

from fastapi import Request
from starlette.requests import ClientDisconnect

from broker.config.settings import Limits
from broker.config.units import host_and_port
from broker.core.access import Principal
from broker.core.commit.message_record import MessageRecord
from broker.core.facilities.submission import Submission
from broker.errors import ApplicationError, Refusal, TooLarge
from broker.formats import inputs
from broker.formats.common import unpacking
from broker.formats.common.context import Options
from broker.inbox import Inbox
from broker.network.buffers import Buffers
from broker.rules.reading import ParsedInput, Receipt


@dataclass
class _Body:
    chunks: list[bytes] = field(default_factory=list)  # Just one, once it has all arrived.
    size: int = 0
    charset: str = ""


class ReportReceiver:
    def __init__(
        self, limits: Limits, inbox: Inbox, buffers: Buffers, record: MessageRecord
    ) -> None:
        self._limits, self._inbox, self._buffers, self._record = limits, inbox, buffers, record

    async def receive(
        self,
        request: Request,
        client: Principal,
        read: Callable[[bytes, Options], ParsedInput] = inputs.read,
        max_size: int | None = None,
    ) -> Receipt:
        """Reads the body within the limits, hands it in and records the outcome. Raises Refusal."""
        body, reason = _Body(), "the broker failed on this request"

        def read_decoded(data: bytes, options: Options) -> ParsedInput:
            if read is not inputs.read:
                data = inputs.as_document(data, options)
            return read(data, options)

        try:
            async with self._buffered_body(request, body, max_size) as data:
                receipt = await self._inbox.receive(
                    data, client, read_decoded, charset=body.charset
                )
            reason = receipt.reason
            return receipt
        except Refusal as refusal:
            reason = str(refusal)
            raise
        finally:
            start = next(iter(body.chunks), b"")
            request.state.report_start = start[: inputs.HEADER_SEARCH]
            self._record.add(
                "in",
                host_and_port(*request.client) if request.client else "",
                start,
                "refused" if reason else "accepted",
                client=client.name,
                type=f"{request.method} {request.url.path}",
                reason=reason,
                size=body.size,
                has_beds=bool(client.beds),
            )

    async def preview(self, request: Request, client: Principal) -> Submission:
        """Reads the body as `receive` does, and neither applies nor records it."""
        body = _Body()
        async with self._buffered_body(request, body, None) as data:
            return await self._inbox.preview(data, client, body.charset)

    @asynccontextmanager
    async def _buffered_body(
        self, request: Request, body: _Body, max_size: int | None
    ) -> AsyncIterator[bytes]:
        """The unpacked body, which counts against the read buffers until the block ends."""
        too_large = TooLarge(f"the body is over {max_size} bytes")
        if max_size is None or max_size > self._limits.message_size:
            max_size = self._limits.message_size
            too_large = TooLarge(f"the report is over {max_size} bytes (limits.message_size)")
        if int(request.headers.get("content-length", 0)) > max_size:
            raise too_large

        def keep(chunk: bytes) -> None:
            if body.size + len(chunk) > max_size:
                raise too_large
            body.size = self._buffers.resize(body.size, body.size + len(chunk))
            body.chunks.append(chunk)

        try:
            await _read_chunks(request, self._limits, keep)
            data = b"".join(body.chunks)
            body.chunks = [data]
            coding = request.headers.get("content-encoding", "")
            if coding or unpacking.is_gzip(data):
                data = await asyncio.to_thread(unpacking.unpacked, data, max_size, coding)
                body.chunks = [data]
                body.size = self._buffers.resize(body.size, len(data))
            media_type = parsed_media_type(request.headers.get("content-type", ""))
            body.charset = media_type.get_content_charset("")
            yield data
        finally:
            self._buffers.resize(body.size, 0)


async def read_body(request: Request, max_size: int, limits: Limits, too_large: str = "") -> bytes:
    """For a body that is not a report. `too_large` replaces the usual error text."""
    body = bytearray()

    def keep(chunk: bytes) -> None:
        body.extend(chunk)
        if len(body) > max_size:
            raise TooLarge(too_large or f"the body is over {max_size} bytes")

    await _read_chunks(request, limits, keep)
    return bytes(body)


async def _read_chunks(request: Request, limits: Limits, keep: Callable[[bytes], None]) -> None:
    try:
        async with asyncio.timeout(limits.frame_timeout):
            async for chunk in request.stream():
                keep(chunk)
    except (TimeoutError, ClientDisconnect):
        problem = "the body did not arrive whole in time (limits.frame_timeout)"
        raise ApplicationError(problem) from None


def parsed_media_type(value: str) -> Message:
    parsed = Message()
    parsed["content-type"] = value
    return parsed
