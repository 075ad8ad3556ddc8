"""ADT, of which we read only the event, its time and its locations.

No error or warning here quotes the message, since a field may hold what belongs in another.
"""

import re
from contextlib import suppress
from datetime import datetime

from msgspec.structs import replace

from broker.errors import ApplicationError, Code, Refusal
from broker.formats.common import values
from broker.formats.common.context import Options
from broker.formats.common.dtm import read_dtm
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.er7 import Message, Segment, component, join
from broker.formats.hl7v2.escapes import NULL, escape
from broker.formats.hl7v2.header import sender_zone
from broker.rules.beds import (
    MAX_LOCATION,
    TWO_STATUSES,
    BedEvent,
    BedMessage,
    Effect,
    is_plain_code,
    key_of,
    without_contradictions,
)
from broker.rules.reading import Finding, ParsedInput

# What each event does to the bed in PV1-3, and to the one in PV1-6 if that is another.
_MOVEMENTS: dict[str, tuple[Effect, Effect | None]] = {
    "A01": ("admitted", "admitted_elsewhere"),
    "A04": ("registered", None),
    **dict.fromkeys(("A02", "A06", "A07"), ("moved_in", "moved_out")),
    **dict.fromkeys(("A03", "A11"), ("vacated", None)),
    "A12": ("returned", "move_cancelled"),
    "A13": ("returned", None),
    "A17": ("stays", None),
}
# The effect instead of the above when PV1-6 is empty or the same as PV1-3.
_WITHOUT_MOVE: dict[tuple[str, str], Effect] = {
    ("A02", "same"): "stays",
    ("A06", "same"): "stays",
    ("A06", "empty"): "admitted",
    ("A07", "same"): "stays_as_outpatient",
    ("A07", "empty"): "stays_as_outpatient",
    ("A12", "same"): "stays",
}
_LOCATION_UPDATES = ("A08", "A10", "A22")
_PENDING: dict[str, Effect] = {  # What each event does to the bed in PV1-42.
    **dict.fromkeys(("A01", "A02", "A04", "A05", "A06", "A07", "A08", "A14", "A15"), "reserved"),
    **dict.fromkeys(("A26", "A27", "A38"), "unreserved"),
}
_SWAP, _BED_STATUS, _DISCHARGE = "A17", "A20", "A03"
_BED, _PRIOR_BED, _PENDING_BED, _DISCHARGED = 3, 6, 42, 45  # Fields of PV1.
_TIME = re.compile(r"[0-9]{12}(?:[0-9]{2}(?:\.[0-9]{1,6})?)?(?:[+-][0-9]{4})?")
_ABOUT_PEOPLE = ("PID", "NK1", "GT1", "IN1", "MRG")
_UNMISTAKABLE = 6  # Characters. A shorter name or number may be part of a location by chance.
_DELIMITERS = str.maketrans("^~&", "|||")
_RUN_ON = re.compile(rf"(?:{'|'.join(_ABOUT_PEOPLE)})\|[0-9]?\|")
_PLACE = rb"[^|^\r\n]*(?:\^[^|^\r\n]*){0,2}"
_RECORDED = re.compile(
    rb"(?:EVN\|[A-Z0-9]{0,3}\|(?:%(time)b)?\|\|\|\|(?:%(time)b)?\r)"
    rb"(?:PV1\|\|\|%(place)b\|\|\|%(place)b(?:\|{36}%(place)b\|\|\|(?:%(time)b)?)?\r"
    rb"|NPU\|%(place)b\|[^|\r\n]{0,8}\r)*"
    rb"(?:[BF]TS(?:\|[0-9]{1,10})?\r)*" % {b"time": _TIME.pattern.encode(), b"place": _PLACE}
)


def read_adt(message: Message, options: Options) -> ParsedInput:
    """Raises Refusal if the message does not say which beds it is about."""
    reading = ParsedInput()
    events = _events(message, reading)
    recorded_at = _time(message, [("EVN", 2), ("MSH", 7)], options, reading)
    places = [("EVN", 6)]
    if _trigger(message) == _DISCHARGE:
        places.append(("PV1", _DISCHARGED))
    time = _time(message, places, options, reading) or recorded_at
    # Without a time, we cannot tell whether this is the newest event for these beds.
    is_refused = bool(events) and time is None
    if is_refused and not all(event.is_incidental for event in events):
        problem = "none of EVN-6, EVN-2 and MSH-7 is a time to the minute, so its beds are unknown"
        reading.errors.append(Finding(problem, Code.DATA_TYPE_ERROR))
    id = message.msh.text(10)[:40]
    stated = [BedMessage(tuple(events), time, id, recorded_at, is_refused)]
    is_status = _trigger(message) == _BED_STATUS
    reading.bed_messages = without_contradictions(stated) if is_status else stated
    if reading.bed_messages != stated:
        reading.warnings.append(Finding(TWO_STATUSES, Code.MESSAGE_ACCEPTED))
    return reading


def read_refused(message: Message, options: Options) -> list[BedMessage]:
    """What can still be read of a message that is refused, so that its beds become unknown."""
    if message.msh.text(9).upper() != "ADT":
        return []
    try:
        (read,) = read_adt(message, options).bed_messages
    except Refusal:
        # It does not say what happened, but it may say where.
        places = [(each, 1) for each in message.all("NPU")]
        places += [(each, _BED) for each in message.all("PV1")[:2]]
        private = _private_words(message)
        read = BedMessage(tuple(_event(*place, "unknown", private) for place in places))
    return [replace(read, is_refused=True)] if read.events else []


def recorded(message: Message) -> bytes:
    """What the record holds after the header: the event, its times and its locations."""
    trigger, evn = _trigger(message), message.first("EVN")
    recorded_at, occurred = (_shown_time(evn, field) for field in (2, 6))
    if not re.fullmatch("[A-Z][0-9]{2}", trigger):
        trigger = ""
    lines = [f"EVN|{trigger}|{recorded_at}||||{occurred}"]
    private = _private_words(message)
    with suppress(Refusal):
        for segment in _bed_segments(message, trigger):
            if segment.name == "NPU":
                code = segment.text(2) if is_plain_code(segment.text(2)) else ""
                lines.append(f"NPU|{_shown(segment, 1, private)}|{code}")
                continue
            lines.append(_recorded_visit(segment, trigger, private))
    return charsets.encode("\r".join(lines) + "\r", message.charset)


def _recorded_visit(segment: Segment, trigger: str, private: set[str]) -> str:
    """Only the fields of PV1 that the event reads."""
    shown = {field: _shown(segment, field, private) for field in _effects(segment, trigger)}
    if trigger == _DISCHARGE and (time := _shown_time(segment, _DISCHARGED)):
        shown[_DISCHARGED] = time
    last = _DISCHARGED if shown.keys() - {_BED, _PRIOR_BED} else _PRIOR_BED
    return "|".join(["PV1", *(shown.get(field, "") for field in range(1, last + 1))])


def is_recorded(segments: bytes) -> bool:
    """Whether what follows an ADT's header is no more than `recorded` gives."""
    return bool(_RECORDED.fullmatch(segments))


def _trigger(message: Message) -> str:
    """Some senders of v2.3 name the event only in EVN-1."""
    if trigger := message.msh.text(9, 2):
        return trigger.upper()
    evn = message.first("EVN")
    return evn.text(1).upper() if evn else ""


def _bed_segments(message: Message, trigger: str) -> list[Segment]:
    if not trigger:
        problem = "neither MSH-9.2 nor EVN-1 names the event"
        raise ApplicationError(problem, Code.REQUIRED_FIELD_MISSING, "MSH^1^9")
    if trigger != _BED_STATUS and trigger not in _MOVEMENTS:
        return message.all("PV1")[:1] if trigger in (*_LOCATION_UPDATES, *_PENDING) else []
    name = "NPU" if trigger == _BED_STATUS else "PV1"
    segments = message.all(name)
    if not segments:
        problem = f"the {trigger} has no {name} segment, so it names no bed"
        raise ApplicationError(problem, Code.SEGMENT_SEQUENCE_ERROR, f"{name}^1")
    if trigger == _BED_STATUS:
        return segments
    return segments[: 2 if trigger == _SWAP else 1]


def _events(message: Message, reading: ParsedInput) -> list[BedEvent]:
    trigger = _trigger(message)
    segments = _bed_segments(message, trigger)
    if trigger == _SWAP and len(segments) == 1:
        problem = "the A17 has one PV1, so only one of its two beds is known"
        reading.errors.append(Finding(problem, Code.SEGMENT_SEQUENCE_ERROR))
    private = _private_words(message) if segments else set()
    events = []
    for segment in segments:
        for field, effect in _effects(segment, trigger).items():
            event = _event(segment, field, effect, private)
            if event.location:
                events.append(event)
            elif not event.is_incidental:
                problem = f"{segment.name}-{field} names no location"
                reading.warnings.append(Finding(problem, Code.REQUIRED_FIELD_MISSING))
    return events


def _effects(segment: Segment, trigger: str) -> dict[int, Effect]:
    """What the event does to the bed in each field of a PV1 or NPU."""
    if segment.name == "NPU":
        return {1: "unknown"}  # The status code in NPU-2 decides the effect later.
    bed, prior, pending = (
        key_of(join(_parts(segment, field))) for field in (_BED, _PRIOR_BED, _PENDING_BED)
    )
    is_present = segment.text(_DISCHARGED) in ("", NULL)
    effects: dict[int, Effect] = {}
    if trigger in _MOVEMENTS:
        effects[_BED], prior_effect = _MOVEMENTS[trigger]
        if not prior or prior == bed:
            effects[_BED] = _WITHOUT_MOVE.get(
                (trigger, "same" if prior else "empty"), effects[_BED]
            )
        # A patient who changes class often comes from no bed, but a transfer always has one.
        if prior_effect and prior != bed and (prior or trigger == "A02"):
            effects[_PRIOR_BED] = prior_effect
    elif trigger in _LOCATION_UPDATES and is_present:
        effects[_BED] = "seen"
    # Some senders leave PV1-42 filled in once the patient has reached that bed, or has gone home.
    is_over = (_BED in effects and pending == bed) or not is_present
    if pending and trigger in _PENDING and not (is_over and _PENDING[trigger] == "reserved"):
        effects[_PENDING_BED] = _PENDING[trigger]
    return effects


def _event(segment: Segment, field: int, effect: Effect, private: set[str]) -> BedEvent:
    code = segment.text(2) if segment.name == "NPU" else None
    location = join(_parts(segment, field))
    return BedEvent(location, effect, code, _is_private(segment, field, private))


def _parts(segment: Segment, field: int) -> list[str]:
    """The unit, room and bed. The later components may describe a patient's home."""
    given = segment.raw(field).partition("~")[0].split("^", 3)[:3]
    return ["" if part == NULL else component(part, 1)[: MAX_LOCATION + 1] for part in given]


def _shown(segment: Segment, field: int, private: set[str]) -> str:
    if _is_private(segment, field, private):
        return ""
    return join(map(escape, _parts(segment, field)))


def _shown_time(segment: Segment | None, field: int) -> str:
    """Digits that are no time may be a patient's number."""
    text = segment.text(field) if segment else ""
    with suppress(ValueError, OverflowError):
        if _TIME.fullmatch(text) and read_dtm(text):
            return text
    return ""


def _private_words(message: Message) -> set[str]:
    """Each name, number and line of an address in the message."""
    about_people = (s for s in message.segments if s.name in _ABOUT_PEOPLE)
    text = "|".join("|".join(segment.fields[2:]) for segment in about_people)
    words = text.upper().translate(_DELIMITERS).split("|")
    return {word.strip() for word in words if len(word) > 2}


def _is_private(segment: Segment, field: int, private: set[str]) -> bool:
    """Whether a location may hold patient data, from a wrong mapping or a lost line end."""
    parts = _parts(segment, field)
    location = "".join(parts)
    if len(location) > MAX_LOCATION or not location.isprintable():
        return True
    if _RUN_ON.search("|".join(segment.fields[1:field]) + "||"):
        return True
    if any(len(word) >= _UNMISTAKABLE and word in location.upper() for word in private):
        return True
    words = [word for part in parts for word in part.upper().split()]
    return not private.isdisjoint([*words, *(part.upper() for part in parts)])


def _time(
    message: Message, places: list[tuple[str, int]], options: Options, reading: ParsedInput
) -> datetime | None:
    """From the first of these segments and fields that has one."""
    for name, field in places:
        segment = message.first(name)
        text = segment.text(field) if segment else ""
        if text in ("", NULL):
            continue
        # A date alone would put the event before all others of its day.
        if _TIME.fullmatch(text):
            with suppress(ValueError, OverflowError):
                time = read_dtm(text)
                if time.tzinfo:
                    return time
                zone = sender_zone(message) or options.timezone
                return values.in_zone(time, zone, options.arrived)
        problem = f"{name}-{field} is not a time to the minute, such as 202603110840-0800"
        reading.warnings.append(Finding(problem, Code.DATA_TYPE_ERROR))
    return None
