"""An input on its way in: each of its facilities as a statement, with its time and sender."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple

from msgspec import json
from msgspec.structs import replace

from broker.config.settings import FeedSettings, Reporter
from broker.errors import Code, Unavailable
from broker.model import Facility, Report, join_texts, mixing
from broker.model.marks import NO_MARKS, Marks
from broker.model.merging import Stamp, Statement, outline_of
from broker.model.reading import Finding, ParsedInput, Receipt
from broker.model.scope import FilterValues
from broker.model.status import ReceivedReport


class Arrival(NamedTuple):
    now: datetime
    written: datetime | None = None  # For a file or page that a feed fetched, when it is known.

    @property
    def arrived(self) -> datetime:
        return min(self.now, self.written or self.now)


class Offer(NamedTuple):
    """One facility of an input. Its id has the sender's prefix, but may still be an alias."""

    statement: Statement
    source: ReceivedReport
    marks: Marks  # What a broker upstream says of it.
    made_id: str  # The id under which it may already be stored.
    digest: str  # Of what a feed fetched, if that has no date.
    filter_values: FilterValues  # Those of the statement alone, worked out ahead of the commit.


class Submission:
    def __init__(
        self, parsed: ParsedInput, raw: bytes, reporter: Reporter, arrival: Arrival
    ) -> None:
        self.parsed, self.raw, self.reporter, self.arrival = parsed, raw, reporter, arrival
        self.is_update = parsed.is_update or reporter.updates
        self.receipt = Receipt(refused=list(parsed.errors))
        self.sources: list[ReceivedReport] = []
        self.offers: list[Offer] = []
        for mixed in parsed.reports:
            for report in mixing.separated(mixed, parsed.relayed_by, lambda m: self.warn("", m)):
                self._add(report)

    def refuse(self, id: str, message: str, code: Code) -> None:
        self.receipt.refused.append(Finding(message, code, id))

    def warn(self, id: str, message: str) -> None:
        self.receipt.warnings.append(Finding(message, Code.MESSAGE_ACCEPTED, id))

    def slices(self, size: int) -> list[list[Offer]]:
        """About `size` offers each. All the offers of one facility are in the same slice."""
        by_id: dict[str, list[Offer]] = {}
        for offer in self.offers:
            id = offer.statement.facility.id
            by_id[id] = by_id.pop(id, [])  # It takes the place of its last offer.
            by_id[id].append(offer)
        slices: list[list[Offer]] = [[]]
        for offers in by_id.values():
            if len(slices[-1]) >= size:
                slices.append([])
            slices[-1] += offers
        return slices

    @contextmanager
    def committing(self, offers: list[Offer]) -> Iterator[None]:
        """For the commit of a slice. Forgets what was decided, if the store did not take it."""
        receipt = self.receipt
        lists: list[list[Any]] = [receipt.accepted, receipt.changed]
        lists += [receipt.refused, receipt.warnings]
        lengths = list(map(len, lists))
        unstored = [offer.source for offer in offers if not offer.source.id]
        try:
            yield
        except Unavailable:
            for items, length in zip(lists, lengths, strict=True):
                del items[length:]
            for source in unstored:
                source.id = 0
            raise
        if self.raw and (ids := [source.id for source in unstored if source.id]):
            self._stored_with(min(ids))

    def _stored_with(self, report_id: int) -> None:
        """The input is stored once, so the reports of later slices only say where it is."""
        self.raw = b""
        for source in self.sources:
            if not source.id:
                source.input_in = report_id

    def _add(self, report: Report) -> None:
        header = replace(report, facilities=())
        if self.is_update:
            header = replace(header, remarks=None, period=None)
        source = ReceivedReport(header, self.arrival.now, self.reporter.name)
        self.sources.append(source)
        for facility in report.facilities:
            if self.is_update and report.remarks:
                # An update has no opening of its own in a push, so its remarks go with it.
                facility = replace(facility, remarks=join_texts(facility.remarks, report.remarks))
            if facility.id.isprintable():
                self.offers.append(self._offer(facility, source))
            else:
                id = self.reporter.id_prefix + facility.id
                self.refuse(id, "the id holds an invisible character", Code.DATA_TYPE_ERROR)

    def _offer(self, facility: Facility, source: ReceivedReport) -> Offer:
        parsed, prefix, own_id = self.parsed, self.reporter.id_prefix, facility.id
        if prefix:
            parent_id = facility.parent_id and prefix + facility.parent_id
            facility = replace(facility, id=prefix + own_id, parent_id=parent_id)
        withdrawn = parsed.withdrawn.get(own_id, frozenset())
        made_id = prefix + parsed.made_ids[own_id] if own_id in parsed.made_ids else ""
        digest = ""
        if facility.last_update is None and isinstance(self.reporter, FeedSettings):
            digest = hashlib.sha256(json.encode((facility, source.header))).hexdigest()[:16]
        statement = Statement(facility, self._stamp(facility), withdrawn, outline_of(facility))
        marks, values = parsed.marks.get(own_id, NO_MARKS), FilterValues.of(facility, frozenset())
        return Offer(statement, source, marks, made_id, digest, values)

    def _stamp(self, facility: Facility) -> Stamp:
        # In whole seconds, lest the next report, stamped in the same second, seem older.
        arrived = self.arrival.arrived.replace(microsecond=0)
        as_of = facility.last_update or arrived
        if as_of > self.arrival.now:
            self.warn(facility.id, f"lastUpdate {as_of.isoformat()} is in the future; using now")
            as_of = arrived
        return Stamp(as_of, self.reporter.name, facility.last_update, self.is_update)
