"""ZSB and ZST, the two segments that the dispatch view adds to an RTB. They are our extension."""

import math
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import cast, get_args

from broker.errors import ApplicationError, quoted
from broker.formats.common.dtm import read_dtm, write_dtm
from broker.formats.hl7v2.er7 import Message, Segment, join
from broker.formats.hl7v2.escapes import escape
from broker.rules.ambulances import AmbulanceCause, Ambulances, AmbulanceState
from broker.rules.messages import PushKind

KINDS = get_args(PushKind)
FAILING = "the broker cannot store reports"
_WORDS: dict[PushKind, str] = {
    "FULL": "The whole scope",
    "CHANGE": "What has changed",
    "ALIVE": "Nothing has changed",
    "FAILING": "The broker cannot store reports, so every status is unknown",
}
ZSB_LENGTH = 100  # No ZSB has more bytes.


@lru_cache(maxsize=8)
def zsb(kind: PushKind, sent: str, seconds: float) -> bytes:
    """The segment with its CR. `sent` is MSH-7, and the next message is due in `seconds`."""
    # MSH-7 drops the fraction of its second, which the deadline must make up for.
    deadline = read_dtm(sent) + timedelta(seconds=math.ceil(seconds) + 1)
    return f"ZSB|{kind}|{write_dtm(deadline)}|{_WORDS[kind]}\r".encode()


def zst(facility_id: str, ambulances: Ambulances, marks: list[str]) -> str:
    """The segment with its CR."""
    answer = (ambulances.state, ambulances.cause)
    times = (_whole_seconds(ambulances.since), _whole_seconds(ambulances.until))
    words = ("~".join(marks), escape(ambulances.reason))
    return join(("ZST", escape(facility_id), *answer, *times, *words), "|") + "\r"


def _whole_seconds(time: datetime | None) -> str:
    """A DTM may have a fraction, but a subscriber that reads ZSB-2 by one pattern would fail."""
    if time is None:
        return ""
    return write_dtm(time.replace(microsecond=0))


def kind_of(message: Message) -> str:
    """ZSB-1, or "" in the stated view."""
    segment = message.first("ZSB")
    if segment and segment.text(1) in KINDS:
        return segment.text(1)
    return ""


def seconds_promised(message: Message) -> float:
    """Until the next message. Both times are the broker's, so our clock need not agree with it."""
    sent, due = _time(message.msh, 7), _time(message.require("ZSB"), 2)
    if sent is None or due is None:
        raise ApplicationError("MSH-7 or ZSB-2 is empty, so the next message has no deadline")
    return (due - sent).total_seconds()


def read_answers(message: Message) -> dict[str, Ambulances]:
    """Each ZST, by its facility's id."""
    if not kind_of(message):
        return {}
    return {segment.text(1): _answer(segment) for segment in message.all("ZST")}


def _answer(segment: Segment) -> Ambulances:
    if segment.text(2) not in get_args(AmbulanceState):
        raise ApplicationError(f"ZST-2 is {quoted(segment.text(2))}, which is no state")
    state, cause = cast(AmbulanceState, segment.text(2)), cast(AmbulanceCause, segment.text(3))
    return Ambulances(state, cause, segment.text(7), _time(segment, 4), _time(segment, 5))


def _time(segment: Segment, field: int) -> datetime | None:
    if not (text := segment.text(field)):
        return None
    try:
        return read_dtm(text, UTC)
    except ValueError as expected:
        problem = f"{segment.name}-{field} is {quoted(text)}; expected {expected}"
        raise ApplicationError(problem) from None
