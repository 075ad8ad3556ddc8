"""Personal notices by mail.

A notice follows from how things stand, and not from an event. So nobody is mailed of what is over,
and a notice that a kill interrupts is found again.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import datetime, timedelta
from functools import cache, partial
from typing import Literal, NamedTuple, Protocol

from broker.core.access import Access, Principal
from broker.core.access.bounds import Patterns, is_pattern
from broker.core.alerts.wording import one_line
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import Leases
from broker.core.coordination.holds import Holds
from broker.core.coordination.policies import Policies
from broker.core.coordination.status_requests import StatusRequests
from broker.core.facilities.current import Facilities
from broker.core.facilities.registry import Registry
from broker.core.scheduler import Scheduler
from broker.rules.scope import globs

NoticeKind = Literal["request", "diversion_ending", "overdue_soon", "hold", "overlong"]
_FOR_STAFF: tuple[NoticeKind, ...] = ("request", "diversion_ending", "overdue_soon", "hold")
_FOR_COORDINATORS: tuple[NoticeKind, ...] = ("hold", "overlong")
_BEFORE_END = timedelta(minutes=10)
_BEFORE_OVERDUE = timedelta(hours=1)
_LISTED = 20  # Hospitals in one mail.


class Mail(Protocol):
    board_url: str

    def send(
        self, to: str, subject: str, text: str, *, is_urgent: bool, when_done: Callable[[], None]
    ) -> bool:
        """Returns whether it was queued. `when_done` is called once it is sent or given up."""


class Notice(NamedTuple):
    kind: NoticeKind
    key: str  # The same for as long as it is about the same thing.
    facilities: tuple[str, ...]
    subject: str
    text: str
    page: str  # Of the board, where the reader can act on it.


class Notices:
    def __init__(
        self,
        documents: Documents,
        access: Access,
        facilities: Facilities,
        registry: Registry,
        requests: StatusRequests,
        holds: Holds,
        policies: Policies,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._choices = documents.collection("notice-choices", tuple[NoticeKind, ...])  # By name.
        self._mailed = documents.collection("notices-mailed", datetime)  # By name and notice.
        self._access, self._facilities, self._registry = access, facilities, registry
        self._requests, self._holds, self._policies = requests, holds, policies
        self._committer, self._clock = committer, clock
        self._queued: set[str] = set()  # Like `_mailed`, until it is stored there.
        self._done: set[str] = set()  # Those of them that the mail server has had.
        self._handled_requests: set[str] = set()
        self._handled_others: set[str] = set()

    def schedule(self, mail: Mail, scheduler: Scheduler, leases: Leases) -> None:
        # Requests have a turn of their own, so that none waits for a look at every facility.
        scheduler.every(1.0, leases.housekeeping(partial(self.send_requests, mail)))
        scheduler.every(15.0, leases.housekeeping(partial(self.send_others, mail)))

    def chosen(self, person: Principal) -> tuple[NoticeKind, ...]:
        if person.name in self._choices.by_id:
            return self._choices.by_id[person.name]
        if "coordinate" in person.roles:
            return _FOR_COORDINATORS
        # Whoever may report for a whole region is no hospital's own staff.
        is_staff = "publish" in person.roles and person.bounds.facilities
        return _FOR_STAFF if is_staff else ()

    async def choose(self, person: Principal, kinds: Iterable[NoticeKind]) -> None:
        chosen = tuple(dict.fromkeys(kinds))
        await self._committer.submit(lambda batch: self._choices.put(batch, person.name, chosen))

    async def send_requests(self, mail: Mail) -> None:
        self._handled_requests = self._send(mail, list(self._of_requests()), self._handled_requests)

    async def send_others(self, mail: Mail) -> None:
        notices = [*self._of_policies(), *self._of_times()]
        self._handled_others = self._send(mail, notices, self._handled_others)

    async def save(self) -> None:
        def put(batch: Changes) -> None:
            for id in done:
                self._mailed.put(batch, id, now, finished=now)

        if done := set(self._done):
            now = self._clock.now()
            await self._committer.submit(put)
            self._done -= done
            self._queued -= done

    def _send(self, mail: Mail, notices: list[Notice], handled: set[str]) -> set[str]:
        """Returns the notices that need no further look, given those that already needed none."""
        still_handled = set()
        for notice in notices:
            key = f"{notice.kind} {notice.key}"
            if key in handled or self._queue(mail, notice, key):
                still_handled.add(key)
        return still_handled

    def _queue(self, mail: Mail, notice: Notice, key: str) -> bool:
        """Returns False if the mail queue is full, so that a later turn must go on with it."""
        concerned = cache(partial(_among, notice.facilities))  # A hospital's staff share bounds.
        for name in self._access.principals:
            person, id = self._access.by_name(name), f"{name} {key}"
            if not (person and person.is_person and notice.kind in self.chosen(person)):
                continue
            own = concerned(person.facilities)
            if own and id not in self._queued and id not in self._mailed.by_id:
                subject, text = self._worded(notice, own, mail.board_url)
                is_urgent, done = notice.kind == "request", partial(self._done.add, id)
                if not mail.send(name, subject, text, is_urgent=is_urgent, when_done=done):
                    return False
                self._queued.add(id)
        return True

    def _worded(self, notice: Notice, facilities: list[str], board_url: str) -> tuple[str, str]:
        names = [one_line(self._registry.name_of(id), 100) for id in facilities[:_LISTED]]
        if len(facilities) > _LISTED:
            names.append(f"and {len(facilities) - _LISTED} more")
        where = names[0] if len(names) == 1 else f"{len(facilities)} hospitals"
        paragraphs = (
            one_line(notice.text, 1000),
            f"This is about: {', '.join(names)}.",
            f"{board_url}/#/{notice.page}",
            f"To choose what you are mailed: {board_url}/#/account",
        )
        return one_line(f"{where}: {notice.subject}"), "\n\n".join(paragraphs) + "\n"

    def _of_requests(self) -> Iterator[Notice]:
        for request in self._requests.open_in(Changes(0)):
            progress = partial(self._requests.progress, request.id)
            waiting = tuple(id for id in request.facilities if not progress(id).answered)
            text = f"{request.title}. Please say what you can take, by {self._time(request.due)}."
            subject = f"status request: {request.title}"
            yield Notice("request", request.id, waiting, subject, text, "update")

    def _of_policies(self) -> Iterator[Notice]:
        for hold in self._holds.in_force(Changes(0)):
            subject = f"diversion is suspended until {self._time(hold.until)}"
            text = (
                f"Diversion is suspended until {self._time(hold.until)}: {hold.reason}. "
                "Ambulances may come to an ED that was on diversion."
            )
            yield Notice("hold", hold.id, hold.facilities, subject, text, "restrictions")
        for status in self._policies.overlong():
            key, subject = f"{status.id} {status.ambulances.since}", "closed for a long time"
            text = "Its reports have kept the ED closed for longer than a diversion may last."
            yield Notice("overlong", key, (status.id,), subject, text, "restrictions")

    def _of_times(self) -> Iterator[Notice]:
        """Each comes at most a quarter of the whole time ahead, so never just after its start."""
        now = self._clock.now()
        for id, status in self._facilities.by_id.items():
            for each in status.restrictions:
                end = each.until if each.is_diversion else None
                if end and end - min(_BEFORE_END, (end - each.since) / 4) <= now < end:
                    subject = f"the diversion ends at {self._time(end)}"
                    text = f"The diversion ends at {self._time(end)}, unless you extend it."
                    key = f"{each.id} {end}"
                    yield Notice("diversion_ending", key, (id,), subject, text, "update")
            patience = status.patience(self._facilities.overdue_after)
            due = status.as_of + patience
            if due - min(_BEFORE_OVERDUE, patience / 4) <= now < due and not status.marks.retired:
                subject = f"please update your status by {self._time(due)}"
                text = f"From {self._time(due)}, dispatch sees it as unknown. Update or confirm it."
                yield Notice("overdue_soon", f"{id} {due}", (id,), subject, text, "update")

    def _time(self, time: datetime) -> str:
        return f"{time.astimezone(self._access.config.timezone):%H:%M %Z on %d %b}"


def _among(facilities: tuple[str, ...], bounds: Patterns) -> list[str]:
    if bounds is None:
        return list(facilities)
    if any(map(is_pattern, bounds)):
        return list(filter(globs(bounds).match, facilities))
    return [id for id in bounds if id in facilities]
