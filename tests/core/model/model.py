"""What the broker may show, given all that it was told. This is the manual in its plainest form.

The broker keeps a little state and corrects it as messages come. The model keeps every message,
and reads them all again in the order in which they were said. The headings that the comments
quote are in docs/explanation/parts.md and docs/how-to/adt.md.
"""

from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from tests.core.model.said import (
    BEDS,
    BLANK,
    COUNTS,
    OVERDUE_AFTER,
    PARTS,
    ROUTES,
    SERVICE_STATUSES,
    STATUS,
    TRAFFIC,
    TURNAROUND,
)


class Stated(NamedTuple):
    """One part of one statement."""

    time: float
    arrival: int  # Its place among all that the broker has heard.
    sender: str | None
    value: object


class BedFact(NamedTuple):
    happened: int
    arrival: int
    bed: str
    fact: str
    earlier: int
    later: int
    is_refused: bool


class Confirmed(NamedTuple):
    time: int
    part: str
    value: object
    stated: Stated


NEVER_STATED = Stated(-inf, 0, None, None)


def is_bad_news(value):
    return value in (False, 0, "advisory", "closed")


@dataclass
class Model:
    has_turnaround: bool
    is_retired: bool = False
    arrivals: int = 0
    statements: list = field(default_factory=list)  # Each is its time, arrival, sender and values.
    bed_facts: list = field(default_factory=list)
    confirmations: list = field(default_factory=list)
    restrictions: list = field(default_factory=list)  # Each is what, its level, and its end.
    holds: list = field(default_factory=list)  # Each is its end, and whose closure it overrides.
    doubts: dict = field(default_factory=dict)  # By part, the time of what was missed.
    last_mishap: float = -inf
    last_sign_of_life: float = -inf  # Nothing can be dated later than this.
    feed_heard: float = -inf
    restored_counts: dict = field(default_factory=dict)  # By service, until ADT speaks of it again.

    # What the broker is told.

    def hear(self, statement, now):
        time = now if statement.time is None else statement.time
        self.pass_time(now)  # An old part goes stale as soon as another is stated.
        self.arrivals += 1
        self.statements.append((time, self.arrivals, statement.sender, statement.values))
        if statement.values or len(self.statements) == 1:  # Even a name dates a new facility.
            self.last_sign_of_life = max(self.last_sign_of_life, time)
        closer = self._closer()
        self.holds = [(until, who if who == closer else None) for until, who in self.holds]
        is_whole = ROUTES[statement.sender] == "whole"
        for part, missed in list(self.doubts.items()):
            if time >= missed and (part in statement.values or (is_whole and not self.has(part))):
                del self.doubts[part]

    def hear_of_beds(self, message, now, is_refused=False):
        self.arrivals += 1
        self.feed_heard = self.last_sign_of_life = now
        earlier, later = sorted((message.occurred, now if is_refused else message.recorded))
        for bed, fact in message.facts.items():
            self.bed_facts.append(
                BedFact(message.happened, self.arrivals, bed, fact, earlier, later, is_refused)
            )
            self.doubts.pop(f"services.{BEDS[bed]}.beds", None)

    def miss(self, parts, time, now):
        """ "Doubt belongs to the part", and falls only on parts that are older."""
        self.last_mishap = now
        for part in parts if self.statements else ():
            is_on_the_feed = COUNTS.get(part) in BEDS.values() and self.bed_facts
            if self.stated(part).time < time and not is_on_the_feed:
                self.doubts[part] = max(time, self.doubts.get(part, time))

    def confirm(self, values, now):
        """ "Repeating is not news": the values that a person saw are younger, and that is all."""
        self.last_sign_of_life = now
        for part, value in values.items():
            self.confirmations.append(Confirmed(now, part, value, self.stated(part)))
        # The person has also seen which parts have no value.
        self.doubts = {p: t for p, t in self.doubts.items() if self.has(p) and p not in values}

    def restrict(self, restriction, now):
        if not self.statements:
            self.last_sign_of_life = now  # A facility that has never reported is dated by this.
        until = now + (restriction.minutes or inf)
        self.restrictions.append((restriction.what, restriction.level, until))

    def hold(self, hold, now):
        self.holds.append((now + hold.minutes, self._closer() if hold.is_named else None))

    def restore(self, now):
        """ "What a restore undoes". This model is the one from the time of the backup."""
        for service in set(BEDS.values()):
            self.restored_counts[service] = self.most_free(service, now)
        self.doubts = dict.fromkeys(PARTS, -inf) | self.doubts
        self.bed_facts, self.holds, self.last_mishap = [], [], now

    def pass_time(self, now):
        """A doubt ends when its part goes stale."""
        for part in list(self.doubts):
            if now - self.fresh_at(part) > OVERDUE_AFTER:
                del self.doubts[part]

    # "Which statement wins".

    def stated(self, part):
        held = NEVER_STATED
        for time, arrival, sender, values in sorted(self.statements):
            if ROUTES[sender] == "whole" and held.sender == sender:
                held = Stated(time, arrival, sender, None)
            is_kept = values.get(part) == BLANK and is_bad_news(held.value)
            if part in values and not (is_kept and held.sender != sender):
                held = Stated(time, arrival, sender, values[part])
        return held

    def past_blanks(self, part):
        """A blank that has given way to bad news does not shut out what arrives after that."""
        said = [values[part] for *_, values in sorted(self.statements) if part in values]
        if said[-1:] == [BLANK] and any(map(is_bad_news, said)):
            return next(value for value in reversed(said) if value != BLANK)
        return None

    def has(self, part):
        return self.stated(part).value not in (None, BLANK)

    def was_ever_blank(self, part):
        return any(values.get(part) == BLANK for *_, values in self.statements)

    # "Ages".

    def fresh_at(self, part):
        stated = self.stated(part)
        own = (
            each.time for each in self.confirmations if (each.part, each.stated) == (part, stated)
        )
        return max([stated.time, *own])

    def fresh_at_best(self, part):
        """A confirmation may also hold for a statement of the same value that came after it."""
        stated = self.stated(part)
        alike = (c.time for c in self.confirmations if (c.part, c.value) == (part, stated.value))
        return max([stated.time, *alike])

    def last_update(self):
        """The facility is no older than this."""
        times = [time for time, *_, values in self.statements if set(values.values()) - {BLANK}]
        return max([-inf, *times, *(each.time for each in self.confirmations)])

    # Restrictions.

    def restricted(self, now):
        """The values that they lay over what was stated."""
        values = {}
        for what, level, until in sorted(self.restrictions, key=lambda each: each[1] == "closed"):
            if until <= now:
                continue
            if what == "facility":
                values |= {STATUS: False, TRAFFIC: "closed"}
            elif what == "ed":
                values[TRAFFIC] = "closed" if self.stated(TRAFFIC).value == "closed" else level
            values |= {part: False for part, code in SERVICE_STATUSES.items() if code == what}
        return values

    # Holds, by docs/how-to/policy.md.

    def is_held(self, now):
        return any(now < until for until, _ in self.holds)

    def may_be_held_open(self, now):
        """A hold lifts a diversion, or the one closure that it named, and nothing else."""
        closures = {who for until, who in self.holds if now < until}
        if self._closer() and self._closer() not in closures:
            return False
        is_down = False in (self.restricted(now).get(STATUS), self.stated(STATUS).value)
        return bool(closures) and not is_down and self.doubts.keys().isdisjoint([STATUS, TRAFFIC])

    def _closer(self):
        stated = self.stated(TRAFFIC)
        return stated.sender if stated.value == "closed" else None

    # "The rules for a bed". The model knows the order in which things really happened.

    def may_be_free(self, bed, now):
        free_at, is_held, is_reserved = inf, False, False
        arrivals = [each.later for each in self._facts(bed) if each.fact == "taken"]
        # In a swap, the bed is left before it is taken.
        for each in sorted(
            self._facts(bed), key=lambda each: (each.happened, each.fact == "taken")
        ):
            if each.fact in ("taken", "held"):
                free_at = inf
                is_held = is_held or each.fact == "held"
                is_reserved = is_reserved and each.fact == "held"
            elif each.fact == "reserved":
                is_reserved = each.later > max(arrivals, default=-inf)
            elif each.is_refused:
                continue
            elif each.fact == "unreserved":
                is_reserved = False
            elif each.fact == "clean":
                free_at, is_held = each.earlier, False
            elif self.has_turnaround and not is_held:
                free_at = min(free_at, each.later + TURNAROUND)
        return free_at <= now and not is_reserved

    def is_surely_free(self, bed):
        """It was reported clean after all else that was said of it, and is not reserved."""
        facts = self._facts(bed)
        clean = [each.earlier for each in facts if each.fact == "clean" and not each.is_refused]
        others = [each for each in facts if each.fact != "clean" or each.is_refused]
        is_last = max(clean, default=-inf) > max((each.later for each in others), default=-inf)
        return is_last and all(each.fact != "reserved" for each in others)

    # "The rules for a count".

    def most_free(self, service, now):
        """The most beds that what was said supports, for a service that ADT covers."""
        part, beds = f"services.{service}.beds", [bed for bed in BEDS if BEDS[bed] == service]
        stated, facts = self.stated(part), [each for bed in beds for each in self._facts(bed)]
        by_hand = stated.value if self.has(part) else self.past_blanks(part) or 0
        by_feed = sum(self.may_be_free(bed, now) for bed in beds)
        if not facts:
            return max(by_hand, self.restored_counts.get(service, 0))
        if stated.value is None and ROUTES.get(stated.sender) == "whole":
            return max(by_hand, by_feed)  # A whole report drops only its own count, not the feed's.
        since = [each for each in facts if each.later >= stated.time]
        if any(self._is_news(each, stated) for each in since if each.fact == "taken"):
            by_hand = min(by_hand, by_feed)
        # Another source's count is raised only by a bed that has come free since. One that
        # arrives late is simply older than the feed's count.
        has_freed = any(each.fact in ("clean", "left", "unreserved") for each in since)
        if has_freed or any(each.arrival < stated.arrival for each in since):
            return max(by_hand, by_feed)
        return by_hand

    def least_free(self, service):
        """The beds that must be shown, while no other source has spoken of the service."""
        if any(f"services.{service}.beds" in values for *_, values in self.statements):
            return 0
        return sum(self.is_surely_free(bed) for bed in BEDS if BEDS[bed] == service)

    def _facts(self, bed):
        return [each for each in self.bed_facts if each.bed == bed]

    def _is_news(self, taken, stated):
        """Whether it took, after that statement had come, a bed that was known to be free."""
        earlier = [each for each in self._facts(taken.bed) if each.arrival < taken.arrival]
        was_free = Model(False, bed_facts=earlier).is_surely_free(taken.bed)
        is_latest = all(each.later < taken.happened for each in earlier)
        return was_free and is_latest and taken.arrival > stated.arrival and not taken.is_refused
