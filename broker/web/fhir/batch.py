"""Takes a batch of Groups, and answers each of its entries."""

from collections.abc import Iterable
from http import HTTPStatus

from broker.config.settings import Client
from broker.core.clock import Clock
from broker.core.facilities.current import Facilities
from broker.errors import ApplicationError, Code
from broker.formats.context import Options
from broker.formats.fhir.groups import reader, updates, writer
from broker.formats.fhir.resources import Outcome, Response
from broker.model.reading import Finding, ParsedInput, Receipt
from broker.web.api.reports import status_of_refused

_ISSUE_TYPES = {
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    406: "not-supported",
    409: "conflict",
    413: "too-long",
    415: "not-supported",
    503: "transient",
}
_NO_DELETE = "Groups are not kept by id; to withdraw a count, send its Group with active = false"
_LISTED = 20


def failure(status: int, *messages: str) -> Outcome:
    return writer.outcome("error", _ISSUE_TYPES.get(status, "invalid"), *messages[:_LISTED])


class Batch:
    def __init__(self, facilities: Facilities, clock: Clock, client: Client) -> None:
        self._facilities, self._clock, self._client = facilities, clock, client
        self._parsed = reader.Parsed(ParsedInput())

    def read(self, data: bytes, options: Options) -> ParsedInput:
        bundle = reader.open_bundle(data)
        if bundle.type != "batch":
            problem = f"expected a Bundle of type batch, not a {bundle.type}"
            raise ApplicationError(
                f"{problem}; POST /api/reports takes any", Code.UNSUPPORTED_MESSAGE_TYPE
            )
        self._parsed = reader.parse([bundle], options)
        if self._parsed.fates and all(fate.method == "DELETE" for fate in self._parsed.fates):
            raise ApplicationError(_NO_DELETE, Code.UNSUPPORTED_MESSAGE_TYPE)
        updates.fit(self._parsed, self._held, self._clock.now())
        return self._parsed.reading

    def is_refused(self, receipt: Receipt) -> bool:
        """Whether nothing at all was taken."""
        refused = self._by_facility(receipt.refused)
        named = {fate.facility for fate in self._parsed.fates if fate.facility}
        return bool(refused) and not receipt.accepted and named <= refused.keys()

    def responses(self, receipt: Receipt) -> list[Response]:
        refused, warnings = map(self._by_facility, (receipt.refused, receipt.warnings))
        refusals = {
            facility: _no(status_of_refused(Receipt(refused=findings)), *map(str, findings))
            for facility, findings in refused.items()
        }
        responses = []
        for fate in self._parsed.fates:
            if fate.method == "DELETE":
                # A broker sends the facility whole beside it, which has withdrawn the count.
                is_done = self._parsed.reading.relayed
                responses.append(Response("204 No Content") if is_done else _no(405, _NO_DELETE))
            elif fate.problem:
                responses.append(_no(422, fate.problem))
            elif fate.facility in refusals:
                responses.append(refusals[fate.facility])
            else:
                # On the facility's first entry only.
                notes = [str(finding) for finding in warnings.pop(fate.facility, [])[:_LISTED]]
                outcome = writer.outcome("warning", "informational", *notes) if notes else None
                responses.append(Response("200 OK", outcome))
        return responses

    def _held(self, id: str) -> updates.Held | None:
        client = self._client
        status = self._facilities.by_id.get(client.id_prefix + id)
        if status and status.source.sender == client.name and client.covers(status.id):
            return updates.Held(status.known.facility, status.source.header, status.as_of)
        return None

    def _by_facility(self, findings: Iterable[Finding]) -> dict[str, list[Finding]]:
        """By the id as it was sent. The reader's findings have that; the intake's, the prefix."""
        reading = self._parsed.reading
        unprefixed = set(map(id, (*reading.errors, *reading.warnings)))
        found: dict[str, list[Finding]] = {}
        for finding in findings:
            prefix = "" if id(finding) in unprefixed else self._client.id_prefix
            found.setdefault(finding.facility.removeprefix(prefix), []).append(finding)
        return found


def _no(status: int, *messages: str) -> Response:
    return Response(f"{status} {HTTPStatus(status).phrase}", failure(status, *messages))
