"""One message for the facilities of several reports, and the way back to those reports.

HAVE has one place for a message's remarks, so each report's are put there, led by its
organisation's name. An attribute of our own notes which facilities each belongs to. A broker
downstream reads it, and so never shows one hospital's remarks with another hospital.
"""

from collections.abc import Iterable, Sequence

import msgspec
from msgspec.structs import replace

from broker.have.dialect import COMMUNITY
from broker.have.model import (
    Attribute,
    Organization,
    OrganizationInfo,
    OrganizationName,
    Report,
    Text,
    Value,
    join_texts,
)

_REMARKS_OF = "remarksOf"


class _Share(Value, frozen=True):
    """The next lines and translations of a message's remarks, and whose they are."""

    by: str
    lines: int
    translations: int
    facilities: tuple[str, ...]


def mixed(reports: Iterable[tuple[Report, Sequence[str]]], broker: Report) -> Report:
    """The opening of such a message. Each report comes with the ids that it gives the message."""
    languages = set()
    ids_by_remarks: dict[tuple[str, Text], list[str]] = {}
    for report, ids in reports:
        languages.add(report.language.lower().replace("_", "-").split("-")[0])
        if report.remarks:
            who = report.organization or Organization()
            ids_by_remarks.setdefault((who.name or who.id, report.remarks), []).extend(ids)
    language = languages.pop() if len(languages) == 1 else ""
    opening = replace(
        broker,
        language=language or broker.language,
        remarks=join_texts(*(led(by, remarks) for by, remarks in ids_by_remarks)),
    )
    if not any(ids_by_remarks.values()):
        return opening
    shares = [
        _Share(by, len(_lines(remarks)), len(remarks.translations), tuple(ids))
        for (by, remarks), ids in ids_by_remarks.items()
    ]
    return with_note(opening, _REMARKS_OF, msgspec.json.encode(shares).decode())


def separated(report: Report) -> list[Report]:
    """The reports that `mixed` joined. Any other report comes back as it is."""
    report, note = without_note(report, _REMARKS_OF)
    if not report.facilities:
        return [report]
    try:
        shares = msgspec.json.decode(note, type=list[_Share])
    except msgspec.DecodeError:
        return [report]
    remarks = report.remarks or Text()
    lines, translations = iter(_lines(remarks)), iter(remarks.translations)
    headers: dict[str, Report] = {}
    for share in shares:
        text = "\n".join(line for _, line in zip(range(share.lines), lines, strict=False))
        own = (each for _, each in zip(range(share.translations), translations, strict=False))
        header = _header_of(share.by, Text(text, tuple(own)), report)
        headers |= dict.fromkeys(share.facilities, header)
    silent = replace(report, remarks=None, facilities=())
    groups: dict[Report, list[int]] = {}
    for position, facility in enumerate(report.facilities):
        groups.setdefault(headers.get(facility.id, silent), []).append(position)
    return [
        replace(header, facilities=tuple(report.facilities[p] for p in positions))
        for header, positions in groups.items()
    ]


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
