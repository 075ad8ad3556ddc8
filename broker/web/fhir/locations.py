"""Single beds as FHIR Locations. We keep each bed's state, and not the resource."""

from fastapi import APIRouter, Request, Response

from broker.core.access import Principal
from broker.errors import ApplicationError, Forbidden
from broker.formats.common.context import Options
from broker.formats.fhir import resources
from broker.formats.fhir.groups import writer
from broker.formats.fhir.locations import FhirLocation, ParsedLocations, holds_beds, read_locations
from broker.inbox import Read
from broker.rules.reading import ParsedInput, Receipt
from broker.web.api.receiving import ReportReceiver
from broker.web.auth.guard import Publisher
from broker.web.fhir.openapi import DRILL, describe
from broker.web.fhir.responses import Fhir, failed_entry, refused, warnings_outcome
from broker.web.routing import Given

router = APIRouter(prefix="/fhir")
_EXAMPLE = {
    "resourceType": "Location",
    "meta": DRILL,
    "identifier": [{"value": "ICU^1^A"}],
    "operationalStatus": {"system": "http://terminology.hl7.org/CodeSystem/v2-0116", "code": "O"},
}
_MAX_SIZE = 2**20  # Of one Location.


@router.post(
    "/Location", openapi_extra=describe(resources.Outcome, takes=[FhirLocation], example=_EXAMPLE)
)
async def post_location(
    request: Request, receiver: Given[ReportReceiver], client: Publisher
) -> Response:
    """Takes a bed's `operationalStatus`, from a client that has a bed list."""
    return await _take(request, receiver, client, "")


@router.put(
    "/Location/{id}",
    openapi_extra=describe(resources.Outcome, takes=[FhirLocation], example=_EXAMPLE),
)
async def put_location(
    id: str, request: Request, receiver: Given[ReportReceiver], client: Publisher
) -> Response:
    """The same as POST. The bed list may know the bed by this id."""
    return await _take(request, receiver, client, id)


# A conditional update. Its criteria are not needed, as the Location itself names the bed.
router.add_api_route("/Location", post_location, methods=["PUT"], include_in_schema=False)


async def _take(request: Request, receiver: ReportReceiver, client: Principal, id: str) -> Response:
    def read(data: bytes, options: Options) -> ParsedInput:
        if client.beds is None:
            raise Forbidden("Locations are taken only from a client that has the beds setting")
        if resources.type_of(data) == "Bundle":
            raise ApplicationError("expected one Location; POST /fhir takes a Bundle")
        return read_locations(data, options, id).reading

    receipt = await receiver.receive(request, client, read, _MAX_SIZE)
    if receipt.refused:
        return refused(receipt)
    taken = writer.outcome("information", "informational", "the bed's status is taken")
    return Fhir(resources.encode(warnings_outcome(receipt.warnings) or taken))


class LocationBatch:
    """Takes a Bundle of beds, and leaves any other to `read_counts`."""

    def __init__(self, read_counts: Read) -> None:
        self._read_counts = read_counts
        self.parsed: ParsedLocations | None = None

    def read(self, data: bytes, options: Options) -> ParsedInput:
        if not holds_beds(data, options):
            return self._read_counts(data, options)
        self.parsed = read_locations(data, options)
        return self.parsed.reading

    def answer(self, receipt: Receipt, *, drill: bool) -> Response:
        assert self.parsed
        if of_facilities := [finding for finding in receipt.refused if finding.facility]:
            return refused(Receipt(refused=of_facilities))
        responses, warnings = [], warnings_outcome(receipt.warnings)
        for problem in self.parsed.problems:
            if problem:
                responses.append(failed_entry(422, problem))
            else:
                responses.append(resources.Response("200 OK", warnings))
                warnings = None  # They go with the first entry that was taken.
        return Fhir(writer.batch_response(responses, drill=drill))
