"""HL7's date and time type (DTM). Our marks use it in every format."""

import re
from contextlib import suppress
from datetime import date, datetime, time, tzinfo

from broker.formats.common import values

_DTM = re.compile(r"([0-9]{4}(?:[0-9]{2}){0,5})(\.[0-9]{1,6})?([+-][0-9]{4})?")


def write_dt(day: date) -> str:
    return date.isoformat(day).replace("-", "")


def write_tm(clock: time | datetime) -> str:
    plain = clock.isoformat(timespec="seconds").rpartition("T")[2].replace(":", "")
    if not clock.microsecond:
        return plain
    fraction = f".{clock.microsecond // 100:04}".rstrip(".0")
    return plain[:6] + fraction + plain[6:]


def write_dtm(moment: datetime) -> str:
    return write_dt(moment) + write_tm(moment)


def read_dtm(text: str, zone: tzinfo | None = None) -> datetime:
    """A short DTM stands for the start of its period. One with no offset is read in `zone`."""
    match = _DTM.fullmatch(text)
    with suppress(ValueError):
        if match and not (match[2] and len(match[1]) < 14):
            digits = match[1] + "0101000000"[len(match[1]) - 4 :]
            moment = values.moment(digits + (match[2] or "") + (match[3] or ""))
            return values.in_zone(moment, zone) if zone else moment
    raise ValueError("a time (DTM), such as 20180311084000-0800")
