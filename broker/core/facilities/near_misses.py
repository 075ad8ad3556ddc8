"""A near miss makes no twin: the services of a statement are given the codes that they mean."""

from msgspec.structs import replace

from broker.errors import quoted
from broker.model import Facility, Service
from broker.rules import parts
from broker.rules.merging import Statement, outline_of
from broker.rules.service_names import ServiceCodes, code_meant


class UnknownCodes:
    """A statement's service codes that are neither standard nor the facility's own."""

    def __init__(self, statement: Statement, held: Facility, standard: ServiceCodes) -> None:
        self._stated = list(dict.fromkeys(ward.code for ward in statement.facility.services))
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
            withdrawn=frozenset(map(self._part, statement.withdrawn)),
            unstated=frozenset(map(self._part, statement.unstated)),
        )

    def _service(self, ward: Service) -> Service:
        return replace(ward, code=self._meant.get(ward.code.lower(), ward.code))

    def _part(self, name: str) -> str:
        code = self._meant.get(parts.code_of(name) or "")
        return parts.of_service(code, name.rpartition(".")[2]) if code else name
