"""What a restore takes from the database that it replaces, as it would be unsafe to lose."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple, TypeVar

from msgspec import Struct, json
from msgspec.structs import replace

from broker.core.commit.changes import Changes, Document
from broker.errors import listed
from broker.model import Report
from broker.rules import episodes
from broker.rules.episodes import Episode
from broker.rules.holds import HOLD_DOCUMENTS, Hold
from broker.rules.marks import Marks
from broker.rules.registry import Registration
from broker.rules.restrictions import RESTRICTION_DOCUMENTS
from broker.rules.status import CurrentStatus, ReceivedReport
from broker.store.session import Row

T = TypeVar("T")
_ACCOUNTS = ("people", "systems")
# Nothing in these says when it was last changed, and a logout must not be undone.
_SIGN_INS = ("logins", "admin-invitations")
_NAMED = 20  # In one line of the list.


class Replaced(NamedTuple):
    contents: Changes
    episodes: list[Episode]  # Those that the backup may lack, or hold without their end.
    tallies: Sequence[Row] = ()
    # Only if episodes were loaded since the backup: all that have ended, as any may have changed.
    reloaded: dict[str, list[Episode]] | None = None


class _Account(Struct):
    """What people and systems have in common."""

    changed: datetime
    name: str
    email: str = ""
    removed: bool = False


def last_known(contents: Changes) -> datetime | None:
    statuses = contents.facilities.values()
    times = (time for s in statuses for time in (s.changed or s.received, s.ambulances.since))
    return max(filter(None, times), default=None)


class Restoration:
    """The one commit that turns a backup into the broker's database."""

    def __init__(self, backup: Changes, replaced: Replaced | None, now: datetime) -> None:
        self._backup, self._now = backup, now
        self._lost = replaced.contents if replaced else Changes(0)
        # Revisions go on from the later of the two, so that no number is given out twice.
        self.batch = Changes(max(backup.revision, self._lost.revision))
        # What happened after the backup stays unrecorded, unless the later episodes say.
        last_time, later = last_known(backup) or now, replaced.episodes if replaced else []
        for status in backup.facilities.values():
            self.batch.episodes += episodes.ended(status, last_time)
        self.batch.episodes += later
        self._running = {each.facility for each in later if each.until is None}
        self._carry_documents()
        self._end_holds()
        for id in backup.facilities | self._lost.facilities:
            self._restore_facility(id)

    def carried_over(self) -> Iterator[str]:
        backup, statuses = self._backup.facilities, self.batch.facilities.values()
        yield from _line(
            "restrictions in force",
            [f"{each.facility} ({each.what})" for s in statuses for each in s.restrictions],
        )
        retired = (id for id, each in _all(self.batch, "registry", Registration) if each.retired)
        newly = {*retired, *(each.id for each in statuses if each.marks.retired)}
        yield from _line(
            "retirements", [id for id in newly if not (id in backup and backup[id].marks.retired)]
        )
        yield from _line("later changes to people and systems", _account_names(self.batch))

    def undone(self) -> Iterator[str]:
        backup, lost, restored = self._backup, self._lost, self.batch.facilities
        closed = (id for id, s in lost.facilities.items() if s.ambulances.state == "closed")
        yield from _line(
            "EDs that were reported closed, and are now unknown; have them report again",
            [id for id in closed if id in restored and restored[id].ambulances.state != "closed"],
        )
        yield from _line(
            "facilities that first reported since; their subscribers are not told",
            [id for id in lost.facilities if id not in backup.facilities and id not in restored],
        )
        before = dict(_all(backup, "registry", Registration))
        entries = _all(lost, "registry", Registration)
        yield from _line(
            "changes to the registry",
            [id for id, each in entries if each != before.get(id) and not each.retired],
        )
        for words, there, gone in (("made", lost, backup), ("cancelled", backup, lost)):
            active = (each for each in there.subscriptions.values() if not each.ended)
            ids = [s.id for s in active if not (o := gone.subscriptions.get(s.id)) or o.ended]
            yield from _line(f"subscriptions {words} since", ids)

    def to_check(self) -> Iterator[str]:
        """For when the database that is replaced cannot be read."""
        yield "ask each hospital whether it is on diversion: one that began since is gone"
        yield "every hold has been ended; start again any that should still be in force"
        yield "retire again any facility that was retired since"
        yield "subscriptions made since are gone, and those cancelled since are back"
        yield from _line(
            "these people and systems have the access, passwords and tokens that they had then; "
            "take away again what was taken away since",
            _account_names(self._backup, with_removed=False),
        )

    def _carry_documents(self) -> None:
        for (kind, id), document in self._lost.documents.items():
            old = self._backup.documents.get((kind, id))
            if (
                document.body
                and not (old and old.body == document.body)
                and _is_kept(document, old)
            ):
                self._put(document)
        for document in self._backup.documents.values():
            if document.kind in _SIGN_INS and document.body:
                self._put(replace(document, body="", finished=self._now.timestamp()))

    def _end_holds(self) -> None:
        """One that only the backup knows may have been ended since, and would open a closed ED."""
        for id, hold in _all(self._backup, HOLD_DOCUMENTS, Hold):
            if hold.ended is None and (HOLD_DOCUMENTS, id) not in self._lost.documents:
                body = json.encode(replace(hold, ended=min(self._now, hold.until))).decode()
                self._put(Document(HOLD_DOCUMENTS, id, 0, body, finished=self._now.timestamp()))

    def _put(self, document: Document) -> None:
        self.batch.put_document(replace(document, revision=self.batch.next_revision()))

    def _restore_facility(self, id: str) -> None:
        old, lost, now = self._backup.facilities.get(id), self._lost.facilities.get(id), self._now
        running = lost if id in self._running else None
        status = old or (self._unreported(id) if lost and lost.restrictions else None)
        if status is None:
            self.batch.episodes += episodes.ended(running, now) if running else ()
            return
        if lost and lost.restrictions and status.marks.retired:
            status = self._unreported(id)  # It was registered again, and then restricted.
        if lost and lost.marks.retired:
            status = replace(
                status, marks=Marks(retired=True), restrictions=(), holds=(), doubts=()
            )
        elif lost:
            # The replaced database may be a new one, which never knew the backup's restrictions.
            known = self._lost.documents
            others = (r for r in status.restrictions if (RESTRICTION_DOCUMENTS, r.id) not in known)
            status = replace(status, restrictions=(*others, *lost.restrictions), holds=lost.holds)
        else:
            status = replace(status, holds=())
        if not status.marks.retired:
            status = status.all_in_doubt("restored", now)
        status = status.refiltered()
        if before := lost or old:
            status = status.following(before, self.batch.revision + 1)
        status = status.decided(running, now)
        self.batch.episodes += episodes.of_change(running, status, "")
        self.batch.put(replace(status, changed=now))

    def _unreported(self, id: str) -> CurrentStatus:
        source = ReceivedReport(Report(), self._now, "", self.batch.next_revision())
        self.batch.reports.append((source, b""))
        entry = self._backup.documents.get(("registry", id))
        registration = json.decode(entry.body, type=Registration) if entry and entry.body else None
        return CurrentStatus.unreported(id, source, registration)


def _is_kept(later: Document, old: Document | None) -> bool:
    if later.kind in _ACCOUNTS and old:
        changed = [json.decode(each.body, type=_Account).changed for each in (old, later)]
        return changed[0] <= changed[1]
    if later.kind == "registry":
        return json.decode(later.body, type=Registration).retired
    return later.kind in (*_ACCOUNTS, RESTRICTION_DOCUMENTS, HOLD_DOCUMENTS)


def _all(contents: Changes, kind: str, type: type[T]) -> Iterator[tuple[str, T]]:
    for document in contents.documents.values():
        if document.kind == kind and document.body:
            yield document.id, json.decode(document.body, type=type)


def _account_names(contents: Changes, *, with_removed: bool = True) -> list[str]:
    accounts = (each for kind in _ACCOUNTS for _, each in _all(contents, kind, _Account))
    return [each.email or each.name for each in accounts if with_removed or not each.removed]


def _line(what: str, names: list[str]) -> Iterator[str]:
    if names:
        yield f"{what}: {listed(sorted(names), _NAMED)}"
