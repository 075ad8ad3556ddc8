"""The order in which an input's statements are decided, when a facility has many of them.

A facility's latest few go first, in one commit, so that no older status is ever current. Its past
follows, newest first. That can be cut into slices anywhere, and most of it needs no merging.
"""

from collections.abc import Hashable, Iterable
from datetime import datetime
from typing import Literal, NamedTuple

from broker.rules.marks import Marks
from broker.rules.merging import Statement, names_of
from broker.rules.scope import FilterValues
from broker.rules.status import ReceivedReport

_LATEST = 10


class FacilityInput(NamedTuple):
    """One facility of an input. Its id has the sender's prefix, but may still be an alias."""

    statement: Statement
    source: ReceivedReport
    marks: Marks  # What a broker upstream says of it.
    made_id: str  # The id under which it may already be stored.
    digest: str  # Of what a feed fetched, if that has no date.
    filter_values: FilterValues  # Those of the statement alone, worked out ahead of the commit.
    # Of a past statement, "restated" means that a later one in the input has the same parts.
    age: Literal["latest", "past", "restated"] = "latest"


def in_groups(inputs: Iterable[FacilityInput]) -> list[list[FacilityInput]]:
    """In the order to decide them. The statements of one group must share a commit."""
    by_id: dict[str, list[FacilityInput]] = {}
    for each in inputs:
        id = each.statement.facility.id
        by_id[id] = by_id.pop(id, [])  # It takes the place of its last statement.
        by_id[id].append(each)
    groups = []
    past: list[FacilityInput] = []
    for statements in by_id.values():
        if len(statements) <= _LATEST:
            groups.append(statements)
            continue
        statements = _with_ages(statements)
        groups.append([each for each in reversed(statements) if each.age == "latest"])
        past += (each for each in statements if each.age != "latest")
    past.sort(key=lambda each: each.age == "restated")  # Those are judged by all that is known.
    return groups + [[each] for each in past]


def _with_ages(statements: list[FacilityInput]) -> list[FacilityInput]:
    """One facility's, newest first."""
    found: list[FacilityInput] = []
    shapes: set[Hashable] = set()
    for each in sorted(statements, key=_time)[::-1]:
        shape = _shape(each.statement)
        if len(found) >= _LATEST and shape in shapes:
            each = each._replace(age="restated")
        # On a tie the later arrival wins, so one that ties must be decided in its own order.
        elif len(found) >= _LATEST and _time(each)[0] < _time(found[-1])[0]:
            each = each._replace(age="past")
        shapes.add(shape)
        found.append(each)
    return found


def _time(given: FacilityInput) -> tuple[datetime, datetime]:
    stamp = given.statement.stamp
    return stamp.as_of, stamp.claimed or stamp.as_of


def _shape(statement: Statement) -> Hashable:
    """The names of its parts, and its profile, which an outline does not show."""
    facility = statement.facility
    names = statement.outline or names_of(facility)
    return names, facility.name, facility.kind, facility.location, facility.organization
