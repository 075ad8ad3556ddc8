"""Status requests: opening one, following the answers, and closing it."""

import secrets
from collections.abc import Callable, Iterable
from datetime import timedelta
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.coordination import answers
from broker.core.coordination.differences import Difference
from broker.core.coordination.events import Events
from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.core.scheduler import Scheduler
from broker.errors import ApplicationError, Code, Forbidden, quoted
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus
from broker.rules.status_requests import TRIAGE, RequestProgress, StatusRequest
from broker.rules.tallies import Tally

MAX_FACILITIES = 1000  # Facilities in one request.
MAX_OPEN = 100
MAX_SENT = 100_000  # Patients of one kind, to one facility.
_NO_PROGRESS = RequestProgress()


class RequestDraft(NamedTuple):
    title: str
    ask: tuple[str, ...]
    seconds: float  # Until it is due.
    scope: Scope  # Its ids are as the coordinator gave them.


class StatusRequests:
    def __init__(
        self,
        documents: Documents,
        permissions: Permissions,
        facilities: Facilities,
        events: Events,
        committer: Committer,
        clock: Clock,
        poll_feeds: Callable[[], None],
    ) -> None:
        self._stored = documents.collection("requests", StatusRequest)
        self._progress = documents.collection("request-progress", RequestProgress)
        self.by_id = self._stored.by_id  # Closed ones too, until retention drops them.
        self._permissions, self._facilities, self._events = permissions, facilities, events
        self._committer, self._clock, self._poll_feeds = committer, clock, poll_feeds
        self._open: dict[str, StatusRequest] = {}
        self._stored.listen(self._track_open)

    def schedule(self, scheduler: Scheduler, leases: Leases) -> None:
        async def turn() -> None:
            if any(map(self._has_fallen_due, self._open.values())):
                await self._committer.submit(self._record_late)

        scheduler.every(1.0, leases.housekeeping(turn))

    def progress(self, id: str, facility: str) -> RequestProgress:
        return self._progress.by_id.get(f"{id}/{facility}", _NO_PROGRESS)

    async def open(self, draft: RequestDraft, client: Principal) -> StatusRequest:
        return await self._committer.submit(lambda batch: self._open_request(batch, draft, client))

    async def acknowledge(self, id: str, facility: str, client: Principal) -> None:
        await self._committer.submit(partial(self._acknowledge, id, facility, client))

    async def record_sent(
        self,
        id: str,
        facility: str,
        sent: dict[str, int],
        client: Principal,
        was: dict[str, int] | None = None,
    ) -> None:
        """Each count replaces the one before. With `was`, only while those counts still stand."""
        decide = partial(self._record_sent, id, facility, sent, was or {}, client)
        await self._committer.submit(decide)

    async def add_sent(
        self, id: str, facility: str, sent: dict[str, int], client: Principal
    ) -> None:
        """Adds inside the commit, so that two people who count at once lose nothing."""
        await self._committer.submit(partial(self._add_sent, id, facility, sent, client))

    async def close(self, id: str, client: Principal) -> None:
        """Closing one that is closed changes nothing."""
        await self._committer.submit(partial(self._close, id, client))

    def _open_request(
        self, batch: Changes, draft: RequestDraft, client: Principal
    ) -> StatusRequest:
        client = self._permissions.coordinator(batch, client)
        ids = self._permissions.facilities_in(batch, draft.scope, client)
        if not 0 < len(ids) <= MAX_FACILITIES:
            raise ApplicationError(f"{len(ids)} facilities match; expected 1 to {MAX_FACILITIES}")
        if len(self.open_in(batch)) >= MAX_OPEN:
            raise ApplicationError(f"{MAX_OPEN} requests are open; close one first")
        now = self._clock.this_second()
        due = now + timedelta(seconds=draft.seconds)
        request = StatusRequest(
            secrets.token_hex(8), draft.title, draft.ask, tuple(ids), now, due, client.name
        )
        self._stored.put(batch, request.id, request)
        words = f"Asked for {', '.join(request.ask)} by {due.isoformat(timespec='seconds')}"
        self._add_events(batch, request, ids, "opened", words)
        batch.tallies += [Tally(id, "asked", now) for id in ids]
        return request

    def _acknowledge(self, id: str, facility: str, client: Principal, batch: Changes) -> None:
        client = self._permissions.updater(batch, client)
        request, facility = self._find_open(batch, id, facility, client)
        self._permissions.check_ownership(batch, facility, client)
        progress = self._get(batch, id, facility)
        if progress.acknowledged is None:
            self._put(
                batch, request, facility, replace(progress, acknowledged=self._clock.this_second())
            )
            self._add_events(batch, request, [facility], "acknowledged", "Acknowledged")

    def _record_sent(
        self,
        id: str,
        facility: str,
        sent: dict[str, int],
        was: dict[str, int],
        client: Principal,
        batch: Changes,
    ) -> None:
        client = self._permissions.coordinator(batch, client)
        request, facility = self._find_open(batch, id, facility, client)
        progress = self._get(batch, id, facility)
        for code, count in was.items():
            if (now := progress.sent.get(code, 0)) != count:
                problem = f"someone else has just made it {now}"
                raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)
        if progress.sent | sent != progress.sent:
            self._put(batch, request, facility, replace(progress, sent=progress.sent | sent))
            counts = ", ".join(f"{count} {code}" for code, count in sent.items())
            self._add_events(batch, request, [facility], "sent", f"Sent so far: {counts}")

    def _add_sent(
        self, id: str, facility: str, more: dict[str, int], client: Principal, batch: Changes
    ) -> None:
        _, found = self._find_open(
            batch, id, facility, self._permissions.coordinator(batch, client)
        )
        so_far = self._get(batch, id, found).sent
        sent = {code: so_far.get(code, 0) + count for code, count in more.items()}
        for code, count in sent.items():
            if not 0 <= count <= MAX_SENT:
                problem = f"that would make {count} {code} sent; expected 0 to {MAX_SENT}"
                raise ApplicationError(problem)
        self._record_sent(id, facility, sent, {}, client, batch)

    def _close(self, id: str, client: Principal, batch: Changes) -> None:
        client = self._permissions.coordinator(batch, client)
        request = self._find(batch, id, client)
        if not all(map(client.covers, request.facilities)):
            raise Forbidden(f"the request has facilities that are not among {client.name}'s")
        if request.closed:
            return
        request = replace(request, closed=self._clock.this_second())
        self._stored.put(batch, id, request, request.closed)
        self._add_events(batch, request, request.facilities, "closed", "Closed")
        others = self.open_in(batch)
        for facility in request.facilities:
            progress, status = self._get(batch, id, facility), self._facilities.get(batch, facility)
            if status:
                progress = replace(
                    progress, at_close=answers.stated_capacity(request, progress, status)
                )
            self._put(batch, request, facility, progress)
            is_needed = any(TRIAGE in self._get(batch, o.id, facility).counted for o in others)
            if status and TRIAGE in progress.counted and not is_needed:
                withdrawn = answers.without_triage(status, client.name, self._clock.this_second())
                if withdrawn.known.facility != status.known.facility:
                    self._facilities.put(batch, withdrawn)

    def record_answers(self, batch: Changes) -> None:
        """Notes which open requests a decision has answered, whichever route it came by."""
        changed = batch.step.facilities
        if not changed:
            return
        for request in self.open_in(batch):
            for id in filter(changed.__contains__, request.facilities):
                before = changed[id] or self._facilities.by_id.get(id)
                self._record_answer(batch, request, before, batch.facilities[id])

    def _record_answer(
        self,
        batch: Changes,
        request: StatusRequest,
        before: CurrentStatus | None,
        after: CurrentStatus,
    ) -> None:
        held = self._get(batch, request.id, after.id)
        statements = answers.NewStatements(before, after, request.opened)
        given = statements.answers_to(request.ask)
        stated = tuple(item for item in request.ask if given[item] or item in held.stated)
        counted = tuple(i for i in request.ask if given[i] == "count" or i in held.counted)
        progress = replace(held, stated=stated, counted=counted)
        if stated == request.ask and held.answered is None:
            progress = replace(
                progress, answered=self._clock.this_second(), answered_by=batch.actor
            )
            self._add_events(batch, request, [after.id], "answered", "Answered")
            minutes = max(self._clock.time() - request.opened.timestamp(), 0) / 60
            batch.tallies.append(Tally(after.id, "answered", request.opened, minutes))
        if progress != held:
            self._put(batch, request, after.id, progress)

    def _record_late(self, batch: Changes) -> None:
        for request in filter(self._has_fallen_due, self.open_in(batch)):
            self._stored.put(batch, request.id, replace(request, is_past_due=True))
            late = [f for f in request.facilities if not self._get(batch, request.id, f).answered]
            self._add_events(batch, request, late, "late", "No answer in time")
            batch.tallies += [Tally(id, "late", request.opened) for id in late]

    def _has_fallen_due(self, request: StatusRequest) -> bool:
        return not request.is_past_due and request.due < self._clock.now()

    def _find(self, batch: Changes, id: str, client: Principal) -> StatusRequest:
        request = self._stored.get(batch, id)
        if request is None or not any(map(client.covers, request.facilities)):
            raise ApplicationError("no such request", Code.UNKNOWN_KEY_IDENTIFIER)
        return request

    def _find_open(
        self, batch: Changes, id: str, given: str, client: Principal
    ) -> tuple[StatusRequest, str]:
        request = self._find(batch, id, client)
        facility = self._permissions.facility_id(batch, given, client)
        if facility not in request.facilities:
            raise ApplicationError(f"{quoted(given)} was not asked", Code.UNKNOWN_KEY_IDENTIFIER)
        if request.closed:
            raise ApplicationError("the request is closed", Code.APPLICATION_RECORD_LOCKED)
        return request, facility

    def open_in(self, batch: Changes) -> list[StatusRequest]:
        requests = (self._open | self._stored.pending(batch)).values()
        return [request for request in requests if request and not request.closed]

    def _track_open(self, changed: dict[str, StatusRequest | None]) -> None:
        """A new request makes the feeds fetch at once, on whichever node runs them."""
        for id, request in changed.items():
            if request is None or request.closed:
                self._open.pop(id, None)
                continue
            if id not in self._open:
                self._poll_feeds()
            self._open[id] = request

    def _get(self, batch: Changes, id: str, facility: str) -> RequestProgress:
        return self._progress.get(batch, f"{id}/{facility}") or _NO_PROGRESS

    def _put(
        self, batch: Changes, request: StatusRequest, facility: str, progress: RequestProgress
    ) -> None:
        self._progress.put(batch, f"{request.id}/{facility}", progress, request.closed)

    def _add_events(
        self, batch: Changes, request: StatusRequest, ids: Iterable[str], action: str, words: str
    ) -> None:
        what = Difference(
            "request", action, f"Status request: {request.title}. {words}", request.id
        )
        for id in ids:
            self._events.add(batch, id, what)
