"""Parts whose value may not be the hospital's last word.

A part is in doubt after a restore, or when a newer statement of it was refused or could not be
stored. It stays so until it is stated again, confirmed by a person, withdrawn or stale. The
facility has the mark while any part is in doubt.
"""

from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Literal

from msgspec.structs import replace

from broker.model import Value
from broker.rules import parts
from broker.rules.merging import Known, Merged, Stamp, Statement

Cause = Literal["refused", "restored"]  # Each is the name of a mark.
CAUSES: tuple[Cause, ...] = ("refused", "restored")


class Doubt(Value, frozen=True):
    """Stored as JSON."""

    cause: Cause
    since: datetime
    # These may include a part that the facility lacks, as the missed statement may have closed it.
    parts: frozenset[str]
    missed: Stamp | None = None  # Of the statement that was not taken. No older one ends the doubt.


Doubts = tuple[Doubt, ...]


def can_be_doubted(names: Iterable[str]) -> frozenset[str]:
    return frozenset(part for part in names if parts.can_age(part) and part != "remarks")


def named_by(statement: Statement) -> frozenset[str]:
    """The parts that a statement is about, as far as they can be in doubt."""
    names = (statement.outline or parts.names(statement.facility)) | statement.withdrawn
    siblings = {sibling for part in names for sibling in parts.with_siblings(part)}
    return can_be_doubted(siblings - statement.unstated)


def is_about_all(update: Statement, known: Known) -> bool:
    """Whether its source is the facility's only one, and it leaves out no status or count."""
    named = named_by(update)
    return known.report is None and all(
        stamp.has_source_of(update.stamp) and (part in named or not can_be_doubted([part]))
        for part, stamp in (known.stamps or {}).items()
    )


def since(doubts: Doubts, cause: Cause) -> datetime | None:
    return min((each.since for each in doubts if each.cause == cause), default=None)


def added(doubts: Doubts, new: Doubt) -> Doubts:
    """A part has one doubt of each cause: that of the latest statement that was missed."""
    for each in doubts:
        if each.cause == new.cause and each.parts & new.parts:
            new = replace(new, since=min(new.since, each.since))
            if each.missed and new.missed and each.missed.as_of >= new.missed.as_of:
                new = replace(new, parts=new.parts - each.parts)
    if not new.parts:
        return doubts
    return *without(doubts, lambda each, part: each.cause == new.cause and part in new.parts), new


def without(doubts: Doubts, is_ended: Callable[[Doubt, str], bool]) -> Doubts:
    left = (
        replace(each, parts=frozenset(part for part in each.parts if not is_ended(each, part)))
        for each in doubts
    )
    return tuple(each for each in left if each.parts)


def after(doubts: Doubts, before: Known, statement: Statement, merged: Merged) -> Doubts:
    """Those that are left once a statement has been merged."""
    if not doubts or "" in merged.not_taken:
        return doubts
    stamp, stated = statement.stamp, named_by(statement) - merged.not_taken.keys()
    had, has = before.names, merged.known.names

    def is_ended(doubt: Doubt, part: str) -> bool:
        missed = doubt.missed
        # A whole report also takes the place of all that other whole reports said, or meant to.
        is_superseded = part in had or not (missed and missed.is_update)
        is_dropped = not stamp.is_update and part not in has and is_superseded
        if not (part in stated or is_dropped):
            return False
        if missed is None or stamp.as_of >= missed.as_of:
            return True
        # If the missed statement had no readable time, any new one from its source ends the doubt.
        is_repeat = stamp == before.stamp_of(part)
        return missed.claimed is None and stamp.has_source_of(missed) and not is_repeat

    return without(doubts, is_ended)
