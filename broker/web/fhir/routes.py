"""The CapabilityStatement, and the routes that take Groups and MeasureReports."""

import asyncio
import uuid
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Request, Response

from broker.config.settings import Config
from broker.core.clock import Clock
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, Code, quoted
from broker.formats.common.context import Options
from broker.formats.fhir.capabilities import capabilities
from broker.formats.fhir.groups import writer
from broker.formats.fhir.measures.resources import MeasureReport
from broker.formats.fhir.resources import Outcome, Resource, decode, encode, type_of
from broker.inbox import Read
from broker.rules.reading import ParsedInput, Receipt
from broker.web.api.receiving import ReportReceiver
from broker.web.auth.guard import Publisher
from broker.web.fhir.batch import Batch
from broker.web.fhir.locations import LocationBatch
from broker.web.fhir.openapi import DRILL, CapabilityStatement, GroupBundle, MeasureBundle, describe
from broker.web.fhir.responses import Fhir, base_url, only_json, refused
from broker.web.routing import Given, status_of_receipt

router = APIRouter(prefix="/fhir")
_ONLY_JSON = [Depends(only_json)]
_BUNDLES = (GroupBundle, MeasureBundle)
_ResourceName = Literal["Bundle", "MeasureReport"]
_EXAMPLE_REPORT = {
    "resourceType": "MeasureReport",
    "meta": DRILL,
    "status": "complete",
    "type": "individual",
    "measure": "http://hl7.org/fhir/us/safr/Measure/BedCapacityMeasureExample|1.0.0",
    "subject": {"identifier": {"value": "EXAMPLE"}, "display": "Example"},
    "date": "2026-03-11T08:40:00-08:00",
    "period": {"start": "2026-03-11T08:40:00-08:00", "end": "2026-03-11T08:40:00-08:00"},
    "group": [
        {
            "code": {"coding": [{"system": "http://loinc.org", "code": "112574-9"}]},
            "population": [{"code": {"coding": [{"code": "initial-population"}]}, "count": 3}],
        }
    ],
}
_EXAMPLE_BUNDLE = {
    "resourceType": "Bundle",
    "type": "collection",
    "entry": [{"resource": _EXAMPLE_REPORT}],
}


@router.get("/metadata", openapi_extra=describe(CapabilityStatement))
async def get_metadata(request: Request, config: Given[Config]) -> Fhir:
    """The CapabilityStatement. FHIR clients ask for it before they log in."""
    statement = capabilities(config.mode, request.app.version, base_url(request, config))
    return Fhir(encode(statement))


class _Upload:
    """The body of one request. With a `kind` or an `id`, it must be that resource."""

    def __init__(
        self,
        request: Request,
        config: Given[Config],
        facilities: Given[Facilities],
        registry: Given[Registry],
        clock: Given[Clock],
        receiver: Given[ReportReceiver],
        client: Publisher,
    ) -> None:
        self._request, self._receiver, self._client = request, receiver, client
        self._drill = config.mode == "drill"
        self.batch = Batch(facilities, registry, clock, client)

    async def take_bundle(self, kind: _ResourceName | None = None, id: str = "") -> Response:
        beds = LocationBatch(self.batch.read)
        # A DELETE depends on its sender's earlier batches, so those go in one at a time.
        async with self._request.app.state.fhir_batch_locks[self._client.name]:
            receipt = await self._receive(beds.read, kind, id)
        if beds.parsed:
            return beds.answer(receipt, drill=self._drill)
        return await self._answer(receipt)

    async def take_measures(self, kind: _ResourceName | None = None, id: str = "") -> Fhir:
        return await self._answer(await self._receive(self.batch.read_measures, kind, id))

    async def _receive(self, read: Read, kind: _ResourceName | None, id: str) -> Receipt:
        def checked(data: bytes, options: Options) -> ParsedInput:
            parsed = read(data, options)
            if kind and type_of(data) != kind:
                problem = f"the address is that of a {kind}, and the body is not one"
                raise ApplicationError(problem, Code.UNSUPPORTED_MESSAGE_TYPE)
            if id and (own := decode(data, Resource).id) not in ("", None, id):
                raise ApplicationError(f"its id is {quoted(str(own))}, and the address has another")
            return parsed

        return await self._receiver.receive(self._request, self._client, checked)

    async def _answer(self, receipt: Receipt) -> Fhir:
        batch = self.batch
        if not batch.is_batch:
            return Fhir(encode(batch.summary(receipt)), status_of_receipt(receipt))
        if batch.is_refused(receipt):  # A sender may look no further than the HTTP status.
            return refused(receipt)
        responses = await asyncio.to_thread(batch.responses, receipt)
        return Fhir(await asyncio.to_thread(writer.batch_response, responses, drill=self._drill))


Upload = Annotated[_Upload, Depends(_Upload)]


@router.post(
    "",
    dependencies=_ONLY_JSON,
    openapi_extra=describe(
        GroupBundle, Outcome, takes=(*_BUNDLES, MeasureReport), example=_EXAMPLE_REPORT
    ),
)
@router.post("/", include_in_schema=False, dependencies=_ONLY_JSON)
async def post_batch(upload: Upload) -> Response:
    """Takes a batch of Groups, or MeasureReports. An entry that is answered 200 is on disk."""
    return await upload.take_bundle()


@router.post(
    "/Bundle",
    openapi_extra=describe(
        Outcome, GroupBundle, takes=_BUNDLES, example=_EXAMPLE_BUNDLE, creates=True
    ),
)
@router.post("/Bundle/", include_in_schema=False)
async def post_bundle(request: Request, config: Given[Config], upload: Upload) -> Response:
    """Takes a Bundle as US SAFR submits it. Its counts are kept, but it cannot be read back."""
    response = await upload.take_bundle("Bundle")
    if response.status_code == 200 and not upload.batch.is_batch:
        response.status_code = 201
        response.headers["Location"] = f"{base_url(request, config)}/Bundle/{uuid.uuid4()}"
    return response


@router.put(
    "/Bundle/{id}",
    openapi_extra=describe(Outcome, GroupBundle, takes=_BUNDLES, example=_EXAMPLE_BUNDLE),
)
async def put_bundle(id: str, upload: Upload) -> Response:
    """The same as POST. The time of each count decides which is current, and not the id."""
    return await upload.take_bundle("Bundle", id)


@router.post(
    "/MeasureReport",
    openapi_extra=describe(
        Outcome, MeasureBundle, takes=(MeasureReport, MeasureBundle), example=_EXAMPLE_REPORT
    ),
)
@router.post("/MeasureReport/", include_in_schema=False)
async def post_measure_report(upload: Upload) -> Fhir:
    """Takes a US SAFR or SANER 1.0 report, or a Bundle of them, as an update."""
    return await upload.take_measures()


@router.put(
    "/MeasureReport/{id}",
    openapi_extra=describe(Outcome, takes=[MeasureReport], example=_EXAMPLE_REPORT),
)
async def put_measure_report(id: str, upload: Upload) -> Fhir:
    """The same as POST, for one report. Its subject names the facility, and not its id."""
    return await upload.take_measures("MeasureReport", id)
