"""Joins episodes from another system's table to those that are stored."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from heapq import heappop, heappush
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace

from broker.rules.ambulances import AmbulanceState
from broker.rules.episodes import Episode

CAUSE = "loaded"
LAST_LOAD = ("episode-loads", "latest")  # The kind and id of the document that has its revision.
# Where two episodes overlap, the one whose state comes first here holds.
STATES: tuple[AmbulanceState, ...] = ("closed", "advisory", "unknown", "open")


class EpisodeRow(NamedTuple):
    number: int  # As a spreadsheet shows it.
    episode: Episode  # Its facility is as the table gives it.


class Rewrite(NamedTuple):
    removed: list[Episode]
    added: list[Episode]


def rewrites_for(
    stored: Iterable[Episode], loaded: Mapping[str, list[Episode]]
) -> dict[str, Rewrite]:
    """For each facility whose episodes the load changes. A running episode is passed over."""
    by_facility: dict[str, list[Episode]] = {id: [] for id in loaded}
    for each in stored:
        if each.until:
            by_facility[each.facility].append(each)
    rewrites = {}
    for id, own in by_facility.items():
        before, after = set(own), joined(own, loaded[id])
        if before != set(after):
            added = [each for each in after if each not in before]
            rewrites[id] = Rewrite(list(before.difference(after)), added)
    return rewrites


def joined(stored: Sequence[Episode], loaded: Sequence[Episode]) -> list[Episode]:
    """One facility's episodes, with no overlap. All of those given must have ended.

    Episodes of one state that overlap or touch become one, with the reason of the first. A stored
    one goes before a loaded one, so that to load the same again changes nothing.
    """
    waiting = [
        (each.since, (STATES.index(each.state), is_loaded, each.since, number, each))
        for is_loaded, episodes in enumerate((stored, loaded))
        for number, each in enumerate(episodes)
    ]
    waiting.sort(reverse=True)
    times = {time for each in (*stored, *loaded) for time in (each.since, each.until) if time}
    begun: list[tuple[int, int, datetime, int, Episode]] = []  # A heap, with the winner first.
    result: list[Episode] = []
    for since, until in pairwise(sorted(times)):
        while waiting and waiting[-1][0] <= since:
            heappush(begun, waiting.pop()[1])
        while begun and (begun[0][-1].until or since) <= since:
            heappop(begun)
        if not begun:
            continue
        winner = begun[0][-1]
        if result and (result[-1].state, result[-1].until) == (winner.state, since):
            result[-1] = replace(result[-1], until=until)
        else:
            result.append(replace(winner, since=since, until=until))
    return result
