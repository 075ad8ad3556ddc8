"""What a subscriber holds after each push, in either view, and when it can trust none of it."""

import time
from typing import NamedTuple

from broker.formats.common.context import Context
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.z08 import dispatch
from broker.formats.hl7v2.z08.rtb_reader import read_rtb
from broker.model import Facility
from broker.rules.ambulances import Ambulances, of_message
from broker.rules.availability import availability
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.reading import ParsedInput

MISSED_DEADLINE = "the broker's next message did not come when it was due"


class Pushed(NamedTuple):
    """One facility, as a push had it."""

    facility: Facility
    overdue: bool
    marks: Marks | None
    answer: Ambulances | None  # From its ZST. The stated view has none.

    def ambulances(self) -> Ambulances:
        return self.answer or of_message(self.facility, self.marks, overdue=self.overdue)

    def free_beds(self) -> dict[str, int]:
        marks = self.marks or NO_MARKS
        if self.answer is None and (marks.refused or marks.restored):
            return {}  # The stated view does not say which counts are in doubt.
        counts = availability(self.facility, overdue=self.overdue)
        return {each.code: each.free for each in counts if each.free is not None}


def read_push(message: Message) -> ParsedInput:
    """Unlike a report, a push may be FAILING. Raises Refusal if it cannot be read at all."""
    context = Context()
    if dispatch.kind_of(message) != "FAILING":
        context.reading.overdue = read_rtb(message, context)
    return context.reading


def pushed_facilities(
    message: Message, reading: ParsedInput, overdue: set[str]
) -> dict[str, Pushed]:
    answers = dispatch.read_answers(message)
    return {
        each.id: Pushed(each, each.id in overdue, reading.marks.get(each.id), answers.get(each.id))
        for each in reading.facilities
    }


def is_last_part(message: Message) -> bool:
    """QAK-6 counts the facilities that later messages will bring."""
    qak = message.first("QAK")
    return qak is None or qak.text(6) in ("", "0")


def _is_first_part(message: Message) -> bool:
    qak = message.require("QAK")
    total, here, to_come = qak.text(4), qak.text(5), qak.text(6)
    if not (total.isdecimal() and here.isdecimal() and to_come.isdecimal()):
        return True
    return float(here) + float(to_come) == float(total)


class HeldStatuses:
    """For one subscription."""

    def __init__(self) -> None:
        self._by_id: dict[str, Pushed] = {}
        self._gathered: dict[str, Pushed] | None = None  # While a whole scope comes in parts.
        self._problem = "no full status has come yet"
        self._deadline: float | None = None  # By the monotonic clock.

    @property
    def seconds_left(self) -> float | None:
        if self._deadline is None:
            return None
        return max(self._deadline - time.monotonic(), 0)

    @property
    def problem(self) -> str:
        """Why everything is unknown, or "" if the picture can be trusted."""
        if self.seconds_left == 0:
            return MISSED_DEADLINE
        return self._problem

    @property
    def current(self) -> dict[str, Pushed]:
        if self.problem:
            return {}
        return self._by_id

    def lose(self, problem: str) -> None:
        self._by_id, self._gathered, self._problem, self._deadline = {}, None, problem, None

    def take(self, message: Message, reading: ParsedInput, overdue: set[str]) -> None:
        """Raises Refusal if the dispatch view's segments cannot be read."""
        if self.seconds_left == 0:
            self.lose(MISSED_DEADLINE)
        kind = dispatch.kind_of(message)
        if kind == "FAILING":
            self.lose(dispatch.FAILING)
        if kind:
            self._deadline = time.monotonic() + dispatch.seconds_promised(message)
            starts_afresh = kind == "FULL" and _is_first_part(message)
        else:
            # The stated view says nothing of this, but the answer to a QSB is the whole scope.
            starts_afresh = bool(self._problem) and self._gathered is None
        if starts_afresh:
            self._gathered = {}
        facilities = pushed_facilities(message, reading, overdue)
        # The early parts of a whole scope may hold bad news, so they count at once too.
        for held in (self._by_id, self._gathered):
            if held is not None:
                held.update(facilities)
                for error in reading.errors:
                    held.pop(error.facility, None)  # Its old status must not pass for current.
        if self._gathered is not None and kind in ("FULL", "") and is_last_part(message):
            self._by_id, self._gathered, self._problem = self._gathered, None, ""
        if unplaced := next((error for error in reading.errors if not error.facility), None):
            self.lose(f"a push could not be read: {unplaced}")
