"""A facility's status as the broker holds it: what was reported, by whom, and how it stands."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from msgspec import Struct, field
from msgspec.structs import replace

from broker.model import (
    EmergencyDepartment,
    Facility,
    Report,
    Restricted,
    Service,
    Status,
    Text,
    Traffic,
    Value,
)
from broker.rules import ages, ambulances, doubt, holds, parts
from broker.rules.ambulances import Ambulances
from broker.rules.doubt import Cause, Doubts
from broker.rules.holds import HeldOpen
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.merging import Known, Stamp
from broker.rules.registry import Registration, filled_in
from broker.rules.restrictions import Restriction, diverted, restricted
from broker.rules.scope import FilterValues

_MAX_FORMER = 8
_INSTANT = timedelta(microseconds=1)
# The one stamp of a facility that was restricted before it reported. As it has a stamp, a first
# report that is older than the restriction shows its own time.
_UNREPORTED = "profile.unreported"


class ReceivedReport(Struct, eq=False, gc=False):
    """One report that was received, without its facilities."""

    header: Report
    received: datetime
    sender: str  # A client's or feed's name; "" for anyone on an open broker.
    id: int = 0
    # For a later slice of a long batch: the id of the report whose row holds the batch's bytes.
    input_in: int = 0


class FormerFilterValues(Value, frozen=True):
    """What filters saw of a facility until a revision. None stands for anything. Stored as JSON."""

    until: int
    filter_values: FilterValues | None = field(name="traits", default=None)


class PartAge(NamedTuple):
    name: str
    as_of: datetime  # When it was stated, or last confirmed.
    sender: str
    is_stale: bool
    has_own_time: bool  # Whether its time is shown beside its values.


class Notes(Value, frozen=True):
    """What intake needs to know of a facility's past to judge its next input. Stored as JSON."""

    received: datetime | None = None  # Of its last statement, if that is not `source`.
    revision: int = 0  # Likewise, the id that that statement is stored under.
    # By feed: a digest of the undated status that it last fetched, to know it when it comes again.
    fetched: dict[str, str] | None = None
    is_reinstated: bool = False  # It is retired, but registered again, and so may report.


NO_NOTES = Notes()
NOTHING_STALE = frozenset[str]()
_UNDECIDED = Ambulances("unknown", "unstated")  # Only until `decided` has been called.


class CurrentStatus(Struct, gc=False):
    """All that the broker holds of a facility. Never changed once it is committed."""

    known: Known
    source: ReceivedReport  # Its latest whole report; or if it has had none, its latest update.
    filter_values: FilterValues = field(default_factory=FilterValues)
    owner: str = ""
    former: tuple[FormerFilterValues, ...] = ()
    marks: Marks = NO_MARKS
    overdue: bool = False
    stale: frozenset[str] = NOTHING_STALE  # The names of parts.
    registration: Registration | None = None
    notes: Notes = NO_NOTES
    revision: int = 0
    restrictions: tuple[Restriction, ...] = ()  # Those in force.
    holds: tuple[HeldOpen, ...] = ()  # Those in force that found something to override.
    doubts: Doubts = ()  # The marks `refused` and `restored` follow from these.
    ambulances: Ambulances = _UNDECIDED
    changed: datetime | None = None  # When it got this revision. Format 0002 did not keep that.

    @classmethod
    def unreported(
        cls, id: str, source: ReceivedReport, registration: Registration | None
    ) -> "CurrentStatus":
        """A status that states nothing, for a restriction to lie on."""
        stamps = {_UNREPORTED: Stamp(source.received, source.sender, is_update=True)}
        known = Known(Facility(id=id), source.received, None, stamps)
        return cls(known, source, registration=registration)

    @property
    def has_reported(self) -> bool:
        known = self.known
        return known.report is not None or (known.stamps or {}).keys() != {_UNREPORTED}

    @property
    def id(self) -> str:
        return self.known.facility.id

    @property
    def as_of(self) -> datetime:
        return self.known.last_update

    @property
    def received(self) -> datetime:
        return self.notes.received or self.source.received

    @property
    def running_answer(self) -> Ambulances | None:
        """The answer for ambulances whose episode is running. A retired facility has none."""
        return None if self.marks.retired else self.ambulances

    @property
    def last_stated(self) -> int:
        """The revision of its last statement."""
        return max(self.source.id, self.notes.revision)

    @property
    def facility(self) -> Facility:
        """The facility as everyone is shown it. Nothing else may reach a reader."""
        facility = self.with_ages()
        if self.ambulances.state == "closed":
            facility = holds.closed_again(facility)
        if self.holds and self.ambulances.cause == "held_open":
            facility = self._held_open(facility)
        elif self.restrictions:
            facility = restricted(facility, self.restrictions)
        if self.registration:
            facility = filled_in(facility, self.registration)
        if self.known.report is None and facility.name is None:
            facility = replace(facility, name=Text(self.id))  # HAVE requires a name.
        if self.marks.retired:
            facility = _closed(facility)
        period = facility.period or self.source.header.period
        return replace(facility, last_update=self.as_of, period=period)

    def with_ages(self) -> Facility:
        """What was stated, with its own time on each old part, and without stale good news."""
        return self._with_ages(self.known.facility)

    def _with_ages(self, facility: Facility) -> Facility:
        """`facility` is what is known, or some of that."""
        if not self.known.stamps:
            return facility
        before, stale = self.as_of - ages.OWN_TIME_AFTER, self.stale
        old = {name: time for name, time in self._ageing_parts() if time < before or name in stale}
        if not old:
            return facility
        values = parts.split(replace(facility, services=()))
        for name in values.keys() & old.keys():
            values[name] = ages.with_time(values[name], old[name], is_stale=name in stale)
        wards = []
        for ward in facility.services:
            status, count, _ = parts.of_ward(ward.code)
            if status in old:
                ward = ages.status_with_time(ward, old[status], is_stale=status in stale)
            if count in old and ward.beds and not parts.is_only_a_baseline(ward.beds):
                beds = ages.beds_with_time(ward.beds, old[count], is_stale=count in stale)
                ward = replace(ward, beds=beds)
            wards.append(ward if ward.name else replace(ward, name=Text(ward.code)))
        return replace(parts.assemble(self.id, values), services=tuple(wards))

    def part_ages(self) -> list[PartAge]:
        """Every part that it has, but for the profiles."""
        found = []
        for name in sorted(self.known.names):
            stamp = self.known.stamp_of(name)
            assert stamp
            is_stale = name in self.stale
            is_old = parts.can_age(name) and self.as_of - stamp.fresh_at > ages.OWN_TIME_AFTER
            found.append(PartAge(name, stamp.fresh_at, stamp.sender, is_stale, is_stale or is_old))
        return found

    def in_doubt(self, cause: Cause | None = None) -> frozenset[str]:
        """The names of the parts that are."""
        doubts = (each for each in self.doubts if cause in (None, each.cause))
        return frozenset(part for each in doubts for part in each.parts)

    def with_doubts(self, doubts: Doubts) -> "CurrentStatus":
        refused, restored = doubt.since(doubts, "refused"), doubt.since(doubts, "restored")
        marks = replace(self.marks, refused=refused, restored=restored)
        return replace(self, doubts=doubts, marks=NO_MARKS if marks == NO_MARKS else marks)

    def all_in_doubt(self, cause: Cause, since: datetime) -> "CurrentStatus":
        names = doubt.can_be_doubted(self.known.names - self.stale)
        return self.with_doubts(doubt.added(self.doubts, doubt.Doubt(cause, since, names)))

    def heard_from(self, latest: ReceivedReport) -> "CurrentStatus":
        """Notes an input that leaves `source` standing."""
        return replace(
            self, notes=replace(self.notes, received=latest.received, revision=latest.id)
        )

    def aged(self, now: datetime, overdue_after: float) -> "CurrentStatus":
        """As it stands at `now`. It is itself if time has changed nothing."""
        if (end := holds.closes_again_at(self.known.facility)) and end <= now:
            known = replace(self.known, facility=holds.closed_again(self.known.facility))
            return replace(self, known=known).decided(self, now).aged(now, overdue_after)
        before = now - self.patience(overdue_after)
        # One that has left the scope of our subscription upstream will get no more updates.
        overdue = (self.as_of <= before or self.marks.left_scope) and not self.marks.retired
        stale = frozenset(name for name, as_of in self._older_parts() if as_of <= before)
        in_force = tuple(each for each in self.restrictions if not each.has_run_out(now))
        held = self.holds and holds.in_force(self.holds, self.known, now)
        if self.marks.retired:
            in_force, held = (), ()
        doubts = self._doubts_left(stale, before)
        present = (self.overdue, self.stale, self.restrictions, self.holds, self.doubts)
        if (overdue, stale, in_force, held, doubts) == present:
            return self
        aged = replace(self, overdue=overdue, stale=stale, restrictions=in_force, holds=held)
        return aged.with_doubts(doubts).decided(self, now)

    def decided(self, before: "CurrentStatus | None", now: datetime) -> "CurrentStatus":
        """With the answer for ambulances, as it follows on that of `before`."""
        deciding = ambulances.deciding_parts(self.known.facility)
        answer = ambulances.decide(
            self.facility if self.marks.retired else self._with_ages(deciding),
            self.restrictions,
            self.holds,
            overdue=self.overdue,
            stale=self.stale,
            in_doubt=self.in_doubt(),
        )
        was = before.ambulances if before else _UNDECIDED
        if before and was.since:
            if (was.state, before.marks.retired) == (answer.state, self.marks.retired):
                now = was.since
            else:
                now = max(now, was.since + _INSTANT)  # Episodes stay in order if a clock goes back.
        return replace(self, ambulances=replace(answer, since=now))

    def having_left_scope(self, now: datetime) -> "CurrentStatus":
        """As it is last sent to a subscriber that will hear no more of it."""
        if self.marks.retired:
            return self
        left = replace(self, marks=replace(self.marks, left_scope=True), overdue=True)
        return left.decided(self, now)

    def withheld(self) -> "CurrentStatus":
        """As it is last sent to a subscriber that may no longer see it: a name and no status.

        It keeps its time, so that the real status is not taken for older if it is sent again.
        """
        blank = CurrentStatus.unreported(self.id, ReceivedReport(Report(), self.as_of, ""), None)
        known = replace(blank.known, facility=Facility(id=self.id, name=self.facility.name))
        return replace(blank, known=known, marks=Marks(left_scope=True))

    def next_ageing(self, overdue_after: float) -> datetime | None:
        """When `aged` will next give something else, if it ever will."""
        times = [as_of for name, as_of in self._older_parts() if name not in self.stale]
        if not (self.overdue or self.marks.retired):
            times.append(self.as_of)
        ends = [each.until for each in self.restrictions if each.until]
        ends += (each.until for each in self.holds)
        ends += filter(None, [holds.closes_again_at(self.known.facility)])
        if times:
            ends.append(min(times) + self.patience(overdue_after))
        return min(ends, default=None)

    def refiltered(self) -> "CurrentStatus":
        """With the values that filters see brought up to date."""
        organizations, facility = self.filter_values.organizations, self.known.facility
        if self.marks.retired:
            return replace(self, filter_values=FilterValues(organizations, retired=True))
        if self.restrictions:
            facility = restricted(facility, self.restrictions)  # It may name a service anew.
        regions: tuple[str, ...] = ()
        if self.registration:
            facility, regions = filled_in(facility, self.registration), self.registration.regions
        return replace(self, filter_values=FilterValues.of(facility, organizations, regions))

    def following(self, before: "CurrentStatus", revision: int) -> "CurrentStatus":
        """Remembers what filters saw of it `before`, for those who still hold that."""
        return replace(self, former=_former(before, self.filter_values, revision))

    def _held_open(self, facility: Facility) -> Facility:
        """With an advisory in the place of what the holds override."""
        hold, reason = holds.last_to_end(self.holds), self.ambulances.reason
        mark = Restricted(hold.since, None, reason or "closed")
        if diversions := [each for each in self.restrictions if each.is_diversion]:
            mark = max(diversions, key=lambda each: (not each.until, each.until or each.since)).mark
        facility = restricted(*holds.lifted(facility, self.restrictions, self.holds))
        return diverted(facility, "advisory", replace(mark, held_open_until=hold.until))

    def _doubts_left(self, stale: frozenset[str], long_ago: datetime) -> Doubts:
        """A doubt ends when its part goes stale. If it has no such part, it ends when it is old."""
        if not self.doubts or self.marks.retired:
            return ()
        current, newly_stale = self.known.names - stale, stale - self.stale

        def is_ended(each: doubt.Doubt, part: str) -> bool:
            return part in newly_stale or (part not in current and each.since < long_ago)

        return doubt.without(self.doubts, is_ended)

    def patience(self, overdue_after: float) -> timedelta:
        if self.registration and self.registration.overdue_after:
            overdue_after = self.registration.overdue_after
        return timedelta(seconds=overdue_after)

    def _older_parts(self) -> list[tuple[str, datetime]]:
        """Only a part that the facility has a newer one than can go stale."""
        if not self.known.stamps or self.marks.retired:
            return []
        latest = self.as_of
        return [part for part in self._ageing_parts() if part[1] < latest]

    def _ageing_parts(self) -> list[tuple[str, datetime]]:
        """Each with the time that its age counts from. This is far quicker than `part_ages`."""
        stamps, report = self.known.stamps or {}, self.known.report
        found = []
        for name in _that_can_age(self.known.names):
            stamp = stamps.get(name, report)
            assert stamp
            found.append((name, stamp.fresh_at if stamp.confirmed else stamp.as_of))
        return found


@lru_cache(maxsize=256)
def _that_can_age(names: frozenset[str]) -> tuple[str, ...]:
    return tuple(filter(parts.can_age, names))


class HistoryEntry(Value, frozen=True):
    """A facility as it stood after one statement; or an older statement, as it came."""

    as_of: datetime
    received: datetime
    facility: Facility
    partial: bool = False  # An update that came too late, and so only the parts that it stated.


def by_source(statuses: Iterable[CurrentStatus], broker: Report) -> list[tuple[Report, list[str]]]:
    """Each report that these came in, with its ids. The broker speaks for nameless updates."""
    groups: dict[int, tuple[Report, list[str]]] = {}
    for status in statuses:
        key, header = status.source.id, status.source.header
        if status.known.report is None and header.organization is None:
            key, header = 0, broker
        groups.setdefault(key, (header, []))[1].append(status.id)
    return list(groups.values())


def _closed(facility: Facility) -> Facility:
    """What a retired facility was, with nothing that could send a patient there."""
    down = Status(is_ok=False)
    profile = {name: part for name, part in parts.split(facility).items() if "profile." in name}
    services = tuple(Service(service.name, service.code, down) for service in facility.services)
    closed = replace(parts.assemble(facility.id, profile), status=down, services=services)
    if facility.emergency_department:
        return replace(closed, emergency_department=EmergencyDepartment(down, Traffic("closed")))
    return closed


def _former(
    before: CurrentStatus, values: FilterValues, revision: int
) -> tuple[FormerFilterValues, ...]:
    if values == before.filter_values:
        return before.former
    former = [f for f in before.former if f.filter_values not in (values, before.filter_values)]
    former.append(FormerFilterValues(revision, before.filter_values))
    if len(former) > _MAX_FORMER:
        # Forgetting would leave someone with an old status; "any" only sends it once too often.
        former[:2] = [FormerFilterValues(former[1].until)]
    return tuple(former)
