"""Our marks as lines of a comment, which is the only place that HAVE and Appendix B have for them.

Each mark has one fixed form. A line of a hospital's own that starts like one is sent with
`Remark: ` in front, and our readers take that off again. So nobody's words can pass for a mark.
"""

import re
from collections.abc import Callable
from datetime import datetime
from typing import Any, NamedTuple, TypeVar

from msgspec import json
from msgspec.structs import replace

from broker.formats.hl7v2.datatypes import read_dtm, write_dtm
from broker.model import Facility, Text, Translation, Value, join_texts
from broker.model.marks import NO_MARKS, Marks

V = TypeVar("V", bound=Value)

_OVERDUE = "OVERDUE: no update since"
_REFUSED = "NEWER REPORT REFUSED"
_RESTORED = "RESTORED FROM BACKUP"
_LEFT_SCOPE = "LEFT SCOPE"
_STARTS = ("OVERDUE:", _REFUSED, _RESTORED, _LEFT_SCOPE)

_QUOTE = "Remark: "
_LINE_START = r"(?<![^\r\n])"
_LOOKALIKE = rf"(?:{_QUOTE})*[^\S\r\n]*(?:{'|'.join(_STARTS)})"
_TO_QUOTE = re.compile(rf"{_LINE_START}(?={_LOOKALIKE})")
_QUOTED = re.compile(rf"{_LINE_START}{_QUOTE}(?={_LOOKALIKE})")
_DATED = re.compile(rf"({_OVERDUE}|{_REFUSED}|{_RESTORED}) ([0-9.+-]+)")
_START_BYTES = tuple(start.encode() for start in _STARTS)


class Unmarked(NamedTuple):
    facility: Facility  # As the hospital stated it.
    marks: Marks
    overdue: bool


def marked(facility: Facility, marks: Marks = NO_MARKS, *, overdue: bool = False) -> Facility:
    """The facility as it is sent, with the marks as the first lines of its comment."""
    facility = quoted(facility)
    lines = []
    if overdue and facility.last_update:
        lines.append(f"{_OVERDUE} {write_dtm(facility.last_update)}")
    if marks.left_scope:
        lines.append(_LEFT_SCOPE)
    if marks.refused:
        lines.append(f"{_REFUSED} {write_dtm(marks.refused)}")
    if marks.restored:
        lines.append(f"{_RESTORED} {write_dtm(marks.restored)}")
    if not lines:
        return facility
    return replace(facility, remarks=join_texts(Text("\n".join(lines)), facility.remarks))


def unmarked(facility: Facility) -> Unmarked:
    """The reverse of `marked`, for what came from a broker."""
    if not _has_lookalike(facility):
        return Unmarked(facility, NO_MARKS, False)
    remarks = facility.remarks or Text()
    lines = remarks.text.split("\n")
    found: dict[str, datetime | None] = {}
    while lines and (mark := _read_line(lines[0])):
        found[mark[0]] = mark[1]
        del lines[0]
    rest = replace(remarks, text="\n".join(lines))
    facility = replace(facility, remarks=None if rest == Text() else rest)
    marks = Marks(found.get(_REFUSED), found.get(_RESTORED), _LEFT_SCOPE in found)
    return Unmarked(unquoted(facility), marks, _OVERDUE in found)


def quoted(value: V) -> V:
    if not _has_lookalike(value):
        return value
    return _each_text(value, lambda text: _TO_QUOTE.sub(_QUOTE, text))  # type: ignore[no-any-return]


def unquoted(value: V) -> V:
    if not _has_lookalike(value):
        return value
    return _each_text(value, lambda text: _QUOTED.sub("", text))  # type: ignore[no-any-return]


def _read_line(line: str) -> tuple[str, datetime | None] | None:
    """The mark that this line is, with its time if it has one."""
    if line == _LEFT_SCOPE:
        return line, None
    match = _DATED.fullmatch(line)
    if match is None:
        return None
    try:
        moment = read_dtm(match[2])
    except ValueError:
        return None
    return (match[1], moment) if moment.tzinfo else None


def _has_lookalike(value: Value) -> bool:
    """Searching the value's JSON is far quicker than walking it, and nearly always finds none."""
    document = json.encode(value)
    return any(start in document for start in _START_BYTES)


def _each_text(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, tuple):
        return tuple(_each_text(item, change) for item in value)
    if not isinstance(value, Value):
        return value
    fields = {name: _each_text(getattr(value, name), change) for name in value.__struct_fields__}
    if isinstance(value, Text | Translation):
        fields["text"] = change(value.text)
    return replace(value, **fields)
