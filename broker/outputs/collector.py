"""SANER's push: every facility's Groups, to a Collector, on a schedule."""

import asyncio
from collections.abc import Sequence

from broker import network
from broker.config import settings
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Scheduler
from broker.core.unattended import FeedHealth, Task
from broker.errors import PeerError, Refusal, Unavailable, quoted
from broker.formats.fhir.groups import writer
from broker.formats.fhir.resources import (
    MEDIA_TYPE,
    Bundle,
    Group,
    Outcome,
    Response,
    decode,
    type_of,
)
from broker.model.scope import Scope
from broker.model.status import CurrentStatus
from broker.network.remote import HttpRemote, in_utf8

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
        shown = network.shown_url(collector.url)
        super().__init__(FeedHealth(collector.name, "collector", shown), scheduler, clock)
        self.settings = collector
        self._facilities, self._committer = facilities, committer
        self._is_drill = config.mode == "drill"
        self._remote = HttpRemote(collector, config.limits)
        self._sent: dict[str, set[str]] = {}  # By facility: the Groups that the collector may hold.

    async def run(self) -> None:
        await self.repeat(self.settings.every, self._push)

    async def _push(self) -> None:
        ids = self._facilities.in_scope(Scope(bounds=self.settings.facilities))
        has_failed = False
        # With nothing to report, an empty batch still shows that we are alive.
        for start in range(0, len(ids) or 1, FACILITIES_PER_BATCH):
            if self._committer.failure:
                raise Unavailable("not pushing: the store is failing, so our status may be stale")
            some = ids[start : start + FACILITIES_PER_BATCH]
            try:
                await self._send([self._facilities.by_id[id] for id in some])
            except (PeerError, Refusal) as error:  # One refused batch must not hold up the rest.
                has_failed = True
                self.fail(str(error))
        if not has_failed:
            self.health.reports += 1
            self.succeed()

    async def _send(self, statuses: Sequence[CurrentStatus]) -> None:
        body, current, withdrawn = await asyncio.to_thread(self._batch, statuses)
        for facility, id in current:  # Before the call: it may arrive though no answer does.
            self._sent.setdefault(facility, set()).add(id)
        reply, answer = await self._remote.call("POST", self.settings.url, _HEADERS, body)
        answer = await asyncio.to_thread(in_utf8, reply, answer)
        responses = await asyncio.to_thread(self._responses, answer, len(current) + len(withdrawn))
        failures = []
        for position, (facility, id) in enumerate([*current, *withdrawn]):
            response, is_delete = responses[position], position >= len(current)
            was_gone = is_delete and response.status.startswith(_GONE)
            if not (response.status.startswith("2") or was_gone):
                said = quoted(f"{response.status} {response.outcome or ''}".strip(), 300)
                failures.append(f"facility {facility}: {said}")
            elif is_delete:
                self._sent[facility].discard(id)
        if failures:
            share = f"{len(failures)} of {len(responses)} entries"
            raise PeerError(f"{self.health.source} refused {share}; {failures[0]}")

    def _batch(
        self, statuses: Sequence[CurrentStatus]
    ) -> tuple[bytes, list[tuple[str, str]], list[tuple[str, str]]]:
        """The Bundle, and the facility and id of each Group that it puts and that it deletes."""
        drill = self._is_drill
        groups: list[Group] = []
        current: list[tuple[str, str]] = []
        withdrawn: list[tuple[str, str]] = []
        for status in statuses:
            reporter = status.source.header.organization
            own = writer.groups(status.facility, reporter, drill=drill, overdue=status.overdue)
            gone = self._sent.get(status.id, set()) - {group.id for group in own}
            groups += own
            current += [(status.id, group.id) for group in own]
            withdrawn += [(status.id, id) for id in sorted(gone)]
        return writer.batch(groups, (id for _, id in withdrawn), drill=drill), current, withdrawn

    def _responses(self, answer: bytes, count: int) -> list[Response]:
        """One for each entry. SANER lets a collector answer with its status alone."""
        source, success = self.health.source, [Response("200")] * count
        if not answer.strip():
            return success
        try:
            if type_of(answer) == "OperationOutcome":
                outcome = decode(answer, Outcome)
                if any(issue.severity in ("error", "fatal") for issue in outcome.issue):
                    raise PeerError(f"{source} refused the batch: {quoted(str(outcome), 300)}")
                return success
            bundle = decode(answer, Bundle)
        except Refusal as refusal:
            raise PeerError(f"{source} answered, but not as a collector does: {refusal}") from None
        if bundle.type != "batch-response" or len(bundle.entry) != count:
            raise PeerError(f"{source} did not answer with a batch-response of {count} entries")
        return [entry.response or Response("no status") for entry in bundle.entry]
