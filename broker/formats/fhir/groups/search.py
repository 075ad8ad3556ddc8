"""The parameters of a Group search."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple

from broker.formats.fhir.groups import codes
from broker.formats.fhir.groups.summaries import GroupSummary
from broker.formats.fhir.resources import Coding, Identifier
from broker.formats.fhir.search import all_of, date_test


class GroupListing(NamedTuple):
    summary: GroupSummary
    manager: Identifier
    last_updated: datetime
    facility: str = ""


Test = Callable[[GroupListing], bool]


def _matches(token: str, codings: Iterable[Coding]) -> bool:
    """`code`, `system|code`, `|code` or `system|`."""
    system, bar, code = token.rpartition("|")
    return any(code in ("", each.code) and (not bar or system == each.system) for each in codings)


def _token(codings: Callable[[GroupListing], Iterable[Coding]]) -> Callable[[str], Test]:
    return lambda token: lambda group: _matches(token, codings(group))


def _pair(text: str) -> Test:
    name, dollar, value = text.partition("$")
    if not dollar:
        raise ValueError("a characteristic and its value, such as Location.type$ICU")
    return lambda group: any(
        _matches(name, [code]) and _matches(value, held)
        for code, held in group.summary.characteristics
    )


def _manager(reference: str) -> Test:
    """We serve no Organization, so the id in a reference is the facility's id or its NPI."""
    if "|" in reference:
        return _manager_identifier(reference)
    id = reference.rpartition("Organization/")[2]
    return lambda group: id in (group.facility, group.manager.value)


_manager_identifier = _token(lambda group: [Coding(group.manager.system, group.manager.value)])


def _characteristics(group: GroupListing) -> list[Coding]:
    return [codes.PLACE, *(code for code, _ in group.summary.characteristics)]


# Each with its FHIR type, and what makes a test of one value.
GROUP_PARAMETERS: dict[str, tuple[str, Callable[[str], Test]]] = {
    "_id": ("token", lambda id: lambda group: group.summary.id == id),
    "_lastUpdated": ("date", date_test("last_updated")),
    "type": ("token", _token(lambda _: [Coding("http://hl7.org/fhir/group-type", "device")])),
    "actual": ("token", _token(lambda _: [Coding(code="true")])),
    "code": ("token", _token(lambda group: group.summary.code)),
    "characteristic": ("token", _token(_characteristics)),
    "value": (
        "token",
        _token(lambda g: (c for _, held in g.summary.characteristics for c in held)),
    ),
    "characteristic-value": ("composite", _pair),
    "managing-entity": ("reference", _manager),
}
# The modifiers and chains of those parameters.
GROUP_MODIFIERS: dict[str, Callable[[str], Test]] = {
    "managing-entity:Organization": _manager,
    "managing-entity:identifier": _manager_identifier,
    "managing-entity.identifier": _manager_identifier,
    "managing-entity:Organization.identifier": _manager_identifier,
}


def group_criteria(parameters: Iterable[tuple[str, str]], zone: tzinfo = UTC) -> Test:
    makers = {name: make for name, (_, make) in GROUP_PARAMETERS.items()} | GROUP_MODIFIERS
    makers["_lastUpdated"] = date_test("last_updated", zone)
    return all_of("Group", makers, parameters)
