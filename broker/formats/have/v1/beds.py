"""The beds of HAVE 1.0: which counts belong to which bed type, and which of them are vacant."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from msgspec.structs import replace

from broker import model
from broker.errors import Code, quoted
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.have.dialect import Choice, extension
from broker.formats.have.document import Element, name_of
from broker.formats.have.leaves import COUNT, PLAIN_TEXT
from broker.formats.have.shapes import Field, Shape, Values, keep, merge_repeats
from broker.formats.have.v2 import remarks
from broker.rules.words import means_closed

AVAILABLE, NOT_AVAILABLE = "Vacant/Available", "NotAvailable"
CAPACITY_STATUS = Choice(
    dict.fromkeys((AVAILABLE, "Available", "Vacant"), AVAILABLE) | {NOT_AVAILABLE: NOT_AVAILABLE}
)
_SURGE_HOURS = (24, 72)
_standard_code = values.spelling("service")


class BedCategory(NamedTuple):
    code: str
    name: str
    parent: "BedCategory | None" = None


BED_TYPES = {
    "AdultICU": BedCategory("intensiveCare.adult", "Adult ICU"),
    "PediatricICU": BedCategory("intensiveCare.pediatric", "Pediatric ICU"),
    "NeonatalICU": BedCategory("intensiveCare.neonatal", "Neonatal ICU"),
    "EmergencyDepartment": BedCategory("emergencyDepartment", "Emergency department"),
    "NurseryBeds": BedCategory("nursery", "Nursery"),
    "MedicalSurgical": BedCategory("medicalSurgical", "Medical/surgical"),
    "RehabLongTermCare": BedCategory("rehabLongTermCare", "Rehabilitation/long-term care"),
    "Burn": BedCategory("burnUnit", "Burn"),
    "Pediatrics": BedCategory("pediatrics", "Pediatrics"),
    "Psychiatric": BedCategory("psychiatric", "Psychiatric"),
    "AdultPsychiatric": BedCategory("psychiatric.adult", "Adult psychiatric"),
    "PediatricPsychiatric": BedCategory("psychiatric.pediatric", "Pediatric psychiatric"),
    "NegativeFlowIsolation": BedCategory("airborneInfectionIsolation", "Negative-flow isolation"),
    "OtherIsolation": BedCategory("otherIsolation", "Other isolation"),
    "OperatingRooms": BedCategory("operatingRooms", "Operating rooms"),
}
_UNSPECIFIED = BedCategory("unspecifiedBeds", "Beds of no stated type")


def _as_code(name: str) -> str:
    words: list[str] = re.findall(r"[^\W_]+", name.lower()) or ["other"]
    return words[0] + "".join(map(str.capitalize, words[1:]))


_BED_TYPE = Choice(
    BED_TYPES, lambda name: BedCategory(_standard_code(name) or _as_code(name), name)
)

CAPACITY = Shape(
    None,
    Field("CapacityStatus", "capacityStatus", CAPACITY_STATUS),
    Field("AvailableCount", "availableCount", COUNT),
    Field("BaselineCount", "baselineCount", COUNT),
    *(Field(f"AdditionalCapacityCount{h}Hr", f"additional{h}h", COUNT) for h in _SURGE_HOURS),
    remarks(),
)


@dataclass
class Ward:
    """All that a report says of one bed type or sub-category."""

    type: BedCategory
    line: int | None
    capacities: list[Values] = field(default_factory=list)
    remarks: model.Text | None = None


class _BedCapacity(Shape):
    """The order of its children matters, as nothing else ties a Capacity to its type."""

    def read(self, element: Element, context: Context) -> Any:
        runs: list[tuple[list[Ward], list[Values]]] = [([], [])]  # Types, then their capacities.
        unwrapped: Values | None = None
        notes: Values = {}
        parent = _UNSPECIFIED
        for child in element:
            name = name_of(child)
            if name in ("bedtype", "subcategorybedtype"):
                if runs[-1][1]:
                    runs.append(([], []))
                if name == "bedtype":
                    bed_type = parent = _BED_TYPE.read(child, context) or _UNSPECIFIED
                elif sub := PLAIN_TEXT.read(child, context):
                    code = f"{parent.code}.{_as_code(sub)}"
                    bed_type = BedCategory(code, f"{parent.name}: {sub}", parent)
                else:
                    continue
                runs[-1][0].append(Ward(bed_type, child.sourceline))
                unwrapped = None
            elif name == "capacity":
                runs[-1][1].append(CAPACITY.read(child, context) or {})
            elif not (known := CAPACITY.children.get(name)):
                self.ignore(child, element, context)
            elif known.attr == "remarks":
                keep(notes, known, known.kind.read(child, context), child, context)
            else:
                if unwrapped is None:
                    runs[-1][1].append(unwrapped := {})
                keep(unwrapped, known, known.kind.read(child, context), child, context)

        merge_repeats(notes)
        wards = [ward for types, _ in runs for ward in types]
        capacities = [capacity for _, run in runs for capacity in run]
        if len(wards) > 1:
            for types, run in runs:
                _pair(types, run, element.sourceline, context)
        elif wards or notes or any(capacities):
            wards = wards or [Ward(_UNSPECIFIED, element.sourceline)]
            wards[0].capacities = capacities
        for ward in [ward for ward in wards if not ward.type.parent] or wards:
            ward.remarks = notes.get("remarks")
        return wards


def _pair(wards: list[Ward], capacities: list[Values], line: int | None, context: Context) -> None:
    """Gives a run of capacities to the run of types before it."""
    subs = [ward for ward in wards if ward.type.parent]
    parents = len(wards) - len(subs)
    if subs and subs == wards[1:] and len(capacities) == len(subs):
        wards = subs
    # When all types come first, as in the schema, a sub-category's type cannot be told.
    is_clear = not (parents > 1 and subs and all(w.type.parent for w in wards[parents:]))
    if len(wards) == 1:
        wards[0].capacities = capacities
    elif is_clear and len(wards) == len(capacities):
        context.warn("<BedCapacity> lists types, then capacities; they are paired in order", line)
        for ward, capacity in zip(wards, capacities, strict=True):
            ward.capacities = [capacity]
    elif capacities:
        message = "<BedCapacity> does not show which <Capacity> belongs to which bed type"
        context.error(f"{message}; put each after its type", line, Code.SEGMENT_SEQUENCE_ERROR)


BED_CAPACITY = Field("BedCapacity", "wards", _BedCapacity(None), many=True)


def services(
    wards: Iterable[Ward], since: datetime | None, context: Context
) -> tuple[list[model.Service], list[model.Service]]:
    """One service for each bed type and sub-category, and one future service for each surge."""
    distinct: dict[tuple[str, str], Ward] = {}
    notes: dict[tuple[str, str], list[model.Text | None]] = {}
    for ward in wards:
        key = (ward.type.code, ward.type.name.casefold())
        notes.setdefault(key, []).append(ward.remarks)
        first = distinct.setdefault(key, ward)
        if first is not ward:
            first.capacities += ward.capacities
    for key, ward in distinct.items():
        ward.remarks = model.join_texts(*dict.fromkeys(notes[key]))
    statuses = {ward.type: _status(ward) for ward in distinct.values()}
    present, future = [], []
    for ward in distinct.values():
        if _UNSPECIFIED in (ward.type, ward.type.parent):
            context.warn("<BedCapacity> has no BedType", ward.line, Code.REQUIRED_FIELD_MISSING)
        own = statuses[ward.type]
        counts, others = _counts(ward, own, context)
        inherited = statuses.get(ward.type.parent, "") if ward.type.parent else ""
        beds, withheld = vacant(counts, own or inherited, ward.line, context)
        service = model.Service(
            name=model.Text(ward.type.name),
            code=ward.type.code,
            status=_service_status(own),
            beds=beds,
            remarks=ward.remarks,
            extensions=(*withheld, *others),
        )
        present.append(service)
        future += [
            _surge(ward.type, hours, count, since)
            for hours in _SURGE_HOURS
            if (count := counts.get(f"additional{hours}h")) is not None
        ]
    return _within_types(present, list(distinct.values()), context), future


def _within_types(
    found: list[model.Service], wards: list[Ward], context: Context
) -> list[model.Service]:
    """A type's count includes its sub-categories, so none of those has more beds available."""
    pairs = list(zip(wards, found, strict=True))
    counts = {ward.type: service.beds.available for ward, service in pairs if service.beds}
    kept = []
    for ward, service in pairs:
        most = counts.get(ward.type.parent) if ward.type.parent else None
        if most is not None and service.beds and (service.beds.available or 0) > max(most, 0):
            problem = f"{quoted(ward.type.name)} has more beds available than its whole type"
            context.warn(f"{problem}; it is read as {max(most, 0)}", ward.line)
            service = replace(service, beds=replace(service.beds, available=max(most, 0)))
        kept.append(service)
    return kept


def vacant(
    counts: Values, status: str, line: int | None, context: Context
) -> tuple[model.Beds | None, tuple[model.Extension, ...]]:
    """The beds. If `status` says that they cannot be used, the count moves to an extension."""
    available, withheld = counts.get("availableCount"), {}
    if status not in ("", AVAILABLE) and available is not None and available > 0:
        context.warn(f"{available} beds marked {quoted(status)} do not count as available", line)
        available, withheld = None, {"capacityStatus": status, "availableCount": available}
    beds = model.Beds(available, counts.get("baselineCount"), counts.get("remarks"))
    return values.unless_empty(beds), extension("otherBeds", withheld)


def _service_status(word: str) -> model.Status | None:
    if not word:
        return None
    if word in (AVAILABLE, NOT_AVAILABLE):
        return model.Status(word == AVAILABLE)
    if means_closed(word):
        return model.Status(False, comment=model.Text(word))
    return model.Status(comment=model.Text(word))


def _status(ward: Ward) -> str:
    words = [word for capacity in ward.capacities if (word := capacity.get("capacityStatus"))]
    if AVAILABLE in words:
        return AVAILABLE
    return next(iter(words), "")


def _counts(ward: Ward, status: str, context: Context) -> tuple[Values, list[model.Extension]]:
    """The counts that have the ward's status, and the rest as extensions."""
    counts: Values = {"capacityStatus": status}
    others: list[model.Extension] = []
    counts["remarks"] = model.join_texts(*(each.get("remarks") for each in ward.capacities))
    for capacity in ward.capacities:
        held = dict(capacity)
        held.pop("remarks", None)
        # A report may count vacant and other beds side by side. Two different statuses with no
        # counts are a contradiction.
        if held.get("capacityStatus", status) != status and len(held) > 1:
            others += extension("otherBeds", held)
        elif any(counts.setdefault(key, value) != value for key, value in held.items()):
            message = f"the capacity of {quoted(ward.type.name)} is given twice"
            context.error(f"{message}, with different values", ward.line)
    return counts, others


def _surge(bed_type: BedCategory, hours: int, count: int, since: datetime | None) -> model.Service:
    period = None
    if since:
        # The period starts at the deadline. If it started now, the beds would seem free now.
        due = since + timedelta(hours=hours)
        period = model.Period(due, due)
    return model.Service(
        name=model.Text(f"{bed_type.name}: additional beds within {hours} h"),
        code=bed_type.code,
        beds=model.Beds(count, remarks=model.Text("An estimate, on top of the current beds")),
        period=period,
    )
