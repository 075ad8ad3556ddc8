"""Loads profiles/measures.toml: what each count of SAFR and SANER stands for."""

import tomllib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from broker.formats.common.profile import DIRECTORY
from broker.formats.fhir.groups.codes import OURS
from broker.formats.fhir.resources import Coding, Concept

LOINC = "http://loinc.org"
NHSN_ORG_IDS = "https://www.cdc.gov/nhsn/OrgID"
INITIAL_POPULATION = Coding(
    "http://terminology.hl7.org/CodeSystem/measure-population", "initial-population"
)
AS_OF = f"{OURS}/as-of"  # On a group whose count is newer than the report's oldest.
# A broker's report has its facility's lastUpdate here. It lists every count that still holds.
LAST_UPDATE = f"{OURS}/last-update"
Role = Literal["unoccupied", "occupied", "total"]
_ROLES: tuple[Role, ...] = ("unoccupied", "occupied", "total")


class CountedKind(NamedTuple):
    """A kind of bed or device."""

    section: str  # Where it goes in HAVE: services, future_services or resources.
    code: str
    name: str


class CountCode(NamedTuple):
    counted: CountedKind
    role: Role
    name: str  # SAFR's ballot name, or SANER's code.
    loinc: str = ""


def _meanings() -> Iterator[CountCode]:
    for guide in ("safr", "saner"):
        for row in _DATA[guide]:
            counted = CountedKind(row.get("section", "services"), row["code"], row["name"])
            for role in _ROLES:
                if role in row:
                    yield CountCode(counted, role, *row[role])


_DATA = tomllib.loads((DIRECTORY / "measures.toml").read_text(encoding="utf-8"))
MEASURE: str = _DATA["measure"]
MEANINGS = tuple(_meanings())
WITHIN: dict[str, list[str]] = {
    row["code"]: row["within"] for row in _DATA["safr"] if "within" in row
}
UNMAPPED: dict[str, str] = {
    code: row["reason"] for row in _DATA["unmapped"] for code in row["codes"]
}
_BY_LOINC = {meaning.loinc: meaning for meaning in MEANINGS if meaning.loinc}
_BY_NAME = {meaning.name.lower(): meaning for meaning in MEANINGS}
_BY_NAME |= {other.lower(): _BY_NAME[name.lower()] for other, name in _DATA["synonyms"].items()}
_UNMAPPED = {code.lower() for code in UNMAPPED}


def meaning_of(concept: Concept | None) -> CountCode | None:
    """LOINC outranks a name. A name counts in any code system, as senders use several."""
    codes = _codes(concept)
    for table in (_BY_LOINC, _BY_NAME):
        for code in codes:
            if code in table:
                return table[code]
    return None


def is_unmapped(concept: Concept | None) -> bool:
    return not _UNMAPPED.isdisjoint(_codes(concept))


def is_initial_population(concept: Concept | None) -> bool:
    return INITIAL_POPULATION.code in _codes(concept)


def _codes(concept: Concept | None) -> list[str]:
    if concept is None:
        return []
    return [coding.code.strip().lower() for coding in concept.coding]
