"""Takes a Bundle of Groups or MeasureReports, and answers each of its entries."""

from collections.abc import Iterable, Iterator

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, Code
from broker.formats.common.context import Options
from broker.formats.fhir.bundles import EntryResult, ParsedBundle, open_bundle
from broker.formats.fhir.groups import reader, updates, writer
from broker.formats.fhir.measures.reader import parse_measures
from broker.formats.fhir.reader import is_of_measures
from broker.formats.fhir.resources import Bundle, Outcome, Response
from broker.rules.reading import Finding, ParsedInput, Receipt
from broker.rules.status import CurrentStatus
from broker.web.fhir.responses import failed_entry, failure, warnings_outcome
from broker.web.routing import status_of_receipt

_NOT_HELD = "no count of yours came in a Group of this id; send the Group with active = false"


class Batch:
    def __init__(
        self, facilities: Facilities, registry: Registry, clock: Clock, client: Principal
    ) -> None:
        self._facilities, self._registry = facilities, registry
        self._clock, self._client = clock, client
        self._parsed = ParsedBundle(ParsedInput())
        self.is_batch = False  # Whether it is a FHIR batch, whose entries are each answered.

    def read(self, data: bytes, options: Options) -> ParsedInput:
        bundle = open_bundle(data)
        if is_of_measures([bundle]):
            return self._read_measures(bundle, options)
        if bundle.type != "batch":
            problem = f"expected a Bundle of type batch, not a {bundle.type}"
            raise ApplicationError(
                f"{problem}; POST /api/reports takes any", Code.UNSUPPORTED_MESSAGE_TYPE
            )
        self.is_batch = True
        self._parsed = reader.parse_groups([bundle], options, is_batch=True)
        reading, sender = self._parsed.reading, self._client.name
        updates.drop_echoes(reading, self._current_status, sender, self._clock.now())
        if reading.is_update:
            updates.reopen(reading, self._current_status, sender)
            updates.delete(self._parsed, self._current_statuses(), sender)
        return reading

    def read_measures(self, data: bytes, options: Options) -> ParsedInput:
        return self._read_measures(open_bundle(data), options)

    def is_refused(self, receipt: Receipt) -> bool:
        """Whether nothing at all was taken."""
        refused = self._by_facility(receipt.refused)
        named = {
            self._our_id(result.facility)
            for result in self._parsed.entry_results
            if result.facility
        }
        return bool(refused) and not receipt.accepted and named <= refused.keys()

    def responses(self, receipt: Receipt) -> list[Response]:
        refused, warnings = map(self._by_facility, (receipt.refused, receipt.warnings))
        refusals = {
            facility: failed_entry(
                status_of_receipt(Receipt(refused=findings)), *map(str, findings)
            )
            for facility, findings in refused.items()
        }
        responses = []
        for result in self._parsed.entry_results:
            facility = self._our_id(result.facility) if result.facility else ""
            if result.problem:
                responses.append(failed_entry(422, result.problem))
            elif facility in refusals:
                responses.append(refusals[facility])
            elif result.method == "DELETE":
                responses.append(self._answer_to_delete(result))
            else:
                # A facility's warnings go with its first entry.
                outcome = warnings_outcome(warnings.pop(facility, []))
                responses.append(Response("200 OK", outcome))
        return responses

    def summary(self, receipt: Receipt) -> Outcome:
        """The answer to a Bundle that is not a batch, or to a single report."""
        taken = f"facilities stored: {len(receipt.accepted)}"
        issues = failure(status_of_receipt(receipt), *map(str, receipt.refused)).issue
        issues += writer.outcome("information", "informational", taken).issue
        if warnings := warnings_outcome(receipt.warnings):
            issues += warnings.issue
        return Outcome("OperationOutcome", issues)

    def _read_measures(self, bundle: Bundle, options: Options) -> ParsedInput:
        if bundle.type == "transaction":
            problem = "a transaction is all or nothing, and we take each facility on its own"
            raise ApplicationError(
                f"{problem}; send a batch or a collection", Code.UNSUPPORTED_MESSAGE_TYPE
            )
        self.is_batch = bundle.type == "batch"
        self._parsed = parse_measures([bundle], options)
        return self._parsed.reading

    def _answer_to_delete(self, result: EntryResult) -> Response:
        # Another broker sends the whole facility with its DELETE, so the count is already gone.
        if result.facility or not self._parsed.reading.is_update:
            return Response("204 No Content")
        return failed_entry(404, _NOT_HELD)

    def _our_id(self, sent: str) -> str:
        return self._registry.resolve(self._client.id_prefix + sent)

    def _current_status(self, id: str) -> CurrentStatus | None:
        id = self._our_id(id)
        if not self._client.covers(id):
            return None
        return self._facilities.by_id.get(id)

    def _current_statuses(self) -> Iterator[tuple[str, CurrentStatus]]:
        """Each facility within the client's bounds, with an id that the client has for it."""
        prefix = self._client.id_prefix
        sent = (facility.id for facility in self._parsed.reading.facilities)
        in_batch = {self._registry.resolve(prefix + id): prefix + id for id in sent}
        # A large batch is read beside the event loop, which may change the facilities meanwhile.
        for status in list(self._facilities.by_id.values()):
            names = [in_batch.get(status.id, status.id)]
            if status.registration:
                names += status.registration.aliases
            name = next((name for name in names if name.startswith(prefix)), "")
            if name and self._client.covers(status.id):
                yield name.removeprefix(prefix), status

    def _by_facility(self, findings: Iterable[Finding]) -> dict[str, list[Finding]]:
        """By our id. The reader's findings have the id as sent; the intake's have the prefix."""
        reading = self._parsed.reading
        unprefixed = set(map(id, (*reading.errors, *reading.warnings)))
        found: dict[str, list[Finding]] = {}
        for finding in findings:
            prefix = (
                self._client.id_prefix if finding.facility and id(finding) in unprefixed else ""
            )
            found.setdefault(self._registry.resolve(prefix + finding.facility), []).append(finding)
        return found
