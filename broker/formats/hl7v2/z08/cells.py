"""One cell of a virtual table, in both directions, for each `form` in the profile.

`write` gives escaped ER7. `read` takes it, and gives a value or a dict of model attributes.
Its ValueError says what was expected.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, time
from typing import Any

from broker import model
from broker.formats.common import dtm, values
from broker.formats.common.profile import CODES, TELECOM
from broker.formats.hl7v2.er7 import component, join
from broker.formats.hl7v2.escapes import escape, unescape

_LANGUAGE = re.compile(r"([A-Za-z]{2,3})(?:[-_].*)?")
_NM_LENGTH = 16
_NM = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)")
_TM = re.compile(r"((?:[0-9]{2}){1,3})(\.[0-9]{1,6})?([+-][0-9]{4})?")


@dataclass(frozen=True)
class Form:
    write: Callable[[Any], str]
    read: Callable[[str], Any]


def _plain(read: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda raw: read(unescape(raw).strip())


def _yes_no(yes: object, no: object) -> Form:
    def read(raw: str) -> object:
        if raw.upper() not in ("Y", "N"):
            raise ValueError("Y or N")
        return yes if raw.upper() == "Y" else no

    written = {yes: "Y", no: "N"}
    return Form(lambda value: written.get(value, ""), read)


def iso_639(tag: str) -> str:
    match = _LANGUAGE.fullmatch(tag)
    if not match:
        return ""
    return match[1].lower()


def _read_language(raw: str) -> str:
    if not iso_639(tag := component(raw, 1)):
        raise ValueError("a language code, such as en")
    return tag


def _write_capacity(text: str) -> str:
    try:
        return write_nm(values.number(text))
    except ValueError:
        return ""


def _write_period(period: model.Period) -> str:
    return join(map(write_optional_dtm, (period.start, period.end)))


def _read_period(raw: str) -> dict[str, datetime]:
    ends = {"start": component(raw, 1), "end": component(raw, 2)}
    return {name: dtm.read_dtm(text) for name, text in ends.items() if text}


def _write_ei(value: model.ListValue) -> str:
    uri = value.list_uri
    if uri:
        return f"{escape(value.value)}^^{escape(uri)}^URI"
    return escape(value.value)


def _write_xon(name: model.OrganizationName) -> str:
    if not name.id:
        return escape(name.name)
    id_type = name.id_type.upper()
    if id_type not in CODES["identifier-type"]:
        id_type = "XX"
    return f"{escape(name.name)}^^^^^^{id_type}^^^{escape(name.id)}"


def _read_xon(raw: str) -> dict[str, str]:
    if any(component(raw, position) for position in (3, 4, 5, 9)):
        raise ValueError("name^^^^^^type^^^id, with the id in XON.10")
    id_type = component(raw, 7)
    if id_type == "XX":
        id_type = ""
    return {"name": component(raw, 1), "id": component(raw, 10), "id_type": id_type}


def _write_xad(address: model.Address) -> str:
    lines = address.lines
    if not any(address.street in line for line in lines):
        lines = (*lines, address.street)
    first, *more = lines
    parts = (first, ", ".join(more), address.city, address.state, address.postcode, address.country)
    county = join(("", escape(address.county)), "&")
    return join((*map(escape, parts), "", "", county))


def _read_xad(raw: str) -> dict[str, Any]:
    places = {"city": 3, "state": 4, "postcode": 5, "country": 6}
    return {
        "lines": [line for line in (component(raw, 1), component(raw, 2)) if line],
        "county": component(raw, 9, 2) or component(raw, 9),
        **{name: component(raw, position) for name, position in places.items()},
    }


def _telecom_codes(table: str) -> dict[str, str]:
    return {w.lower(): code for code, words in TELECOM[table].items() for w in (code, *words)}


_USE, _EQUIPMENT = _telecom_codes("use"), _telecom_codes("equipment")


def _telecom_word(table: str, code: str) -> str:
    return TELECOM[table].get(code, [code])[0]


def _write_phone(phone: model.Phone) -> str:
    use, equipment = _USE.get(phone.usage.lower(), ""), _EQUIPMENT.get(phone.media.lower(), "PH")
    return join(("", use, equipment, *[""] * 8, escape(phone.number)))


def _read_phone(raw: str) -> dict[str, Any]:
    kinds = {12: "", 5: "CountryCode", 6: "AreaCode", 7: "LocalNumber", 8: "Extension", 1: ""}
    parts = [{"text": text, "type": k} for n, k in kinds.items() if (text := component(raw, n))]
    if component(raw, 12):  # XTN.12 is the whole number, so the other parts only repeat it.
        parts = parts[:1]
    return {
        "parts": parts,
        "usage": _telecom_word("use", component(raw, 2)),
        "media": _telecom_word("equipment", component(raw, 3)),
    }


def _write_electronic(address: model.ElectronicAddress) -> str:
    equipment = "X.400" if address.type == "X.400" else "Internet"
    return join(("", _USE.get(address.usage.lower(), ""), equipment, escape(address.address)))


def _read_electronic(raw: str) -> dict[str, str]:
    address = component(raw, 4)
    return {
        "address": address,
        "type": _electronic_type(address, equipment=component(raw, 3)),
        "usage": _telecom_word("use", component(raw, 2)),
    }


def _electronic_type(address: str, equipment: str) -> str:
    if equipment == "X.400":
        return "X.400"
    if address.startswith(("http:", "https:")):
        return "URL"
    if "@" in address:
        return "EMAIL"
    return ""


def _write_attribute(other: model.Attribute) -> str:
    if not other.name:
        return escape(other.value)
    return escape(f"{other.name}={other.value}")


def _read_attribute(raw: str) -> dict[str, str]:
    match = re.fullmatch(r"((?:\{[^}]*\})?[\w.-]+)=(.*)", unescape(raw), re.DOTALL)
    if match:
        return {"name": match[1], "value": match[2]}
    return {"value": unescape(raw)}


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
    return dtm.write_dtm(moment)


def read_tm(text: str) -> time:
    if match := _TM.fullmatch(text):
        return values.time_of_day(match[1].ljust(6, "0") + (match[2] or "") + (match[3] or ""))
    raise ValueError("a time of day (TM), such as 060000-0800")


FORMS = {
    "ST": Form(escape, unescape),
    "NM": Form(write_nm, _plain(read_nm)),
    "DT": Form(dtm.write_dt, _plain(lambda text: dtm.read_dtm(text).date())),
    "TM": Form(dtm.write_tm, _plain(read_tm)),
    "DTM": Form(dtm.write_dtm, _plain(dtm.read_dtm)),
    "DR": Form(_write_period, _read_period),
    "EI": Form(_write_ei, lambda raw: {"value": component(raw, 1), "list_uri": component(raw, 3)}),
    "XON": Form(_write_xon, _read_xon),
    "XAD": Form(_write_xad, _read_xad),
    "phone": Form(_write_phone, _read_phone),
    "electronic-address": Form(_write_electronic, _read_electronic),
    "attribute": Form(_write_attribute, _read_attribute),
    "count": Form(str, _plain(values.count)),
    "capacity": Form(_write_capacity, _plain(lambda t: write_nm(read_nm(t)))),
    "flag": _yes_no(True, False),
    "offload-state": _yes_no("normal", "delayed"),
    "language": Form(iso_639, _read_language),
    "position": Form(
        lambda pos: "~".join(map(write_nm, pos)),
        lambda raw: values.position(raw.replace("~", " ").strip()),
    ),
}
