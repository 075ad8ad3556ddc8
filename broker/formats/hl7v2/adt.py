"""ADT, of which we read only the event, its time and its locations.

No error or warning here quotes the message, since a field may hold what belongs in another.
"""

import re
from contextlib import suppress
from datetime import datetime

from broker.errors import ApplicationError, Code, Refusal
from broker.formats import values
from broker.formats.context import Options
from broker.formats.dtm import read_dtm
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.er7 import Message, Segment, component, join
from broker.formats.hl7v2.escapes import NULL, escape
from broker.formats.hl7v2.header import sender_zone
from broker.model.beds import MAX_LOCATION, BedEvent, BedMessage, Effect, is_plain_code, key_of
from broker.model.reading import Finding, ParsedInput

# What each event does to the bed in PV1-3, and to the one in PV1-6 if that is another.
_EFFECTS: dict[str, tuple[Effect, Effect | None]] = {
    **dict.fromkeys(("A01", "A04", "A13", "A17"), ("occupied", None)),
    **dict.fromkeys(("A02", "A06", "A07"), ("occupied", "vacated")),
    **dict.fromkeys(("A03", "A11"), ("vacated", None)),
    "A12": ("occupied", "unknown"),
}
_SWAP, _BED_STATUS = "A17", "A20"
_TIMES = (("EVN", 6), ("EVN", 2), ("MSH", 7))
_TIME = re.compile(r"[0-9]{12}(?:[0-9]{2}(?:\.[0-9]{1,6})?)?(?:[+-][0-9]{4})?")
_ABOUT_PEOPLE = ("PID", "NK1", "GT1", "IN1", "MRG")
_UNMISTAKABLE = 6  # Characters. A shorter name or number may be part of a location by chance.
_DELIMITERS = str.maketrans("^~&", "|||")
_RUN_ON = re.compile(rf"(?:{'|'.join(_ABOUT_PEOPLE)})\|[0-9]?\|")
_PLACE = rb"[^|^\r\n]*(?:\^[^|^\r\n]*){0,2}"
_RECORDED = re.compile(
    rb"(?:EVN\|[A-Z0-9]{0,3}\|(?:%(time)b)?\|\|\|\|(?:%(time)b)?\r)"
    rb"(?:PV1\|\|\|%(place)b\|\|\|%(place)b\r|NPU\|%(place)b\|[^|\r\n]{0,8}\r)*"
    rb"(?:[BF]TS(?:\|[0-9]{1,10})?\r)*" % {b"time": _TIME.pattern.encode(), b"place": _PLACE}
)


def read_adt(message: Message, options: Options) -> ParsedInput:
    """Raises Refusal if the message does not say which beds it is about."""
    reading = ParsedInput()
    events = _events(message, reading)
    time = _time(message, options, reading)
    if events and time is None:
        # We cannot tell whether it is the latest word on these beds, so none may stay free.
        events = [BedEvent(each.location, is_private=each.is_private) for each in events]
        problem = "none of EVN-6, EVN-2 and MSH-7 is a time to the minute, so its beds are unknown"
        reading.errors.append(Finding(problem, Code.DATA_TYPE_ERROR))
    reading.bed_messages.append(BedMessage(tuple(events), time, message.msh.text(10)[:40]))
    return reading


def recorded(message: Message) -> bytes:
    """What the record holds after the header: the event, its times and its locations."""
    trigger, evn = _trigger(message), message.first("EVN")
    times = [evn.text(field) if evn else "" for field in (2, 6)]
    recorded_at, occurred = (time if _TIME.fullmatch(time) else "" for time in times)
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
            prior = _shown(segment, 6, private) if _EFFECTS[trigger][1] else ""
            lines.append(f"PV1|||{_shown(segment, 3, private)}|||{prior}")
    return charsets.encode("\r".join(lines) + "\r", message.charset)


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
    if trigger != _BED_STATUS and trigger not in _EFFECTS:
        return []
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

    def add(segment: Segment, field: int, effect: Effect, code: str | None = None) -> None:
        parts = _parts(segment, field)
        if location := join(parts):
            events.append(BedEvent(location, effect, code, _is_private(segment, field, private)))
        else:
            problem = f"{segment.name}-{field} names no location"
            reading.warnings.append(Finding(problem, Code.REQUIRED_FIELD_MISSING))

    for segment in segments:
        if segment.name == "NPU":
            add(segment, 1, "unknown", segment.text(2))
            continue
        effect, prior_effect = _EFFECTS[trigger]
        add(segment, 3, effect)
        if prior_effect is None:
            continue
        bed, prior = (key_of(join(_parts(segment, field))) for field in (3, 6))
        # A patient who changes class often comes from no bed, but a transfer always has one.
        if prior != bed and (prior or trigger == "A02"):
            add(segment, 6, prior_effect)
    return events


def _parts(segment: Segment, field: int) -> list[str]:
    """The unit, room and bed. The later components may describe a patient's home."""
    given = segment.raw(field).partition("~")[0].split("^", 3)[:3]
    return ["" if part == NULL else component(part, 1)[: MAX_LOCATION + 1] for part in given]


def _shown(segment: Segment, field: int, private: set[str]) -> str:
    if _is_private(segment, field, private):
        return ""
    return join(map(escape, _parts(segment, field)))


def _private_words(message: Message) -> set[str]:
    """Each name, number and line of an address in the message."""
    about_people = (s for s in message.segments if s.name in _ABOUT_PEOPLE)
    text = "|".join("|".join(segment.fields[2:]) for segment in about_people)
    words = text.upper().translate(_DELIMITERS).split("|")
    return {word.strip() for word in words if len(word) > 2}


def _is_private(segment: Segment, field: int, private: set[str]) -> bool:
    """Whether a location may be something else: a mapping's slip, or a segment that ran on."""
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


def _time(message: Message, options: Options, reading: ParsedInput) -> datetime | None:
    for name, field in _TIMES:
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
