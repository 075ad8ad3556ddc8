"""What one address of an alert has not been sent yet."""

from datetime import tzinfo
from functools import partial
from typing import Protocol

from msgspec import field

from broker.config.settings import Alert
from broker.core.alerts.incidents import Incident
from broker.core.alerts.wording import Digest
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Collection
from broker.core.commit.leases import Leases
from broker.core.commit.store import LogFilter, cause_of
from broker.core.coordination.events import Events
from broker.core.coordination.holds import Holds
from broker.core.facilities.registry import Registry
from broker.errors import listed
from broker.model import Value
from broker.rules.events import Event
from broker.rules.periods import local_time

OTHERS_WAIT = 60.0  # Seconds before a node without the lease says that its store is failing.
_SAVE_EVERY = 10_000  # Revisions that may pass with nothing to send before the cursor is saved.
_READ_AT_ONCE = 500
_MOST_NAMED = 3  # Facilities in a line, which must keep room for what happened to them.


def lease_of(alert: Alert) -> str:
    return f"alert:{alert.name}"


class AlertSource(Protocol):
    async def pending(self) -> Digest:
        """Empty if there is nothing, or if it is not for this node to send."""

    async def mark_sent(self) -> None:
        """What `pending` last gave has been sent."""


class AlertProgress(Value, frozen=True):
    """What one address has been sent. Stored as JSON."""

    cursor: int  # The events up to this number.
    # By id, the last state that it was sent of each incident that had not ended.
    incidents: dict[str, str] = field(name="troubles")


class EventSource:
    """Events and incidents. The node that holds the lease sends them, and stores its progress."""

    def __init__(
        self,
        id: str,
        alert: Alert,
        zone: tzinfo,
        progress: Collection[AlertProgress],
        incidents: Collection[Incident],
        events: Events,
        registry: Registry,
        holds: Holds,
        committer: Committer,
        leases: Leases,
    ) -> None:
        self._id, self._alert, self._zone = id, alert, zone
        self._progress, self._incidents, self._events = progress, incidents, events
        self._registry, self._committer, self._leases = registry, committer, leases
        self._holds, self._lease = holds, lease_of(alert)
        # While the store fails, this is ahead of the stored progress.
        self._sent = progress.by_id[id]
        self._after_pending = self._sent  # The progress once the pending digest is sent.
        self._read_to = self._sent.cursor
        self._unsent = Digest()  # The events that have been read and not sent.

    async def pending(self) -> Digest:
        if not self._leases.holds(self._lease):
            return Digest()
        stored = self._progress.by_id.get(self._id)
        if stored and stored.cursor > self._sent.cursor:  # Another node has been sending.
            self._start_from(stored)
        await self._read_events()
        if not self._unsent and self._read_to > self._sent.cursor + _SAVE_EVERY:
            self._start_from(AlertProgress(self._read_to, self._sent.incidents))
        if self._progress.by_id.get(self._id) != self._sent and not self._committer.failure:
            await self._save()
        if not self._leases.holds(self._lease):
            return Digest()
        digest = self._unsent.copy()
        self._after_pending = AlertProgress(self._read_to, self._add_incidents(digest))
        return digest

    async def mark_sent(self) -> None:
        self._start_from(self._after_pending)
        await self._save()

    def _start_from(self, sent: AlertProgress) -> None:
        self._sent = self._after_pending = sent
        self._read_to, self._unsent = sent.cursor, Digest()

    async def _save(self) -> None:
        await self._committer.submit(partial(self._put, self._sent))

    def _put(self, sent: AlertProgress, batch: Changes) -> None:
        stored = self._progress.get(batch, self._id)
        if stored is None or stored.cursor <= sent.cursor:
            self._progress.put(batch, self._id, sent)

    async def _read_events(self) -> None:
        revision = self._committer.revision
        while self._read_to < revision:
            wanted = LogFilter(after=self._read_to, limit=_READ_AT_ONCE)
            found = await self._events.find(wanted, self._is_wanted)
            for number, event in found.events:
                if number > revision:
                    # Another node wrote it, and we do not know its facility until we catch up.
                    self._read_to = revision
                    return
                if line := self._line(event):
                    self._unsent.add(event.kind, line)
                self._unsent.has_new_request |= (event.kind, event.action) == ("request", "opened")
                self._read_to = number
            self._read_to = max(self._read_to, found.next or revision)

    def _is_wanted(self, event: Event) -> bool:
        return event.kind in self._alert.on and self._alert.covers(event.facility)

    def _line(self, event: Event) -> str | None:
        """A hold has an event at each facility. Only the first in the alert's bounds is a line."""
        subject = self._named(event.facility)
        if event.kind == "hold" and (hold := self._holds.by_id.get(event.about)):
            ids = filter(self._alert.covers, hold.facilities)
            if event.facility != next(ids):
                return None
            subject = hold.region or listed([subject, *map(self._named, ids)], _MOST_NAMED)
        time = local_time(event.at, self._zone)
        return f"{time} {subject}".rstrip() + f": {event.text}"

    def _named(self, id: str) -> str:
        name = self._registry.name_of(id)
        if name == id:
            return id[:100]
        return f"{id[:100]} ({name[:100]})"

    def _add_incidents(self, digest: Digest) -> dict[str, str]:
        """Adds each change that is not yet sent. Returns the state of each ongoing incident."""
        ongoing, sent = {}, self._sent.incidents
        for id, incident in self._incidents.by_id.items():
            if incident.kind not in self._alert.on or (incident.is_over and id not in sent):
                continue
            if not incident.is_over:
                ongoing[id] = incident.state
            if sent.get(id) == incident.state:
                continue
            line = f"{incident.subject} {incident.state}"
            # A reason may name any facility, so it is left out of an alert with bounds.
            if incident.reason and self._alert.facilities is None:
                line += f": {incident.reason}"
            digest.add(incident.kind, line)
        return ongoing


class StoreFailureSource:
    """Says that the store is failing, or has recovered, without using the store.

    Nodes cannot agree on a sender without it. So the one that last held the lease sends at once,
    and the others only if their failure lasts, since it may be theirs alone.
    """

    def __init__(
        self, alert: Alert, node: str, committer: Committer, leases: Leases, clock: Clock
    ) -> None:
        self._lease, self._node = lease_of(alert), node
        self._committer, self._leases, self._clock = committer, leases, clock
        self._held_lease = leases.holds(self._lease)
        self._last_healthy = clock.monotonic()
        self._sent_failing = self._pending_is_failing = False

    async def pending(self) -> Digest:
        failure, now, digest = self._committer.failure, self._clock.monotonic(), Digest()
        self._held_lease |= self._leases.holds(self._lease)
        if not failure:
            self._held_lease, self._last_healthy = self._leases.holds(self._lease), now
        self._pending_is_failing = bool(failure)
        is_our_turn = self._held_lease or now - self._last_healthy > OTHERS_WAIT
        if failure and is_our_turn and not self._sent_failing:
            line = f"The store is failing at {self._node}, so reports are being refused"
            digest.add("store", f"{line}: {cause_of(failure)}")
        elif self._sent_failing and not failure:
            digest.add("store", f"The store has recovered at {self._node}")
        return digest

    async def mark_sent(self) -> None:
        self._sent_failing = self._pending_is_failing
