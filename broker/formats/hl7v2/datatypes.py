"""HL7's numbers and times. A ValueError says what was expected."""

import re
from datetime import date, datetime, time

from broker.formats.common import values
from broker.formats.common.dtm import read_dtm, write_dtm

_NM_LENGTH = 16
_NM = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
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


def write_optional_dtm(moment: datetime | None) -> str:
    if not moment:
        return ""
    return write_dtm(moment)


def read_dt(text: str) -> date:
    return read_dtm(text).date()


def read_tm(text: str) -> time:
    if match := _TM.fullmatch(text):
        return values.time_of_day(match[1].ljust(6, "0") + (match[2] or "") + (match[3] or ""))
    raise ValueError("a time of day (TM), such as 060000-0800")
