"""Reports in over HTTP."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from email.message import Message

from fastapi import APIRouter, Request
from starlette.requests import ClientDisconnect
from starlette.responses import Response

from broker.config.settings import Client
from broker.config.units import host_and_port
from broker.core.facilities.intake import Receipt
from broker.core.hub import Hub
from broker.errors import ApplicationError, Code, Refusal, TooLarge, Unavailable
from broker.formats import inputs, unpacking
from broker.formats.context import Options
from broker.formats.hl7v2.acks import Problem, application_code, codes_due, write_ack
from broker.formats.hl7v2.charsets import CODECS, UTF8
from broker.model.query import Header
from broker.model.reading import Finding, ParsedInput
from broker.web.auth.guard import Publisher, TheHub
from broker.web.responses import Json, status_of

router = APIRouter()
_STATUS_BY_CODE = {Code.DUPLICATE_KEY_IDENTIFIER: 409, Code.APPLICATION_INTERNAL_ERROR: 403}
_ER7_TYPES = ("x-application/hl7-v2+er7", "application/hl7-v2+er7", "application/hl7-v2")


@router.post("/api/reports", response_class=Json)
async def post_report(request: Request, hub: TheHub, client: Publisher) -> Response:
    """Takes a report in any input format. What `accepted` lists is on disk."""
    if media_type := _wanted_ack(request):
        return await _acknowledged(request, hub, client, media_type)
    try:
        receipt = await receive(request, hub, client)
    except Refusal as refusal:
        whole = Receipt(refused=[Finding(str(refusal), refusal.code)])
        return Json({**vars(whole), "error": str(refusal)}, status_of(refusal))
    if not receipt.refused:
        return Json(receipt)
    return Json({**vars(receipt), "error": receipt.reason}, status_of_refused(receipt))


def _wanted_ack(request: Request) -> str:
    """The media type of an HL7 ACK, if the request prefers one to JSON."""
    best, highest = "", 0.0
    for offer in request.headers.get("accept", "").split(","):
        parsed, quality = _media_type(offer), 1.0
        with suppress(ValueError):
            quality = float(str(parsed.get_param("q", "1")))
        if parsed.get_content_type() in (*_ER7_TYPES, "application/json") and quality > highest:
            best, highest = parsed.get_content_type(), quality
    return best if best in _ER7_TYPES else ""


def _media_type(value: str) -> Message:
    parsed = Message()
    parsed["content-type"] = value
    return parsed


async def _acknowledged(request: Request, hub: Hub, client: Client, media_type: str) -> Response:
    """HL7 over HTTP gives the verdict in the ACK. Only a failure worth a retry is not 200."""
    status = 200
    try:
        receipt = await receive(request, hub, client)
        code, problems = "AE" if receipt.refused else "AA", receipt.problems
    except Refusal as refusal:
        code, problems = application_code(refusal), [Problem.of(refusal)]
        if isinstance(refusal, Unavailable):
            status = status_of(refusal)
    header = inputs.header_of(request.state.report_start) or Header(trigger="R01")
    # A request has exactly one response, so it is the last ACK that MLLP would give.
    code = [code, *codes_due(header, code, problems)][-1]
    ack = write_ack(hub.sender, header, code, problems)
    charset = CODECS[header.charset or UTF8].replace("iso8859", "iso-8859").replace("_", "-")
    return Response(ack, status, media_type=f"{media_type}; charset={charset}")


def status_of_refused(receipt: Receipt) -> int:
    statuses = {_STATUS_BY_CODE.get(finding.code, 422) for finding in receipt.refused}
    return statuses.pop() if len(statuses) == 1 else 422


async def receive(
    request: Request,
    hub: Hub,
    client: Client,
    read: Callable[[bytes, Options], ParsedInput] = inputs.read,
) -> Receipt:
    """Reads the body within the limits, ingests it and records the outcome. Raises Refusal."""
    chunks: list[bytes] = []
    held, reason = 0, "the broker failed on this request"
    limits = hub.config.limits
    too_large = TooLarge(f"the report is over {limits.message_size} bytes (limits.message_size)")

    def read_decoded(data: bytes, options: Options) -> ParsedInput:
        if read is not inputs.read:
            data = inputs.as_document(data, options)
        return read(data, options)

    try:
        if int(request.headers.get("content-length", 0)) > limits.message_size:
            raise too_large
        try:
            async with asyncio.timeout(limits.frame_timeout):
                async for chunk in request.stream():
                    if held + len(chunk) > limits.message_size:
                        raise too_large
                    held = hub.buffers.resize(held, held + len(chunk))
                    chunks.append(chunk)
        except (TimeoutError, ClientDisconnect):
            raise ApplicationError(
                "the body did not arrive whole in time (limits.frame_timeout)"
            ) from None
        chunks = [b"".join(chunks)]
        coding = request.headers.get("content-encoding", "")
        if coding or unpacking.is_gzip(chunks[0]):
            chunks[0] = await asyncio.to_thread(
                unpacking.unpacked, chunks[0], limits.message_size, coding
            )
            held = hub.buffers.resize(held, len(chunks[0]))
        charset = _media_type(request.headers.get("content-type", "")).get_content_charset("")
        receipt = await hub.ingest(chunks[0], client, read_decoded, charset=charset)
        reason = receipt.reason
        return receipt
    except Refusal as refusal:
        reason = str(refusal)
        raise
    finally:
        hub.buffers.resize(held, 0)
        request.state.report_start = chunks[0][: inputs.HEADER_SEARCH] if chunks else b""
        hub.recorder.add(
            "in",
            host_and_port(*request.client) if request.client else "",
            chunks[0] if chunks else b"",
            "refused" if reason else "accepted",
            client=client.name,
            type=f"POST {request.url.path}",
            reason=reason,
            size=held,
        )
