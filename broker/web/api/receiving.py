"""Takes a report from the body of a request, for every route that accepts one."""

import asyncio
from collections.abc import Callable
from email.message import Message

from fastapi import Request
from starlette.requests import ClientDisconnect

from broker.config.settings import Client, Limits
from broker.config.units import host_and_port
from broker.core.commit.message_record import MessageRecord
from broker.errors import ApplicationError, Refusal, TooLarge
from broker.formats import inputs, unpacking
from broker.formats.context import Options
from broker.inbox import Inbox
from broker.model.reading import ParsedInput, Receipt
from broker.network.buffers import Buffers


class ReportReceiver:
    def __init__(
        self, limits: Limits, inbox: Inbox, buffers: Buffers, record: MessageRecord
    ) -> None:
        self._limits, self._inbox, self._buffers, self._record = limits, inbox, buffers, record

    async def receive(
        self,
        request: Request,
        client: Client,
        read: Callable[[bytes, Options], ParsedInput] = inputs.read,
        most: int | None = None,
    ) -> Receipt:
        """Reads the body within the limits, hands it in and records the outcome. Raises Refusal."""
        chunks: list[bytes] = []
        held, reason = 0, "the broker failed on this request"
        limits = self._limits
        too_large = TooLarge(f"the body is over {most} bytes")
        if most is None or most > limits.message_size:
            most = limits.message_size
            too_large = TooLarge(f"the report is over {most} bytes (limits.message_size)")

        def read_decoded(data: bytes, options: Options) -> ParsedInput:
            if read is not inputs.read:
                data = inputs.as_document(data, options)
            return read(data, options)

        try:
            if int(request.headers.get("content-length", 0)) > most:
                raise too_large
            try:
                async with asyncio.timeout(limits.frame_timeout):
                    async for chunk in request.stream():
                        if held + len(chunk) > most:
                            raise too_large
                        held = self._buffers.resize(held, held + len(chunk))
                        chunks.append(chunk)
            except (TimeoutError, ClientDisconnect):
                raise ApplicationError(
                    "the body did not arrive whole in time (limits.frame_timeout)"
                ) from None
            chunks = [b"".join(chunks)]
            coding = request.headers.get("content-encoding", "")
            if coding or unpacking.is_gzip(chunks[0]):
                chunks[0] = await asyncio.to_thread(unpacking.unpacked, chunks[0], most, coding)
                held = self._buffers.resize(held, len(chunks[0]))
            charset = parsed_media_type(
                request.headers.get("content-type", "")
            ).get_content_charset("")
            receipt = await self._inbox.receive(chunks[0], client, read_decoded, charset=charset)
            reason = receipt.reason
            return receipt
        except Refusal as refusal:
            reason = str(refusal)
            raise
        finally:
            self._buffers.resize(held, 0)
            start = next(iter(chunks), b"")  # The whole body, if it all arrived.
            request.state.report_start = start[: inputs.HEADER_SEARCH]
            self._record.add(
                "in",
                host_and_port(*request.client) if request.client else "",
                start,
                "refused" if reason else "accepted",
                client=client.name,
                type=f"{request.method} {request.url.path}",
                reason=reason,
                size=held,
            )


def parsed_media_type(value: str) -> Message:
    parsed = Message()
    parsed["content-type"] = value
    return parsed
