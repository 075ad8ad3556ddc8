"""Reports, updates and confirmations over HTTP."""

import dataclasses
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Depends, HTTPException, Query, Request
from msgspec.structs import replace
from pydantic import Field
from starlette.responses import Response

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.commit.committer import Committer
from broker.core.coordination.confirmations import Confirmations
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, Code, ConfigError, Refusal, Unavailable
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.hl7v2.acks import Problem, application_code, codes_due, problems_of, write_ack
from broker.formats.hl7v2.charsets import CODECS, UTF8
from broker.formats.hl7v2.sender import Sender
from broker.formats.json.update import MAX_UPDATE_SIZE, read_update
from broker.formats.table.mapping import read_mapping
from broker.model import Facility, Value
from broker.rules.parts import MAX_PARTS
from broker.rules.query import Header
from broker.rules.reading import Finding, ParsedInput, Receipt
from broker.web.api import actions
from broker.web.api.receiving import ReportReceiver, parsed_media_type
from broker.web.auth.guard import Publisher, Updater
from broker.web.openapi import TEXT, describe, json_content
from broker.web.routing import (
    Given,
    Json,
    refuse_unknown_parameters,
    status_of,
    status_of_receipt,
)

router = APIRouter()
_ER7_TYPES = ("x-application/hl7-v2+er7", "application/hl7-v2+er7", "application/hl7-v2")
# The examples are marked as a drill, so that a live broker refuses them.
_EXAMPLE_CSV = "id,name,mode,service,available,baseline\nEXAMPLE,Example,drill,burnUnit,2,5\n"
_EXAMPLE_ER7 = (
    "MSH|^~\\&|BEDS||||20260311084000-0800||RTB^Z09^RTB_Z09|1|T|2.8\n"
    "RDF|2|tableLabel~ID\nRDT|Facility|EXAMPLE\n"
)
_REPORT = {
    "text/csv": {"schema": TEXT, "example": _EXAMPLE_CSV},
    "x-application/hl7-v2+er7": {"schema": TEXT, "example": _EXAMPLE_ER7},
    "application/xml": {"schema": TEXT},
    "application/octet-stream": {"schema": TEXT | {"format": "binary"}},  # Such as a workbook.
}
_EXAMPLE_UPDATE = {
    "services": [{"code": "burnUnit", "beds": {"available": 0, "baseline": 5}}],
    "emergency_department": {"traffic": {"status": "advisory"}},
}


@dataclass(kw_only=True)
class RefusedReceipt(Receipt):
    """Some or all was refused. What `accepted` lists is stored all the same."""

    error: str


_REFUSALS = dict.fromkeys((400, 409, 413, 422, 503), RefusedReceipt)


class Preview(Value, frozen=True):
    facilities: list[Facility]
    refused: list[Finding]
    warnings: list[Finding]
    is_update: bool | None = None  # Left out if the input could not be read.
    error: str | None = None


async def _with_mapping(
    client: Publisher,
    mapping: Annotated[str, Query(description="TOML for a table, in place of the client's")] = "",
) -> Principal:
    if not mapping:
        return client
    try:
        read_mapping(mapping.encode())
    except ConfigError as error:
        raise HTTPException(400, f"mapping: {error}") from None
    return dataclasses.replace(client, mapping=mapping.encode())


_PublisherWithMapping = Annotated[Principal, Depends(_with_mapping)]


@router.post("/api/reports", openapi_extra=describe(Receipt, other_answers=_REFUSALS, body=_REPORT))
async def post_report(
    request: Request,
    receiver: Given[ReportReceiver],
    sender: Given[Sender],
    client: _PublisherWithMapping,
) -> Response:
    """Takes a report in any input format. What `accepted` lists is on disk."""
    if media_type := _preferred_ack_type(request):
        return await _answer_with_ack(request, receiver, sender, client, media_type)
    return await _answer_with_json(receiver.receive(request, client))


@router.post(
    "/api/reports/preview",
    openapi_extra=describe(Preview, other_answers=dict.fromkeys(_REFUSALS, Preview), body=_REPORT),
)
async def preview_report(
    request: Request,
    receiver: Given[ReportReceiver],
    registry: Given[Registry],
    client: _PublisherWithMapping,
) -> Response:
    """What a table, or any other report, would state. Nothing is applied or recorded.

    It answers with the status and `error` that sending would give, but does not check whether
    another sender owns an id.
    """
    try:
        submission = await receiver.preview(request, client)
    except Refusal as refusal:
        refused = [Finding(str(refusal), refusal.code)]
        return Json(Preview([], refused, [], error=str(refusal)), status_of(refusal))
    facilities = []
    for each in submission.inputs:
        facility = each.statement.facility
        if client.covers(registry.resolver()(facility.id)):
            facilities.append(facility)
        else:
            problem = f"{client.name} may not report this facility"
            submission.refuse(facility.id, problem, Code.APPLICATION_INTERNAL_ERROR)
    receipt = submission.receipt
    receipt.warnings += submission.parsed.warnings
    answer = Preview(facilities, receipt.refused, receipt.warnings, submission.is_update)
    if receipt.refused:
        return Json(replace(answer, error=receipt.reason), status_of_receipt(receipt))
    return Json(answer)


@router.patch(
    "/api/facilities/{id:path}",
    openapi_extra=describe(
        Receipt, other_answers=_REFUSALS, body=json_content(Facility, _EXAMPLE_UPDATE)
    ),
)
async def update_facility(
    id: str,
    request: Request,
    receiver: Given[ReportReceiver],
    facilities: Given[Facilities],
    registry: Given[Registry],
    committer: Given[Committer],
    client: Updater,
    if_revision: int | None = None,
) -> Response:
    """States some parts of a facility, in the model's own JSON. `null` withdraws a part.

    A plain string serves for any text. A comment or reason needs a status or colour beside it, and
    a service's remarks or a trauma centre need `status`. A colour alone is refused while that part
    is not OK, closed or on advisory.
    """

    def is_known(id: str) -> bool:
        id = registry.resolver()(id)
        return id in facilities.by_id or id in registry.by_id

    # The URL may have the id with or without the client's id_prefix.
    if id.startswith(client.id_prefix) and is_known(id):
        id = id.removeprefix(client.id_prefix)
    full_id = client.id_prefix + id
    if not is_known(full_id):
        await committer.refresh()  # Another node may have taken its first report just now.
    # An id outside the client's bounds is refused later, alike whether it is known or not.
    is_unknown = not is_known(full_id) and client.covers(full_id)

    def read(data: bytes, options: Options) -> ParsedInput:
        parsed = read_update(data, options, id)
        parsed.if_revision = if_revision
        if is_unknown and not parsed.facilities[0].name:
            problem = "no such facility; register it, or give its name"
            raise ApplicationError(problem, Code.UNKNOWN_KEY_IDENTIFIER)
        return parsed

    return await _answer_with_json(receiver.receive(request, client, read, MAX_UPDATE_SIZE))


async def _answer_with_json(receiving: Awaitable[Receipt]) -> Json:
    try:
        receipt = await receiving
    except Refusal as refusal:
        whole = Receipt(refused=[Finding(str(refusal), refusal.code)])
        return Json({**vars(whole), "error": str(refusal)}, status_of(refusal))
    if not receipt.refused:
        return Json(receipt)
    return Json({**vars(receipt), "error": receipt.reason}, status_of_receipt(receipt))


def _preferred_ack_type(request: Request) -> str:
    """The media type of an HL7 ACK, if the request prefers one to JSON."""
    best, highest = "", 0.0
    for offer in request.headers.get("accept", "").split(","):
        parsed, quality = parsed_media_type(offer), 1.0
        with suppress(ValueError):
            quality = float(str(parsed.get_param("q", "1")))
        if parsed.get_content_type() in (*_ER7_TYPES, "application/json") and quality > highest:
            best, highest = parsed.get_content_type(), quality
    return best if best in _ER7_TYPES else ""


async def _answer_with_ack(
    request: Request, receiver: ReportReceiver, sender: Sender, client: Principal, media_type: str
) -> Response:
    """HL7 over HTTP gives the verdict in the ACK. Only a failure worth a retry is not 200."""
    try:
        receipt = await receiver.receive(request, client)
        code, problems = "AE" if receipt.refused else "AA", problems_of(receipt)
    except Refusal as refusal:
        code, problems = application_code(refusal), [Problem.of(refusal)]
        if isinstance(refusal, Unavailable):
            # HL7 over HTTP 2.6 forbids an HL7 content type on an error.
            return Response(f"{refusal}\n", status_of(refusal), media_type="text/plain")
    header = inputs.header_of(request.state.report_start) or Header(trigger="R01")
    # A request has exactly one response, so it is the last ACK that MLLP would give.
    code = [code, *codes_due(header, code, problems)][-1]
    ack = write_ack(sender, header, code, problems)
    charset = CODECS[header.charset or UTF8].replace("iso8859", "iso-8859").replace("_", "-")
    return Response(ack, media_type=f"{media_type}; charset={charset}")


class Confirmation(actions.ActionBody):
    parts: Annotated[list[str], Field(min_length=1, max_length=MAX_PARTS)] | None = None


@router.post(
    "/api/facilities/{id:path}/confirm",
    dependencies=[Depends(refuse_unknown_parameters)],
    openapi_extra=describe(
        Receipt, body=Confirmation.content({"parts": ["status"]}), is_body_optional=True
    ),
)
async def confirm_facility(
    id: str,
    request: Request,
    config: Given[Config],
    confirmations: Given[Confirmations],
    client: Updater,
    if_revision: int | None = None,
) -> Json:
    """Says that these parts, or else all that are not stale, still hold. It changes no value."""
    names = (await actions.read_action(request, Confirmation, config.limits)).parts
    return Json(await actions.outcome_of(confirmations.confirm(id, client, names, if_revision)))
