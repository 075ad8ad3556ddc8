"""A period's figures for each facility. These are the summary's JSON; never rename a field."""

from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import NamedTuple

from broker.model import Value
from broker.rules.holds import Hold
from broker.rules.periods import Period

MAX_REASONS = 10  # Of one facility. People type them, so each closure may have its own.
NO_REASON, OTHER_REASONS = "No reason given", "Other reasons"
# A state and a reason; then the number of episodes, their seconds, and those of the longest.
EpisodeSum = tuple[str, str, int, float, float]
# A kind of tally; then their number, their minutes, and the most minutes of one.
TallySum = tuple[str, int, float, float]


class Sums(NamedTuple):
    """What the store has added up for a period, by facility."""

    episodes: dict[str, list[EpisodeSum]]
    tallies: dict[str, list[TallySum]]
    first_tally: datetime | None  # Of any facility and period.


class RequestFigures(Value, frozen=True):
    asked: int
    answered: int
    late: int  # Those that had no answer when they were due.
    mean_minutes: float | None  # From the request to its whole answer.
    longest_minutes: float | None


class OffloadFigures(Value, frozen=True):
    reports: int
    mean_minutes: float | None
    longest_minutes: float | None


class FacilitySummary(Value, frozen=True, kw_only=True):
    id: str
    name: str
    closed_hours: float
    closed_percent: float  # Of the whole period.
    episodes: int  # Closed ones.
    longest_hours: float
    hours_by_reason: dict[str, float]
    advisory_hours: float
    unknown_hours: float
    open_hours: float
    unrecorded_hours: float
    held_hours: float  # While its diversion was suspended, whatever its state.
    requests: RequestFigures
    offload: OffloadFigures


class HoldSummary(Value, frozen=True, kw_only=True):
    id: str
    region: str
    facilities: tuple[str, ...]
    reason: str
    automatic: bool
    since: datetime
    until: datetime  # When it ended, or is due to end.
    hours: float  # Only those that lie in the period, and have passed.


class Summary(Value, frozen=True, kw_only=True):
    since: datetime
    until: datetime
    timezone: str
    hours: float
    region: str
    facilities: list[FacilitySummary]  # The longest closed first.
    holds: list[HoldSummary]  # Oldest first.
    notes: list[str]  # For a person: how to read it, and how far the records reach.
    drill: bool = False
    store_failing: bool = False


def of_facility(
    id: str, name: str, sums: Sums, held: Sequence[Period], period: Period
) -> FacilitySummary:
    seconds = dict.fromkeys(("closed", "advisory", "unknown", "open"), 0.0)
    by_reason: dict[str, float] = {}
    episodes, longest = 0, 0.0
    for state, reason, count, total, most in sums.episodes.get(id, ()):
        seconds[state] += total
        if state == "closed":
            reason = reason or NO_REASON
            by_reason[reason] = by_reason.get(reason, 0) + total
            episodes, longest = episodes + count, max(longest, most)
    tallies = {each[0]: each for each in sums.tallies.get(id, ())}
    asked, late = (_figures(tallies.get(kind))[0] for kind in ("asked", "late"))
    answered, mean, slowest = _figures(tallies.get("answered"))
    return FacilitySummary(
        id=id,
        name=name,
        closed_hours=hours(seconds["closed"]),
        closed_percent=round(100 * seconds["closed"] / period.seconds, 2),
        episodes=episodes,
        longest_hours=hours(longest),
        hours_by_reason=_main_reasons(by_reason),
        advisory_hours=hours(seconds["advisory"]),
        unknown_hours=hours(seconds["unknown"]),
        open_hours=hours(seconds["open"]),
        unrecorded_hours=hours(max(period.seconds - sum(seconds.values()), 0)),
        held_hours=hours(_seconds_covered(held)),
        requests=RequestFigures(asked, answered, late, mean, slowest),
        offload=OffloadFigures(*_figures(tallies.get("offload"))),
    )


def part_within(hold: Hold, period: Period) -> Period:
    """Its `seconds` are 0 or less if the hold lies outside the period."""
    return Period(max(hold.since, period.since), min(hold.ended or hold.until, period.until))


def hours(seconds: float) -> float:
    return round(seconds / 3600, 2)


def _figures(tally: TallySum | None) -> tuple[int, float | None, float | None]:
    if tally is None:
        return 0, None, None
    _, count, total, most = tally
    return count, round(total / count, 1), round(most, 1)


def _main_reasons(seconds: dict[str, float]) -> dict[str, float]:
    ranked = Counter(seconds).most_common()
    main = dict(ranked[:MAX_REASONS])
    if rest := ranked[MAX_REASONS:]:
        main[OTHER_REASONS] = main.get(OTHER_REASONS, 0) + sum(each for _, each in rest)
    return {reason: hours(each) for reason, each in main.items()}


def _seconds_covered(periods: Iterable[Period]) -> float:
    """Time that two of them share counts once."""
    total, reached = 0.0, 0.0
    for since, until in sorted(periods):
        total += max(until.timestamp() - max(since.timestamp(), reached), 0)
        reached = max(reached, until.timestamp())
    return total
