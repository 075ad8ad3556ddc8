"""Episodes: the spans of time in which a facility's answer for ambulances stayed in one state.

Open spans are kept too, so that time which no span covers is known to be unrecorded.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from msgspec.structs import replace

from broker.model import Facility, Value
from broker.rules.ambulances import Ambulances, AmbulanceState, decide, deciding_parts
from broker.rules.holds import has_met_threshold
from broker.rules.restrictions import Restriction
from broker.rules.status import CurrentStatus, HistoryEntry


class Episode(Value, frozen=True):
    """Its cause and reason are those with which it began."""

    facility: str
    state: AmbulanceState
    cause: str
    reason: str
    since: datetime
    until: datetime | None = None  # Absent while it lasts.
    who: str = ""  # Who began it. It is empty where time or a policy did, and on an open broker.


def of_change(before: CurrentStatus | None, after: CurrentStatus, who: str) -> list[Episode]:
    """The episode that a change ends, and the one that it begins. A retired facility has none."""
    if before and before.ambulances.since == after.ambulances.since:
        return []
    assert after.ambulances.since
    episodes = ended(before, after.ambulances.since) if before else []
    if before and has_met_threshold(before.holds, after.holds):
        who = ""
    if answer := after.running_answer:
        episodes.append(_episode(after.id, answer, who))
    return episodes


def ended(status: CurrentStatus, time: datetime) -> list[Episode]:
    """Its running episode, if it has one, with that end."""
    answer = status.running_answer
    return [replace(_episode(status.id, answer), until=time)] if answer else []


def of_past(
    status: CurrentStatus,
    history: Iterable[tuple[HistoryEntry, str]],
    restrictions: Sequence[Restriction],
    patience: timedelta,
) -> list[Episode]:
    """The episodes of a facility from before any were kept. The last is that of `status`.

    `history` is in the order of arrival, with each entry's sender. It does not say when a part
    was in doubt, so only a doubt that still stands is an episode.
    """
    statements = _taken(history)
    # Each moment at which the answer may have changed, with who acted and what was then stated.
    moments: list[tuple[datetime, str, HistoryEntry | None]] = []
    for entry, sender in statements:
        moments.append((entry.received, sender, entry))
        if status.overdue or entry.as_of + patience < status.received:
            moments.append((entry.as_of + patience, "", None))
    for each in restrictions:
        moments.append((each.since, each.client, None))
        if each.ended:
            moments.append((each.ended, "", None))
    moments.sort(key=lambda moment: moment[0])

    episodes: list[Episode] = []
    stated = None
    for time, who, statement in moments:
        stated = statement or stated
        in_force = [
            r for r in restrictions if r.since <= time and not (r.ended and r.ended <= time)
        ]
        if stated:
            answer = decide(stated.facility, in_force, overdue=stated.as_of + patience <= time)
            _go_on(episodes, status.id, answer, time, who)
        elif (answer := decide(Facility(), in_force)).cause == "restriction":
            _go_on(episodes, status.id, answer, time, who)
        else:
            _end(episodes, time)  # The history does not reach back so far.
    if status.marks.retired:
        # When it was retired was not kept, so its record ends with the last that we know of it.
        _end(episodes, moments[-1][0] if moments else status.received)
    else:
        times = [status.received, status.marks.refused, status.marks.restored]
        _go_on(episodes, status.id, status.ambulances, max(filter(None, times)), "")
    return episodes


def _taken(history: Iterable[tuple[HistoryEntry, str]]) -> list[tuple[HistoryEntry, str]]:
    """Without the statements that came too late, and with only the ED, as there may be many."""
    taken: list[tuple[HistoryEntry, str]] = []
    for entry, sender in history:
        if not entry.partial and (not taken or entry.as_of >= taken[-1][0].as_of):
            taken.append((replace(entry, facility=deciding_parts(entry.facility)), sender))
    return taken


def _go_on(episodes: list[Episode], id: str, answer: Ambulances, time: datetime, who: str) -> None:
    last = episodes[-1] if episodes else None
    if last and last.state == answer.state and last.until is None:
        return
    time = max(time, last.until or last.since) if last else time
    _end(episodes, time)
    last = episodes[-1] if episodes else None
    if last and last.state == answer.state and last.until == time:
        episodes[-1] = replace(last, until=None)  # What stood between the two took no time.
    else:
        episodes.append(_episode(id, replace(answer, since=time), who))


def _end(episodes: list[Episode], time: datetime) -> None:
    if episodes and episodes[-1].until is None:
        last = episodes.pop()
        if last.since < time:
            episodes.append(replace(last, until=time))


def _episode(id: str, answer: Ambulances, who: str = "") -> Episode:
    assert answer.since
    return Episode(id, answer.state, answer.cause, answer.reason, answer.since, None, who)
