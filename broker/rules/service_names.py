"""The everyday names of services, and the code that a sender who writes one of them means."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

from msgspec.structs import replace

from broker.errors import quoted
from broker.model import Facility, Service
from broker.rules import parts
from broker.rules.merging import Statement, outline_of

EMERGENCY_DEPARTMENT = "emergencyDepartment"
# By code in lower case. Any other service goes by its code, spelt out in words.
NAMES = {
    "airborneinfectionisolation": "Airborne isolation",
    "burnunit": "Burn",
    "cardiology.mi.stemi": "STEMI",
    "cardiology.mi.nonstemi": "Non-STEMI",
    "cardiology.telemetry": "Telemetry",
    "emergencydepartment": "Emergency",
    "hyperbaricchamber": "Hyperbaric",
    "intensivecare.adult": "Adult ICU",
    "intensivecare.neonatal": "Neonatal ICU",
    "intensivecare.pediatric": "Pediatric ICU",
    "traumacenter": "Trauma",
    "obgyn": "OB/GYN",
    "obgyn.withlabordelivery": "Labor, delivery",
    "obgyn.withoutlabordelivery": "OB/GYN, no delivery",
}
_WORDS_FOR_THE_ED = (
    *("ED", "E.D.", "ER", "E.R.", "A&E", "Accident and emergency", "Casualty"),
    *("Emergency", "Emergency department", "Emergency dept", "Emergency room", "Emergency ward"),
    *("Diversion", "Divert", "Bypass", "Ambulance diversion", "ED diversion", "ER diversion"),
)
_START_OF_A_WORD = re.compile(r"(?<=[a-z])(?=[A-Z][a-z])")
_SEPARATORS = re.compile(r"[\s._:,/-]+")


@lru_cache(maxsize=4096)
def _words(name: str) -> str:
    """The same for `intensiveCare.adult` and "Intensive care: adult"."""
    spaced = _START_OF_A_WORD.sub(" ", unicodedata.normalize("NFKC", name))
    return _SEPARATORS.sub(" ", spaced).strip().casefold()


_FOR_THE_ED = dict.fromkeys(map(_words, _WORDS_FOR_THE_ED), EMERGENCY_DEPARTMENT)


def means_the_ed(word: str) -> bool:
    return _words(word) in _FOR_THE_ED


class ServiceCodes:
    """Codes that are known: the standard ones, or those of one facility."""

    def __init__(self, codes: Iterable[str]) -> None:
        self._exact = {code.lower(): code for code in codes if code}

    @cached_property
    def _by_words(self) -> dict[str, str]:
        by_words = {_words(code): code for code in self._exact.values()}
        for key, code in self._exact.items():
            if key in NAMES:
                by_words[_words(NAMES[key])] = code
        return by_words

    def __contains__(self, code: str) -> bool:
        return code.lower() in self._exact

    def __iter__(self) -> Iterator[str]:
        return iter(self._exact.values())

    def meant_by(self, word: str) -> str | None:
        words = _words(word)
        return self._exact.get(word.lower()) or _FOR_THE_ED.get(words) or self._by_words.get(words)


def code_meant(word: str, standard: ServiceCodes, own: ServiceCodes) -> str | None:
    """None for a service that is new. An exact match always wins."""
    if word in standard or word in own:
        return word
    return standard.meant_by(word) or own.meant_by(word)


def parts_meant(names: frozenset[str], held: Facility, standard: ServiceCodes) -> frozenset[str]:
    """The names of these parts, with each service under the code that its sender meant."""
    own = ServiceCodes(ward.code for ward in held.services)

    def meant(name: str) -> str:
        word = parts.code_of(name)
        code = code_meant(word, standard, own) if word else None
        return parts.of_service(code, name.rpartition(".")[2]) if code else name

    return frozenset(map(meant, names))


class UnknownCodes:
    """A statement's service codes that are neither standard nor the facility's own.

    One that is another spelling of a known code is corrected, so that no service exists twice.
    """

    def __init__(self, statement: Statement, held: Facility, standard: ServiceCodes) -> None:
        self._held, self._standard = held, standard
        self._stated = dict.fromkeys(ward.code for ward in statement.facility.services)
        self._meant: dict[str, str] = {}  # By the sender's word, in lower case.
        self.new: list[str] = []
        withdrawn = filter(None, map(parts.code_of, statement.withdrawn))
        if unlisted := [c for c in (*self._stated, *withdrawn) if c and c not in standard]:
            own = ServiceCodes(ward.code for ward in held.services)
            for word in unlisted:
                code = code_meant(word, standard, own)
                if code is None and word in self._stated:
                    self.new.append(word)
                elif code and code != word:
                    self._meant[word.lower()] = code

    def ambiguity(self) -> str:
        """Why to refuse a statement that has one service under two names."""
        first_words: dict[str, str] = {}
        for word in self._stated if self._meant else ():
            code = self._meant.get(word.lower(), word)
            first = first_words.setdefault(code.lower(), word)
            if first.lower() != word.lower():
                return (
                    f"{quoted(first)} and {quoted(word)} are one service; give it once, as {code}"
                )
        return ""

    def corrected(self, statement: Statement) -> Statement:
        if not self._meant:
            return statement
        services = tuple(map(self._service, statement.facility.services))
        facility = replace(statement.facility, services=services)
        return replace(
            statement,
            facility=facility,
            outline=outline_of(facility),
            withdrawn=parts_meant(statement.withdrawn, self._held, self._standard),
            unstated=parts_meant(statement.unstated, self._held, self._standard),
        )

    def _service(self, ward: Service) -> Service:
        return replace(ward, code=self._meant.get(ward.code.lower(), ward.code))
