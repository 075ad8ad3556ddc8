"""One message for the facilities of several reports, and the way back to those reports.

HAVE has one place for a message's remarks, so each report's are put there, led by its
organisation's name. For a broker downstream, an attribute of our own notes which facilities
each belongs to, so that it never shows one hospital's remarks with another hospital.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import islice
from typing import Annotated

import msgspec
from msgspec.structs import replace

from broker.errors import quoted
from broker.model import (
    Attribute,
    Facility,
    Organization,
    OrganizationInfo,
    OrganizationName,
    Report,
    Text,
    Value,
    join_texts,
)

COMMUNITY = "urn:have-broker"  # The namespace of all that we add to HAVE.
_REMARKS_OF = "remarksOf"
_ALL = "all"  # The note of a message that holds one report.
_LEAD = re.compile(r"([^:\n]{1,200}): ")
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**31)]
Warn = Callable[[str], None]


class _RemarksShare(Value, frozen=True):
    """The next lines and translations of a message's remarks, and whose they are."""

    by: str
    lines: _Count
    translations: _Count
    facilities: tuple[str, ...]


def mixed(reports: Iterable[Report], broker: Report) -> Report:
    """The header of a message that holds the facilities of all these reports."""
    languages = set()
    remarks: dict[tuple[str, Text], None] = {}
    for report in reports:
        languages.add(report.language.lower().replace("_", "-").split("-")[0])
        if report.remarks:
            remarks[_author(report), report.remarks] = None
    language = languages.pop() if len(languages) == 1 else ""
    return replace(
        broker,
        language=language or broker.language,
        remarks=join_texts(*(led(by, text) for by, text in remarks)),
    )


def for_a_broker(reports: Sequence[tuple[Report, Sequence[str]]], broker: Report) -> Report:
    """That header, with our note of whose each remark is.

    Each report comes with the ids of its facilities in the message.
    """
    if len(reports) == 1:
        (opening, _), note = reports[0], _ALL
    else:
        opening = mixed((report for report, _ in reports), broker)
        ids_by_remarks: dict[tuple[str, Text], list[str]] = {}
        for report, ids in reports:
            if report.remarks:
                ids_by_remarks.setdefault((_author(report), report.remarks), []).extend(ids)
        shares = [
            _RemarksShare(by, len(_lines(remarks)), len(remarks.translations), tuple(ids))
            for (by, remarks), ids in ids_by_remarks.items()
        ]
        note = msgspec.json.encode(shares).decode()
    return with_note(opening, _REMARKS_OF, note) if opening.remarks else opening


def separated(report: Report, relayed_by: Collection[str], warn: Warn) -> list[Report]:
    """The reports that were mixed in this one. Any other report comes back as it is."""
    report, note = without_note(report, _REMARKS_OF)
    if not (report.remarks and report.facilities) or note == _ALL:
        return [report]
    if note:
        try:
            return _split_by_shares(report, msgspec.json.decode(note, type=list[_RemarksShare]))
        except msgspec.DecodeError:
            warn(f"the attribute {_REMARKS_OF} cannot be read, and is ignored")
    if _seems_mixed(report, relayed_by):
        return _split_by_shares(report, _shares_by_name(report, warn))
    return [report]


def _seems_mixed(report: Report, relayed_by: Collection[str]) -> bool:
    """Whether an RTB with no note has the opening that a broker writes in its own name."""
    who, remarks = report.organization or Organization(), report.remarks or Text()
    is_bare = who == Organization(who.names[:1]) and report.period is None
    is_led = bool(_LEAD.match(remarks.text))
    return who.id in relayed_by and is_bare and is_led and len(report.facilities) > 1


def _shares_by_name(report: Report, warn: Warn) -> list[_RemarksShare]:
    """Gives each remark to the facilities that have its lead as their name, or else to none."""
    ids_by_name: dict[str, list[str]] = {}
    for facility in report.facilities:
        who = facility.organization or Organization()
        for name in {who.name, who.id, facility.id, (facility.name or Text()).text}:
            ids_by_name.setdefault(name, []).append(facility.id)
    shares: list[_RemarksShare] = []
    for line in _lines(report.remarks or Text()):
        if lead := _LEAD.match(line):
            shares.append(_RemarksShare(lead[1], 1, 0, tuple(ids_by_name.get(lead[1], ()))))
        else:
            shares[-1] = replace(shares[-1], lines=shares[-1].lines + 1)
    if unplaced := [share.by for share in shares if not share.facilities]:
        problem = f"the remarks of {quoted(', '.join(unplaced))} are left out"
        warn(f"{problem}, as the message does not say whose they are; subscribe with QPD-8 RELAY")
    return shares


def _split_by_shares(report: Report, shares: list[_RemarksShare]) -> list[Report]:
    remarks = report.remarks or Text()
    lines, translations = iter(_lines(remarks)), iter(remarks.translations)
    headers: dict[str, Report] = {}
    for share in shares:
        text = "\n".join(islice(lines, share.lines))
        own = Text(text, tuple(islice(translations, share.translations)))
        headers |= dict.fromkeys(share.facilities, _header_of(share.by, own, report))
    silent = replace(report, remarks=None, facilities=())
    groups: dict[Report, list[Facility]] = {}
    for facility in report.facilities:
        groups.setdefault(headers.get(facility.id, silent), []).append(facility)
    return [replace(header, facilities=tuple(group)) for header, group in groups.items()]


def _author(report: Report) -> str:
    who = report.organization or Organization()
    return who.name or who.id


def led(lead: str, text: Text | None) -> Text | None:
    """The text and each translation, with `lead: ` in front."""
    if not (lead and text):
        return text
    translations = (replace(t, text=f"{lead}: {t.text}") for t in text.translations)
    return Text(text.text and f"{lead}: {text.text}", tuple(translations))


def with_note(report: Report, name: str, value: str) -> Report:
    """Adds a note for the next broker, where HAVE allows attributes of other namespaces."""
    who = report.organization or Organization()
    info = who.info or OrganizationInfo()
    info = replace(info, other=(*info.other, Attribute(f"{{{COMMUNITY}}}{name}", value)))
    return replace(report, organization=replace(who, info=info))


def without_note(report: Report, name: str) -> tuple[Report, str]:
    """The report less that note, and the note's value, which is empty if it has none."""
    who, wanted = report.organization, f"{{{COMMUNITY}}}{name}"
    if who is None or who.info is None:
        return report, ""
    notes = [other.value for other in who.info.other if other.name == wanted]
    if not notes:
        return report, ""
    info = replace(who.info, other=tuple(o for o in who.info.other if o.name != wanted))
    who = replace(who, info=None if info == OrganizationInfo() else info)
    return replace(report, organization=None if who == Organization() else who), notes[-1]


def _header_of(by: str, remarks: Text, message: Report) -> Report:
    """The remarks as their organisation wrote them. The sending broker's id stays with them."""
    who = message.organization or Organization()
    if by:
        lead = f"{by}: "
        translations = (replace(t, text=t.text.removeprefix(lead)) for t in remarks.translations)
        remarks = Text(remarks.text.removeprefix(lead), tuple(translations))
        who = replace(who, names=(OrganizationName(by), *who.names))
    return replace(message, organization=who, remarks=remarks, facilities=())


def _lines(remarks: Text) -> list[str]:
    return remarks.text.split("\n") if remarks.text else []
