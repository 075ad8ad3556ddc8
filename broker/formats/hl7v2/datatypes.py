"""HL7's numbers and times. A ValueError says what was expected."""

import re
from datetime import date, datetime, time, tzinfo

from broker.formats import values

_NM_LENGTH = 16
_NM = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_DTM = re.compile(r"([0-9]{4}(?:[0-9]{2}){0,5})(\.[0-9]{1,6})?([+-][0-9]{4})?")
_TM = re.compile(r"((?:[0-9]{2}){1,3})(\.[0-9]{1,6})?([+-][0-9]{4})?")


def write_nm(number: float) -> str:
    text = repr(float(number))
    if len(text) > _NM_LENGTH or "e" in text:
        decimals = max(_NM_LENGTH - len(f"{number:.0f}") - 1, 1)
        text = f"{number:.{decimals}f}"
    text = text.rstrip("0").rstrip(".")
    if text == "-0":
        return "0"
    return text


def read_nm(text: str) -> float:
    if not _NM.fullmatch(text):
        raise ValueError("a number (NM), such as 2.5")
    return values.number(text)


def write_dt(day: date) -> str:
    return f"{day.year:04}{day.month:02}{day.day:02}"


def write_tm(clock: time | datetime) -> str:
    plain = clock.isoformat(timespec="seconds").rpartition("T")[2].replace(":", "")
    fraction = f".{clock.microsecond // 100:04}".rstrip(".0")
    return plain[:6] + fraction + plain[6:]


def write_dtm(moment: datetime) -> str:
    return write_dt(moment) + write_tm(moment)


def write_optional_dtm(moment: datetime | None) -> str:
    if not moment:
        return ""
    return write_dtm(moment)


def read_dtm(text: str, zone: tzinfo | None = None) -> datetime:
    """A short DTM stands for the start of its period. One with no offset is read in `zone`."""
    match = _DTM.fullmatch(text)
    try:
        if match and not (match[2] and len(match[1]) < 14):
            digits = match[1] + "0101000000"[len(match[1]) - 4 :]
            moment = values.moment(digits + (match[2] or "") + (match[3] or ""))
            if zone and not moment.tzinfo:
                return values.in_zone(moment, zone)
            return moment
    except ValueError:
        pass
    raise ValueError("a time (DTM), such as 20180311084000-0800")


def read_dt(text: str) -> date:
    return read_dtm(text).date()


def read_tm(text: str) -> time:
    if match := _TM.fullmatch(text):
        return values.time_of_day(match[1].ljust(6, "0") + (match[2] or "") + (match[3] or ""))
    raise ValueError("a time of day (TM), such as 060000-0800")
