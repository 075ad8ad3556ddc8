"""Our marks as lines of a comment, which is the only place that HAVE and Appendix B have for them.

Each mark has one fixed form. A line of a hospital's own that starts like one is sent with
`Remark: ` in front, and our readers take that off again. So nobody's words can pass for a mark.
"""

import re
from datetime import datetime
from typing import NamedTuple

from msgspec import json
from msgspec.structs import replace

from broker.formats.common.dtm import read_dtm, write_dtm
from broker.model import (
    Dated,
    Facility,
    Restricted,
    Status,
    Text,
    Traffic,
    Translation,
    Value,
    join_texts,
)
from broker.rules.ages import dated_values, each_value
from broker.rules.availability import is_not_ok
from broker.rules.marks import NO_MARKS, Marks

# Of a facility, in its comment.
_OVERDUE = "OVERDUE: no update since"
_RETIRED = "RETIRED"
_LEFT_SCOPE = "LEFT SCOPE"
_REFUSED = "NEWER REPORT REFUSED"
_RESTORED = "RESTORED FROM BACKUP"
# Of a part, in that part's comment.
_RESTRICTED = "RESTRICTED"
_HELD_OPEN = "HELD OPEN until"
_AS_OF = "AS OF"
_STALE = "STALE: was"

_STARTS = (
    "OVERDUE:",
    _RETIRED,
    _LEFT_SCOPE,
    _REFUSED,
    _RESTORED,
    _RESTRICTED,
    _HELD_OPEN,
    _AS_OF,
    "STALE:",
)
_QUOTE = "Remark: "
_LINE_START = r"(?<![^\r\n])"
_LOOKALIKE = rf"(?:{_QUOTE})*[^\S\r\n]*(?:{'|'.join(_STARTS)})"
_TO_QUOTE = re.compile(rf"{_LINE_START}(?={_LOOKALIKE})")
_QUOTED = re.compile(rf"{_LINE_START}{_QUOTE}(?={_LOOKALIKE})")
_NOT_CAPITALS = bytes(byte for byte in range(256) if not bytes([byte]).isupper())
_START_CAPITALS = re.compile(b"|".join(s.encode().translate(None, _NOT_CAPITALS) for s in _STARTS))
_DATED_BYTES = (b'as_of":', b'"was":', b'"restricted":')
_RESTRICTION = re.compile(rf"{_RESTRICTED} since ([^ :]+)(?: until ([^ :]+))?: (.+)")


class Unmarked(NamedTuple):
    facility: Facility  # With no mark in any text.
    marks: Marks
    overdue: bool


def marked(facility: Facility, marks: Marks = NO_MARKS, *, overdue: bool = False) -> Facility:
    """The facility as it is sent, with each mark among the first lines of its comment."""
    document = json.encode(facility)
    if _may_have_dated_parts(document) or _may_have_mark_words(document):
        facility = each_value(facility, _with_lines)
    lines = []
    if overdue and facility.last_update:
        lines.append(f"{_OVERDUE} {write_dtm(facility.last_update)}")
    if marks.retired:
        lines.append(_RETIRED)
    if marks.left_scope:
        lines.append(_LEFT_SCOPE)
    for start, time in (
        (_REFUSED, marks.refused),
        (_RESTORED, marks.restored),
        (_AS_OF, facility.remarks_as_of),
    ):
        if time:
            lines.append(f"{start} {write_dtm(time)}")
    if not lines:
        return facility
    return replace(facility, remarks=_above(lines, facility.remarks), remarks_as_of=None)


def mark_names(facility: Facility, marks: Marks, *, overdue: bool) -> list[str]:
    """The name of each mark that `marked` gives the facility or any part of it, but for AS OF."""
    parts = list(dated_values(facility)) if _may_have_dated_parts(json.encode(facility)) else []
    restrictions = [part.restricted for part in parts if part.restricted]
    applies = {
        "OVERDUE": overdue,
        _RETIRED: marks.retired,
        _LEFT_SCOPE: marks.left_scope,
        _REFUSED: marks.refused,
        _RESTORED: marks.restored,
        _RESTRICTED: restrictions,
        "HELD OPEN": any(each.held_open_until for each in restrictions),
        "STALE": any(part.was for part in parts),
    }
    return [name for name in applies if applies[name]]


def unmarked(facility: Facility) -> Unmarked:
    """The reverse of `marked`, for what came from a broker."""
    if not _may_have_mark_words(json.encode(facility)):
        return Unmarked(facility, NO_MARKS, False)
    comment = _Comment(facility.remarks)
    overdue = comment.take_time(_OVERDUE) is not None
    retired = is_not_ok(facility.status) and comment.take(_RETIRED)
    left_scope = comment.take(_LEFT_SCOPE)
    marks = Marks(comment.take_time(_REFUSED), comment.take_time(_RESTORED), left_scope, retired)
    facility = replace(facility, remarks_as_of=comment.take_time(_AS_OF), remarks=comment.rest())
    # A text is unquoted only after every mark has been taken, or it would be taken for one.
    return Unmarked(each_value(each_value(facility, _without_lines), _unquoted), marks, overdue)


class _Comment:
    """A comment from which marks are taken, in the order in which they are written."""

    def __init__(self, text: Text | None) -> None:
        self._text = text or Text()
        self._lines = self._text.text.split("\n")

    def take(self, line: str) -> bool:
        if self._lines[:1] != [line]:
            return False
        del self._lines[0]
        return True

    def take_words(self, start: str) -> str:
        if not (self._lines and self._lines[0].startswith(f"{start} ")):
            return ""
        return self._lines.pop(0).removeprefix(f"{start} ")

    def take_time(self, start: str) -> datetime | None:
        if not (self._lines and self._lines[0].startswith(f"{start} ")):
            return None
        try:
            time = _instant(self._lines[0].removeprefix(f"{start} "))
        except ValueError:
            return None
        del self._lines[0]
        return time

    def take_restriction(self) -> Restricted | None:
        match = _RESTRICTION.fullmatch(self._lines[0])
        if match is None:
            return None
        try:
            since, until = _instant(match[1]), _instant(match[2]) if match[2] else None
        except ValueError:
            return None
        del self._lines[0]
        return Restricted(since, until, match[3], self.take_time(_HELD_OPEN))

    def rest(self) -> Text | None:
        rest = replace(self._text, text="\n".join(self._lines))
        return None if rest == Text() else rest


def _instant(text: str) -> datetime:
    time = read_dtm(text)
    if time.tzinfo is None:
        raise ValueError("a mark's time has an offset")
    return time


def _restriction_line(mark: Restricted) -> str:
    line = f"{_RESTRICTED} since {write_dtm(mark.since)}"
    if mark.until:
        line += f" until {write_dtm(mark.until)}"
    return f"{line}: {' '.join(mark.reason.split())}"


def _could_be_restricted(value: Dated) -> bool:
    if isinstance(value, Traffic):
        return value.status not in ("normal", "")
    return isinstance(value, Status) and is_not_ok(value)


def _with_lines(value: Value) -> Value:
    if isinstance(value, Text | Translation):
        return replace(value, text=_TO_QUOTE.sub(_QUOTE, value.text))
    if not (isinstance(value, Dated) and (value.as_of or value.was or value.restricted)):
        return value
    lines = []
    if value.restricted:
        lines.append(_restriction_line(value.restricted))
        if until := value.restricted.held_open_until:
            lines.append(f"{_HELD_OPEN} {write_dtm(until)}")
    if value.as_of:
        lines.append(f"{_AS_OF} {write_dtm(value.as_of)}")
    if value.was:
        lines.append(f"{_STALE} {' '.join(value.was.split())}")
    field = _comment_field(value)
    comment = _above(lines, getattr(value, field))
    return replace(value, as_of=None, was="", restricted=None, **{field: comment})


def _without_lines(value: Value) -> Value:
    if not isinstance(value, Dated):
        return value
    field = _comment_field(value)
    comment = _Comment(getattr(value, field))
    restricted = comment.take_restriction() if _could_be_restricted(value) else None
    as_of, was = comment.take_time(_AS_OF), comment.take_words(_STALE)
    if not (restricted or as_of or was):
        return value
    return replace(value, as_of=as_of, was=was, restricted=restricted, **{field: comment.rest()})


def _unquoted(value: Value) -> Value:
    if isinstance(value, Text | Translation):
        return replace(value, text=_QUOTED.sub("", value.text))
    return value


def _comment_field(value: Dated) -> str:
    return "comment" if isinstance(value, Status) else "remarks"


def _above(lines: list[str], text: Text | None) -> Text | None:
    return join_texts(Text("\n".join(lines)), text)


def _may_have_dated_parts(document: bytes) -> bool:
    """Searching a facility's JSON is far quicker than walking its values, and rarely finds any."""
    return any(sign in document for sign in _DATED_BYTES)


def _may_have_mark_words(document: bytes) -> bool:
    """Only the capitals are searched, as there are few of them and every mark starts with some."""
    return _START_CAPITALS.search(document.translate(None, _NOT_CAPITALS)) is not None
