"""Which column of a table says what. A mapping is written in TOML; our own columns need none."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from difflib import get_close_matches
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from broker.errors import ConfigError, Refusal, quoted
from broker.formats.common import values
from broker.formats.common.decoding import without_mark
from broker.formats.common.profile import CODES
from broker.formats.table.sheets import SEPARATORS

MAX_SIZE = 16 * 2**10  # Escaped, it must fit in the address of a request.
ADDRESS = ("address", "city", "county", "state", "postcode", "country")
PROFILE = ("id", "name", "kind", "latitude", "longitude", "position", *ADDRESS, "phone")
REGISTRY = ("regions", "aliases", "overdue_after")
TRIAGE = tuple(f"triage_{colour}" for colour in CODES["triage"])
OF_FACILITY = ("facility_status", "ed_status", "ed_reason", "offload_minutes", *TRIAGE, "remarks")
_ADDED = ("available", "baseline", "occupied")
COUNTS = (*_ADDED, "occupied_percent")
OF_SERVICE = (*COUNTS, "service_status")
STATUSES = ("facility_status", "ed_status", "service_status")
AGES = ("status_as_of", "ed_as_of", "service_as_of")
FIELDS = (*PROFILE, *REGISTRY, "updated", "mode", *OF_FACILITY, "service", *OF_SERVICE, *AGES)

_OK = ("ok", "not_ok", "unknown")
# The codes that a sender's words may stand for. Those of `service` are open.
CODES_OF = {
    "kind": tuple(CODES["facility-kind"]),
    "facility_status": _OK,
    "service_status": _OK,
    "ed_status": (*CODES["traffic"], "unknown"),
    "mode": ("live", "drill"),
}
_JOINED = ("id", "name", "address", "updated", "remarks", *_ADDED)  # These take several columns.
_TEXTS = ("id_prefix", "date_format", "encoding", "separator", "decimal", "sheet", "timezone")
_SETTINGS = (*_TEXTS, "id_digits", "header_rows", "missing", "optional", "skip", "only", "beds")


@dataclass(frozen=True)
class ColumnSource:
    """Where one value comes from: columns of the row, a cell above the header, or the mapping."""

    columns: tuple[str, ...] = ()
    cell: tuple[int, int] | None = None  # Row and column, from 0.
    value: str = ""
    words: dict[str, str] = field(default_factory=dict)  # The code for each folded word.
    otherwise: str = ""


@dataclass(frozen=True)
class BedColumns:
    code: str
    name: str
    fields: dict[str, ColumnSource]


@dataclass(frozen=True)
class TableMapping:
    fields: dict[str, ColumnSource]
    beds: tuple[BedColumns, ...] = ()
    skip: dict[str, frozenset[str]] = field(default_factory=dict)  # Folded words, by column.
    only: dict[str, frozenset[str]] = field(default_factory=dict)
    missing: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset()  # The keys of headers that a file may lack.
    id_prefix: str = ""
    id_digits: int = 0
    timezone: tzinfo | None = None
    date_format: str = ""
    decimal: str = ""
    encoding: str = ""
    separator: str = ""
    sheet: str = ""
    header_rows: int = 1
    is_own: bool = False  # Our own columns, each of which may be left out.

    def columns(self) -> Iterator[str]:
        for fields in (self.fields, *(beds.fields for beds in self.beds)):
            for source in fields.values():
                yield from source.columns
        yield from (*self.skip, *self.only)

    def columns_of(self, *names: str) -> Iterator[str]:
        for fields in (self.fields, *(beds.fields for beds in self.beds)):
            for name in fields.keys() & names:
                yield from fields[name].columns


OWN = TableMapping({name: ColumnSource((name,)) for name in FIELDS}, is_own=True)


def folded(text: str) -> str:
    """The form in which words match: whatever their case, accents and padding."""
    if not text.isascii():
        letters = unicodedata.normalize("NFKD", text.replace("\u2019", "'"))
        text = "".join(each for each in letters if not "\u0300" <= each <= "\u036f")
    return " ".join(text.casefold().replace("_", " ").split())


def header_key(text: str) -> str:
    """Headers also match without their spaces: File Number is FileNumber."""
    return folded(text).replace(" ", "")


@lru_cache(maxsize=64)
def read_mapping(data: bytes) -> TableMapping:
    """Raises ConfigError, which names the key at fault."""
    if len(data) > MAX_SIZE:
        raise ConfigError(f"a mapping may have at most {MAX_SIZE} bytes")
    try:
        text = without_mark(data).decode().replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        given = tomllib.loads(text)
    except (UnicodeError, Refusal):
        raise ConfigError("it is not UTF-8 text; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise ConfigError(f"it is not valid TOML: {error}") from None
    _check_keys(given, (*FIELDS, *_SETTINGS), "")
    fields = {name: _source(given[name], name, name) for name in FIELDS if name in given}
    check_fields(fields)
    beds = tuple(_beds(code, each) for code, each in _table(given, "beds").items())
    if len({each.code.lower() for each in beds}) < len(beds):
        raise ConfigError("beds: a service code is given twice")
    return TableMapping(
        fields,
        beds,
        skip=_words_by_column(given, "skip"),
        only=_words_by_column(given, "only"),
        missing=_words(given.get("missing", []), "missing"),
        optional=_optional(given, fields),
        id_digits=_whole(given, "id_digits", 0, 30),
        header_rows=_whole(given, "header_rows", 1, 4),
        **_text_settings(given),
    )


def _check_keys(given: Collection[str], known: Collection[str], place: str) -> None:
    for key in given:
        if key in known:
            continue
        hint = f"expected one of {', '.join(known)}"
        if close := get_close_matches(key, known, 1):
            hint = f"did you mean {close[0]}?"
        if place and key in (*FIELDS, *_SETTINGS):
            hint = "move it above the first [table]"
        raise ConfigError(f"unknown key {quoted(place + key, 120)}; {hint}")


def check_fields(fields: dict[str, ColumnSource]) -> None:
    """Raises ConfigError if one of them makes no sense without another."""
    if not {"id", "name"} & fields.keys():
        raise ConfigError("it needs id or name, to tell whose row each is")
    if ("latitude" in fields) != ("longitude" in fields):
        raise ConfigError("latitude and longitude go together")
    if "ed_reason" in fields and "ed_status" not in fields:
        raise ConfigError("ed_reason needs ed_status")
    of_service = [name for name in OF_SERVICE if name in fields]
    if of_service and "service" not in fields:
        raise ConfigError(f"{of_service[0]} needs service, to say which beds it is about")
    if "service" in fields:
        _check_counts(of_service, "service")


def _check_counts(names: Collection[str], place: str) -> None:
    if not names:
        raise ConfigError(f"{place} needs available, baseline or a status")
    if "occupied" in names and "baseline" not in names and "available" not in names:
        raise ConfigError(f"{place}: occupied needs baseline or available")
    if "occupied_percent" in names and "baseline" not in names and "available" not in names:
        raise ConfigError(f"{place}: occupied_percent needs baseline")


def _optional(given: dict[str, Any], fields: dict[str, ColumnSource]) -> frozenset[str]:
    """Without some columns, rows would go to the wrong facility, or old counts pass for new."""
    optional = frozenset(map(header_key, _words(given.get("optional", []), "optional")))
    for name in ("id", "updated", "mode", "service", *OF_SERVICE):
        if optional.intersection(map(header_key, fields.get(name, ColumnSource()).columns)):
            raise ConfigError(f"optional: the column for {name} cannot be left out")
    return optional


def _beds(code: str, given: object) -> BedColumns:
    place = f"beds.{code}"
    if not isinstance(given, dict):
        raise ConfigError(f"{place}: expected a table, as in [beds.burnUnit]")
    for key, inner in given.items():
        if isinstance(inner, dict) and key not in (*COUNTS, "status"):
            raise ConfigError(f'a code with a dot needs quotes: [beds."{code}.{key}"]')
    _check_keys(given, (*COUNTS, "status", "name"), f"{place}.")
    fields = {key: _source(given[key], key, f"{place}.{key}") for key in COUNTS if key in given}
    if "status" in given:
        fields["service_status"] = _source(given["status"], "service_status", f"{place}.status")
    _check_counts(fields, place)
    name = _text(given.get("name", ""), f"{place}.name")
    return BedColumns(_code(code, "service", place), name, fields)


def _source(given: object, name: str, place: str) -> ColumnSource:
    if not isinstance(given, dict):
        given = {"column": given}
    own = ("column", "cell", "value")
    if sum(key in given for key in own) != 1:
        raise ConfigError(f"{place}: give one of column, cell and value")
    if name != "service":
        codes = CODES_OF.get(name, ())
        _check_keys(given, (*own, "otherwise", *codes) if codes else own, f"{place}.")
    words: dict[str, str] = {}
    for code in given:
        if code in (*own, "otherwise"):
            continue
        if isinstance(given[code], dict):
            raise ConfigError(f"{place}.{code}: a code with a dot needs quotes")
        for word in _words(given[code], f"{place}.{code}"):
            if word in words:
                raise ConfigError(f"{place}: {quoted(word)} stands for two codes")
            words[word] = _code(code, name, place)
    otherwise = ""
    if "otherwise" in given:
        otherwise = _code(_text(given["otherwise"], f"{place}.otherwise"), name, place)
    if otherwise in ("ok", "normal"):
        raise ConfigError(f"{place}.otherwise: a word that is not listed must not read as open")
    if "value" in given:
        return ColumnSource(value=_text(given["value"], place), words=words, otherwise=otherwise)
    if "cell" in given:
        return ColumnSource(cell=_cell(given["cell"], place), words=words, otherwise=otherwise)
    return ColumnSource(_columns(given["column"], name, place), words=words, otherwise=otherwise)


def _columns(given: object, name: str, place: str) -> tuple[str, ...]:
    columns: list[Any] = [given]
    if isinstance(given, list) and name in _JOINED:
        columns = given
    if not columns or not all(isinstance(each, str) and folded(each) for each in columns):
        raise ConfigError(f"{place}: expected the header of a column, in quotes")
    if len(set(map(header_key, columns))) < len(columns):
        raise ConfigError(f"{place}: a column is given twice")
    return tuple(columns)


def _cell(given: object, place: str) -> tuple[int, int]:
    match = re.fullmatch("([A-Z])([1-9][0-9]?)", _text(given, place).upper())
    if not match:
        raise ConfigError(f"{place}.cell: expected a cell above the header, from A1 to Z99")
    return int(match[2]) - 1, ord(match[1]) - ord("A")


def _code(code: str, name: str, place: str) -> str:
    if name != "service":
        _check_keys([code], CODES_OF[name], f"{place}.")
        return code
    if not values.is_service_code(code):
        raise ConfigError(f"{place}: expected a service code of up to 200 visible characters")
    return values.spelling("service")(code) or code.strip()


def _text(given: object, place: str) -> str:
    if isinstance(given, bool) or not isinstance(given, str | int | float) or "\0" in str(given):
        raise ConfigError(f"{place}: expected text in quotes")
    return str(given)


def _words(given: object, place: str) -> frozenset[str]:
    if not isinstance(given, list):
        given = [given]
    return frozenset(folded(_text(word, place)) for word in given)


def _table(given: dict[str, Any], key: str) -> dict[str, Any]:
    table = given.get(key, {})
    if not isinstance(table, dict):
        raise ConfigError(f"{key}: expected a table, as in [{key}]")
    return table


def _words_by_column(given: dict[str, Any], key: str) -> dict[str, frozenset[str]]:
    return {name: _words(words, f"{key}.{name}") for name, words in _table(given, key).items()}


def _whole(given: dict[str, Any], key: str, least: int, most: int) -> int:
    number = given.get(key, least)
    if not isinstance(number, int) or not least <= number <= most:
        raise ConfigError(f"{key}: expected a whole number from {least} to {most}")
    return number


def _text_settings(given: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {key: _text(given[key], key) for key in _TEXTS if key in given}
    if found.get("decimal", ".") not in (".", ","):
        raise ConfigError('decimal: expected "." or ","')
    if found.get("separator", ",") not in tuple(SEPARATORS):
        raise ConfigError('separator: expected ",", ";", "|" or "\\t"')
    try:
        b"a".decode(codecs.lookup(found.get("encoding", "ascii")).name, "replace")
    except (LookupError, ValueError):
        raise ConfigError('encoding: expected a character set, such as "cp1250"') from None
    if "date_format" in found:
        _check_date_format(found["date_format"])
    try:
        if "timezone" in found:
            found["timezone"] = ZoneInfo(found["timezone"])
    except (KeyError, ValueError, OSError):
        raise ConfigError('timezone: expected a time zone, such as "America/Chicago"') from None
    return found


def _check_date_format(form: str) -> None:
    """A form without the year, say, would date every row wrongly."""
    sample = datetime.fromisoformat("2024-11-23T15:00:00+00:00")
    try:
        back = datetime.strptime(sample.strftime(form), form).replace(tzinfo=UTC)
        if len(form) <= 100 and back.date() == sample.date() and back.hour in (0, sample.hour):
            return
    except (ValueError, re.error):
        pass
    raise ConfigError('date_format: expected a whole date, such as "%d/%m/%Y" or "%m/%d/%Y %H:%M"')
