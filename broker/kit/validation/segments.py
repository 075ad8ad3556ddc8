"""Checks standard segments and data types against hl7apy's v2.8 definitions.

The definitions are walked here because hl7apy's own validator stops at the first fault, does not
say where it is, and passes a wrong code.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from hl7apy import SUPPORTED_LIBRARIES, load_library
from hl7apy.consts import VALIDATION_LEVEL
from hl7apy.exceptions import HL7apyException
from hl7apy.factories import datatype_factory

from broker.errors import quoted
from broker.formats.hl7v2.er7 import Segment
from broker.formats.hl7v2.escapes import NULL
from broker.kit.validation.findings import Severity, Violation

VERSION = "2.8"
# Text is not here: hl7apy holds every ST to 199 characters, and HL7 does not.
_EXAMPLES = {"NM": "2.5", "SI": "1", "DT": "20180311", "DTM": "20180311084000-0800", "TM": "0600"}
_CONDITIONAL = {"OBX-4"}  # hl7apy takes it for required.
_OPEN_TABLES = {"HL70391", "HL70399"}  # hl7apy lists only examples.
_ESCAPE = re.compile(r"\\(?:[FSTREPHN]|\.\w\w[ +-]*\d*|[XCM](?:[0-9A-Fa-f]{2})+|Z[^\\]*)\\")


class Definition(NamedTuple):
    """A field, component or subcomponent."""

    position: int
    name: str
    type: str
    table: str
    required: bool
    most: int  # Repetitions; -1 is any number.
    parts: Any


class FieldFault(NamedTuple):
    path: str  # Below the field, such as `.2.1`.
    severity: Severity
    problem: str
    fix: str


def fields(segment: str, version: str = VERSION) -> list[Definition]:
    return definitions(load_library(version).SEGMENTS.get(segment, ("", ()))[1])


def components(datatype: str) -> list[Definition]:
    return definitions(load_library(VERSION).DATATYPES_STRUCTS.get(datatype))


def definitions(references: Any) -> list[Definition]:
    found = []
    for key, reference, (least, most), _ in references or ():
        _, parts, kind, name, table, *_ = reference or (None,) * 5
        position, name = int(key.rpartition("_")[2]), (name or "").replace("_", " ").lower()
        found.append(Definition(position, name, kind or "varies", table or "", least, most, parts))
    return found


def check_segment(segment: Segment, version: str) -> Iterator[Violation]:
    """What breaks v2.8 but not the older `version` that the message declares is a warning."""
    is_older = version in SUPPORTED_LIBRARIES and version < VERSION
    wrong_in_its_version = set()
    if is_older:
        faults = _faults(segment, version)
        wrong_in_its_version = {field for field, _, fault in faults if fault.severity == "error"}
    for number, name, (path, severity, problem, fix) in _faults(segment, VERSION):
        if severity == "error" and is_older and number not in wrong_in_its_version:
            severity, problem = "warning", f"{problem} (v2.8; the message says {version})"
        yield Violation(
            severity, problem, fix, segment.number, f"{segment.name}-{number}{path}", name
        )


@lru_cache(maxsize=1024)
def check_composite(raw: str, datatype: str) -> list[FieldFault]:
    return list(_parts(raw, components(datatype), "^&"))


def check_text(raw: str) -> Iterator[FieldFault]:
    if delimiter := next((d for d in "^&~" if d in raw), None):
        sequence = {"^": "S", "&": "T", "~": "R"}[delimiter]
        problem = f"{quoted(raw)} would be cut short at the {delimiter}"
        yield FieldFault("", "error", problem, f"write it as \\{sequence}\\")
    elif "\\" in raw and "\\" in _ESCAPE.sub("", raw):
        problem = f"{quoted(raw)} has a backslash that starts no escape sequence"
        yield FieldFault("", "warning", problem, "write it as \\E\\")


def _faults(segment: Segment, version: str) -> Iterator[tuple[int, str, FieldFault]]:
    known = {field.position: field for field in fields(segment.name, version)}
    last = max(known, default=0)
    first = 1
    if segment.name == "MSH":
        first = 3  # MSH-1 and MSH-2 are the delimiters.
    for number in range(first, last + 1):
        # hl7apy leaves out some of the withdrawn fields.
        field = known.get(number) or Definition(number, "", "WD", "", False, 0, None)
        for fault in _field(segment.raw(number), field, f"{segment.name}-{number}"):
            yield number, field.name, fault
    if last and known[last].type != "varies" and any(segment.fields[last + 1 :]):
        fix = f"{segment.name} ends at field {last}"
        yield last + 1, "", FieldFault("", "warning", "receivers will ignore it", fix)


def _field(raw: str, field: Definition, place: str) -> Iterator[FieldFault]:
    if not raw.strip("^&~ ") or (raw == NULL and place != "MSA-2"):
        if field.required and place not in _CONDITIONAL:
            yield FieldFault("", "error", "it is required, and empty", "fill it in")
        return
    repetitions = raw.rstrip("~").split("~")
    if field.type != "varies" and 0 < field.most < len(repetitions):
        yield FieldFault(
            "", "error", f"{quoted(raw)} repeats", "send one value; write a ~ as \\R\\"
        )
    for repetition in filter(None, repetitions):
        yield from _value(repetition, field, "^&")


def _parts(raw: str, parts: list[Definition], separators: str) -> Iterator[FieldFault]:
    given = raw.rstrip(separators).split(separators[0])
    for part in parts:
        value = ""
        if part.position <= len(given):
            value = given[part.position - 1]
        if value.strip(separators):
            for fault in _value(value, part, separators[1:]):
                yield fault._replace(path=f".{part.position}{fault.path}")
        elif part.required:
            yield FieldFault(
                f".{part.position}", "error", f"the {part.name} is empty", "fill it in"
            )
    if len(given) > (last := parts[-1].position):
        yield FieldFault(f".{last + 1}", "warning", "receivers will ignore it", "leave it out")


def _value(raw: str, definition: Definition, separators: str) -> Iterator[FieldFault]:
    kind, raw = definition.type, raw.rstrip(separators)
    if kind == "varies" or raw == NULL:
        return
    if kind == "WD" or definition.most == 0:
        yield FieldFault("", "error", f"it is withdrawn, but has {quoted(raw)}", "leave it empty")
    elif definition.parts and separators:
        yield from _parts(raw, definitions(definition.parts), separators)
    elif kind in _EXAMPLES:
        try:
            datatype_factory(kind, raw, VERSION, VALIDATION_LEVEL.STRICT)
        except (ValueError, ArithmeticError, HL7apyException):
            fix = f"write it like {_EXAMPLES[kind]}"
            yield FieldFault("", "error", f"{quoted(raw)} is not of type {kind}", fix)
    elif kind == "ID" and (codes := _codes(definition.table)) and raw not in codes:
        problem = f"{quoted(raw)} is not in table {definition.table.removeprefix('HL7')}"
        yield FieldFault("", "error", problem, f"send one of {', '.join(codes)}")
    else:
        yield from check_text(raw)


def _codes(table: str) -> tuple[str, ...]:
    if table in _OPEN_TABLES:
        return ()
    listed: tuple[str, ...] = load_library(VERSION).TABLES.get(table, ("", ()))[1]
    return listed
