"""SANER's push: every facility's Groups or its MeasureReport, to a Collector, on a schedule."""

import asyncio
from collections.abc import Sequence

from broker import network
from broker.config import settings
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.leased_tasks import FeedHealth, Task
from broker.core.scheduler import Scheduler
from broker.errors import PeerError, Refusal, Unavailable, quoted
from broker.formats.fhir.groups import writer
from broker.formats.fhir.measures.writer import has_counts, pushed_collection
from broker.formats.fhir.resources import (
    MEDIA_TYPE,
    Bundle,
    Group,
    Outcome,
    Response,
    decode,
    type_of,
)
from broker.network.remote import HttpFailure, HttpRemote, in_utf8
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus

FACILITIES_PER_BATCH = 100
_HEADERS = {"Content-Type": MEDIA_TYPE, "Accept": MEDIA_TYPE}
_GONE = ("404", "410")  # As good as success, for a DELETE.


class CollectorPush(Task):
    def __init__(
        self,
        collector: settings.Collector,
        config: settings.Config,
        facilities: Facilities,
        committer: Committer,
        scheduler: Scheduler,
        clock: Clock,
    ) -> None:
        safe_url = network.shown_url(collector.url)
        super().__init__(
            collector, FeedHealth(collector.name, "collector", safe_url), scheduler, clock
        )
        self.settings = collector
        self._facilities, self._committer = facilities, committer
        self._is_drill = config.mode == "drill"
        self._remote = HttpRemote(collector, config.limits)
        self._sent: dict[str, set[str]] = {}  # By facility: the Groups that the collector may hold.
        self._with_counts: set[str] = set()  # The facilities whose SAFR counts it may hold.
        self._retirements_sent: set[str] = set()

    async def run(self) -> None:
        await self.repeat(self.settings.every, self._push)

    async def _push(self) -> None:
        ids = self._facilities.in_scope(Scope(bounds=self.settings.facilities))
        ids += self._newly_retired()
        # With nothing to report, an empty batch still shows that we are alive.
        starts = range(0, len(ids) or 1, FACILITIES_PER_BATCH)
        taken = [await self._send(ids[start : start + FACILITIES_PER_BATCH]) for start in starts]
        if all(taken):
            self.health.reports += 1
            self.succeed()

    async def _send(self, ids: Sequence[str]) -> bool:
        """Returns whether all were taken. One that is refused must not keep the others back."""
        if self._committer.failure:
            raise Unavailable("not pushing: the store is failing, so our status may be stale")
        send = self._send_groups if self.settings.format == "groups" else self._send_reports
        try:
            await send([self._facilities.by_id[id] for id in ids])
        except (PeerError, Refusal) as error:
            is_about_content = isinstance(error, HttpFailure) and error.may_blame_content
            if is_about_content and len(ids) > 1:
                middle = len(ids) // 2
                return all([await self._send(ids[:middle]), await self._send(ids[middle:])])
            self.fail(f"facility {ids[0]}: {error}" if is_about_content and ids else str(error))
            return False
        return True

    def _newly_retired(self) -> tuple[str, ...]:
        """Retired facilities are in no scope, but the collector must be told of each once."""
        retired = {id for id, status in self._facilities.by_id.items() if status.marks.retired}
        self._retirements_sent &= retired
        return tuple(filter(self.settings.covers, sorted(retired - self._retirements_sent)))

    async def _send_reports(self, statuses: Sequence[CurrentStatus]) -> None:
        counted = await asyncio.to_thread(lambda: {s.id for s in statuses if has_counts(s)})
        self._with_counts |= counted  # Noted first, as the answer may get lost.
        # An empty report withdraws what the collector holds, so it is sent only until it is taken.
        statuses = [s for s in statuses if s.id in self._with_counts or s.marks.retired]
        if not statuses:
            return  # SAFR has no Bundle without a report.
        body = await asyncio.to_thread(pushed_collection, statuses, drill=self._is_drill)
        bundle = await self._post(body)
        for entry in bundle.entry if bundle else ():
            if entry.response and not entry.response.status.startswith("2"):
                raise PeerError(f"{self.health.source} refused an entry: {_quote(entry.response)}")
        self._with_counts -= {status.id for status in statuses} - counted
        self._retirements_sent.update(status.id for status in statuses if status.marks.retired)

    async def _send_groups(self, statuses: Sequence[CurrentStatus]) -> None:
        body, current, withdrawn = await asyncio.to_thread(self._batch, statuses)
        for facility, id in current:  # Noted first, as the answer may get lost.
            self._sent.setdefault(facility, set()).add(id)
        responses = self._responses(await self._post(body), len(current) + len(withdrawn))
        failures: list[tuple[str, Response]] = []
        for position, (facility, id) in enumerate([*current, *withdrawn]):
            response, is_delete = responses[position], position >= len(current)
            was_gone = is_delete and response.status.startswith(_GONE)
            if not (response.status.startswith("2") or was_gone):
                failures.append((facility, response))
            elif is_delete:
                self._sent[facility].discard(id)
        retired = {status.id for status in statuses if status.marks.retired}
        self._retirements_sent |= retired - {facility for facility, _ in failures}
        if failures:
            facility, response = failures[0]
            share = f"{len(failures)} of {len(responses)} entries"
            raise PeerError(
                f"{self.health.source} refused {share}; facility {facility}: {_quote(response)}"
            )

    def _batch(
        self, statuses: Sequence[CurrentStatus]
    ) -> tuple[bytes, list[tuple[str, str]], list[tuple[str, str]]]:
        """The Bundle, and the facility and id of each Group that it puts and that it deletes."""
        drill = self._is_drill
        groups: list[Group] = []
        current: list[tuple[str, str]] = []
        withdrawn: list[tuple[str, str]] = []
        for status in statuses:
            own = writer.current_groups(status, drill=drill)
            gone = self._sent.get(status.id, set()) - {group.id for group in own}
            groups += own
            current += [(status.id, group.id) for group in own]
            withdrawn += [(status.id, id) for id in sorted(gone)]
        return writer.batch(groups, (id for _, id in withdrawn), drill=drill), current, withdrawn

    async def _post(self, body: bytes) -> Bundle | None:
        response, answer = await self._remote.call("POST", self.settings.url, _HEADERS, body)
        return await asyncio.to_thread(lambda: self._bundle_in(in_utf8(response, answer)))

    def _responses(self, bundle: Bundle | None, count: int) -> list[Response]:
        """One for each entry that we sent."""
        if bundle is None:
            return [Response("200")] * count
        if bundle.type != "batch-response" or len(bundle.entry) != count:
            problem = f"did not answer with a batch-response of {count} entries"
            raise PeerError(f"{self.health.source} {problem}")
        return [entry.response or Response("no status") for entry in bundle.entry]

    def _bundle_in(self, answer: bytes) -> Bundle | None:
        """None for plain success: SANER lets a collector answer with its status alone."""
        source = self.health.source
        if not answer.strip():
            return None
        try:
            if type_of(answer) != "OperationOutcome":
                return decode(answer, Bundle)
            outcome = decode(answer, Outcome)
        except Refusal as refusal:
            raise PeerError(f"{source} answered, but not as a collector does: {refusal}") from None
        if any(issue.severity in ("error", "fatal") for issue in outcome.issue):
            raise PeerError(f"{source} refused the batch: {quoted(str(outcome), 300)}")
        return None


def _quote(response: Response) -> str:
    return quoted(f"{response.status} {response.outcome or ''}".strip(), 300)
