"""The emergency department of HAVE 1.0, which the 2013 draft of 2.0 has too."""

from typing import Any

from broker import model
from broker.errors import Code, quoted
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.common.profile import CODES
from broker.formats.have.dialect import AsExtension, Choice, extension
from broker.formats.have.document import Element, name_of, shown_name
from broker.formats.have.leaves import COUNT, PLAIN_TEXT, Coded
from broker.formats.have.shapes import Field, Shape, Values, own_text, wrapper
from broker.formats.have.v2 import TEXT, remarks

_triage_colour = values.spelling("triage")

# "No emergency department" is neither closed nor unknown, so it keeps a code of its own.
_TRAFFIC_STATUS = Choice(
    {code: code for code in CODES["traffic"]}
    | dict.fromkeys(("NotApplicable", "NA"), "notApplicable")
)


class _TriageCode(Shape):
    """Triage codes and their counts. The schema allows all codes first, then all counts."""

    def read(self, element: Element, context: Context) -> Any:
        runs: dict[str, list[Any]] = {key: [] for key in self.children}
        for child in element:
            if field := self.children.get(key := name_of(child)):
                runs[key].append(field.kind.read(child, context))
            else:
                self.ignore(child, element, context)
        codes, counts = runs.values()
        counts = counts or [None] * len(codes)
        if len(codes) != len(counts) or any(
            count is not None and not code for code, count in zip(codes, counts, strict=True)
        ):
            message = f"{shown_name(element)} must have one value for each quantity"
            context.error(message, element.sourceline, Code.REQUIRED_FIELD_MISSING)
            return None
        return tuple(pair for pair in zip(codes, counts, strict=True) if pair[0])


class _Triage(Shape):
    def finish(self, found: Values, element: Element, context: Context) -> Any:
        pairs = [pair for run in found.get("codes", ()) for pair in run]
        pairs += [(colour, found[colour]) for colour in CODES["triage"] if colour in found]
        urn = found.get("list", "")
        # Red on a community's own list need not mean what it does on the standard's.
        is_standard = not urn or urn.lower().endswith("triagecolorcode")
        counts: dict[str, int | None] = {}
        for value, count in pairs:
            code = value
            if is_standard:
                code = _triage_colour(value) or value
            if counts.setdefault(code, count) != count:
                message = f"{shown_name(element)} gives {quoted(value)} two different counts"
                context.error(message, element.sourceline)
        triage = []
        for code, count in counts.items():
            if is_standard and _triage_colour(code):
                triage.append(model.TriageCount(code, count))
            else:
                triage.append(model.TriageCount("", count, (model.ListValue(code, urn),)))
        return tuple(triage), found.get("remarks")


_TRIAGE_FIELDS = (
    Field("TriageCodeListURN", "list"),
    Field(
        "TriageCode",
        "codes",
        _TriageCode(
            None,
            Field("TriageCodeValue", "value", PLAIN_TEXT),
            Field("TriageCountQuantity", "n", COUNT),
        ),
        many=True,
    ),
    *(Field(f"Triage{colour}", colour, COUNT) for colour in CODES["triage"]),
    remarks(),
)
TRIAGE = _Triage(None, *_TRIAGE_FIELDS, wrapper("TriageCount", *_TRIAGE_FIELDS))

_OFFLOAD_FIELDS = (
    Field("EMSOffloadStatus", "state", Coded("offload-state")),
    Field("EMSOffloadMinutes", "minutes", COUNT),
    remarks(),
)
_OFFLOAD = Shape(None, *_OFFLOAD_FIELDS, wrapper("Offload", *_OFFLOAD_FIELDS))


class _Department(Shape):
    def finish(self, found: Values, element: Element, context: Context) -> Any:
        capacity, capacity_remarks = found.get("capacity", ((), None))
        census, census_remarks = found.get("census", ((), None))
        comment = model.join_texts(found.get("remarks"), capacity_remarks)
        traffic = {
            attr: found[f"traffic_{attr}"]
            for attr in ("status", "reason", "remarks")
            if f"traffic_{attr}" in found
        }
        department = model.EmergencyDepartment(
            status=values.unless_empty(model.Status(comment=comment)),
            traffic=values.unless_empty(model.Traffic(**traffic)),
            offloads=tuple(model.Offload(k, **found[k]) for k in ("land", "air") if k in found),
            offload_extensions=(*_census(census, census_remarks), *found.get("extensions", ())),
            triage=capacity,
        )
        return values.unless_empty(department)


def _census(
    counts: tuple[model.TriageCount, ...], note: model.Text | None
) -> tuple[model.Extension, ...]:
    """Patients already in the ED, as an extension. As triage counts they would read as free."""
    held: dict[str, object] = {}
    for each in counts:
        other = next(iter(each.alternate_codes), model.ListValue())
        held[each.code or f"{other.list_uri}:{other.value}".lstrip(":")] = each.count
    return extension("triageCensus", held | {"comment": note and note.text})


EMERGENCY_DEPARTMENT = Field(
    "EmergencyDepartmentStatus",
    "emergency_department",
    _Department(
        None,
        wrapper(
            "EMSTraffic",
            Field("EMSTrafficStatus", "traffic_status", _TRAFFIC_STATUS),
            Field("EMSTrafficReason", "traffic_reason", TEXT, merge=model.join_texts),
            Field(
                "emsTrafficStatusListExtension",
                "extensions",
                AsExtension("trafficStatus"),
                many=True,
            ),
            remarks("traffic_remarks"),
            text=own_text("traffic_status", _TRAFFIC_STATUS),
        ),
        Field("EMSCapacity", "capacity", TRIAGE),
        Field("EMSCensus", "census", TRIAGE),
        Field("EMSAmbulanceStatus", "land", _OFFLOAD),
        Field("EMSAirTransportStatus", "air", _OFFLOAD),
        remarks(),
        tolerated=(Field("EMSTrafficStatus", "traffic_status", _TRAFFIC_STATUS),),
    ),
)
