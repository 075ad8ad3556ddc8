"""HAVE 2.0, element by element as in section 4 of the standard."""

from typing import Any

from lxml import etree
from msgspec.structs import replace

from broker import model
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.have.dialect import Dialect
from broker.formats.have.document import Element
from broker.formats.have.leaves import COUNT, FLAG, ID, MOMENT, NUMBER, Coded, Leaf
from broker.formats.have.location import LOCATION, identify_points
from broker.formats.have.organization import ORGANIZATION
from broker.formats.have.shapes import (
    NAMESPACES,
    Field,
    Shape,
    Values,
    keep,
    merge_repeats,
    own_text,
    wrapper,
)


def _translation(text: str = "", language: str = "") -> model.Translation | None:
    if not text:
        return None
    return model.Translation(text, language)


_TRANSLATION = Shape(_translation, Field("@language|@lang", "language"), text=own_text("text"))
_FREE_TEXT = (
    Field("defaultText", "text"),
    Field("alternateText", "translations", _TRANSLATION, many=True),
)


class _Remarks(Shape):
    """Plain text in the standard; free text only when it has translations to keep."""

    def write(self, element: Element, value: Any) -> None:
        if value.translations or not self.text:
            super().write(element, value)
        else:
            self.text.kind.write(element, value.text)


TEXT = Shape(model.Text, *_FREE_TEXT, text=own_text("text"))
_REMARKS = _Remarks(model.Text, *_FREE_TEXT, text=own_text("text"))


def remarks(attr: str = "remarks") -> Field:
    return Field("remarks|comment|comments|commentText", attr, _REMARKS, merge=model.join_texts)


def _colour(names: str, *, required: bool = False) -> Field:
    return wrapper(
        names,
        Field("colourCode|colorCode", "colour", Coded("colour"), required=True),
        Field("statusDescription", "description", TEXT),
        text=own_text("colour", Coded("colour")),
        required=required,
    )


PERIOD = Shape(
    model.Period,
    Field("ct:fromDateTime", "start", MOMENT, required=True),
    Field("ct:toDateTime", "end", MOMENT, required=True),
)


def _bare_status(text: str) -> bool:
    # Not 0 or 1, which as a status code may mean either.
    if (word := text.lower()) not in ("true", "false", "closed"):
        raise ValueError("<isOK> with true or false")
    return word == "true"


_BARE_IS_OK = Field("isOK", "status", Leaf(lambda text: model.Status(values.flag(text))))
LAST_UPDATE = Field("lastUpdate|lastUpdateTime|lastUpdated", "last_update", MOMENT)

STATUS = Shape(
    model.Status,
    Field("isOK", "is_ok", FLAG, required=True),
    _colour("colourStatus|colorStatus"),
    Field("stability", "stability", Coded("stability")),
    Field("comments|comment|remarks", "comment", TEXT, merge=model.join_texts),
    tolerated=(own_text("is_ok", Leaf(_bare_status)),),
)

LIST_VALUE = Shape(
    model.ListValue,
    Field("ct:ValueListURI", "list_uri", required=True),
    Field("ct:Value", "value", required=True),
    text=own_text("value"),
)

_VALUE = Shape(model.ParameterValue, Field("@uom", "uom"), text=own_text("value"))

_PARAMETER = Shape(
    model.Parameter,
    wrapper("ext:nameURI", Field("@xPath", "xpath"), text=own_text("name"), required=True),
    Field("ext:value", "values", _VALUE, many=True),
)

EXTENSION = Shape(
    model.Extension,
    Field("ext:community", "community", required=True),
    Field("ext:id", "id", required=True),
    Field("ext:parameter", "parameters", _PARAMETER, many=True, required=True),
)

_NAME = Field("name", "name", TEXT, required=True)
_STATUS = Field("status", "status", STATUS, required=True)
_PERIOD = Field("reportingPeriod", "period", PERIOD)
_EXTENSIONS = Field("ext:extension", "extensions", EXTENSION, many=True)
_ORGANIZATION = Field(
    "organizationInformation|organisationInformation", "organization", ORGANIZATION, required=True
)

_BEDS = Shape(
    model.Beds,
    Field("availableCount", "available", COUNT, required=True),
    Field("baselineCount", "baseline", COUNT),
    remarks(),
)

_CAPACITY = Shape(
    model.Capacity,
    wrapper("capacity", Field("@uom", "uom"), text=own_text("value")),
    Field("capacityURI", "uri"),
)

_SERVICE_FIELDS = (
    _NAME,
    Field("code", "code", Coded("service", open_list=True), required=True),
    _STATUS,
    Field("externalCode", "external_codes", LIST_VALUE, many=True),
    Field("bedCapacity", "beds", _BEDS),
    Field("capacity", "capacity", _CAPACITY),
    remarks(),
    _EXTENSIONS,
)
SERVICE = Shape(model.Service, *_SERVICE_FIELDS, tolerated=(_BARE_IS_OK,))


class _FutureServices(Shape):
    """4.1.35 can be read as putting the period inside each service, or beside them."""

    def fill(self, found: Values, element: Element, context: Context) -> None:
        own: Values = {}
        super().fill(own, element, context)
        merge_repeats(own)
        for service in own.get("future_services", ()):
            period = service.period or own.get("period")
            if not period:
                context.warn("a future service has no reportingPeriod", element.sourceline)
            found.setdefault("future_services", []).append(replace(service, period=period))
        keep(found, _FUTURE_REMARKS, own.get("future_services_remarks"), element, context)


_FUTURE_REMARKS = remarks("future_services_remarks")
_FUTURE_SERVICES = _FutureServices(
    None,
    Field("service", "future_services", Shape(model.Service, *_SERVICE_FIELDS, _PERIOD), many=True),
    Field("reportingPeriod", "period", PERIOD, read_only=True),
    _FUTURE_REMARKS,
)

_ACTIVITY = Shape(
    model.Activity,
    _PERIOD,
    Field("admissions", "admissions", COUNT, required=True),
    Field("discharges", "discharges", COUNT, required=True),
    Field("deaths", "deaths", COUNT, required=True),
    remarks(),
)

_OPERATION = Shape(
    model.Operation,
    Field("kind", "kind", Coded("operation-kind"), required=True),
    _NAME,
    _STATUS,
    remarks(),
    _EXTENSIONS,
)

_QUANTITY = Shape(
    model.ResourceQuantity,
    Field("resourceKind", "kind", LIST_VALUE, required=True),
    Field("quantity", "quantity", NUMBER),
    wrapper("resourceSize", Field("@xPath", "size_xpath"), text=own_text("size"), required=True),
    remarks(),
)

_RESOURCES = Shape(
    model.Resources,
    _STATUS,
    wrapper("needs", Field("resourceNeed|resourceNeeds", "needs", _QUANTITY, many=True)),
    wrapper("offers", Field("resourceOffer|resourceOffers", "offers", _QUANTITY, many=True)),
    remarks(),
    _EXTENSIONS,
)

_OFFLOAD = Shape(
    model.Offload,
    Field("kind", "kind", Coded("offload-kind"), required=True),
    Field("offloadMinutes", "minutes", COUNT, required=True),
    Field("offloadState", "state", Coded("offload-state")),
    _colour("offloadColourCode|offloadColorCode"),
    remarks(),
)

_TRAFFIC = Shape(
    model.Traffic,
    Field("status", "status", Coded("traffic"), required=True),
    _colour("colourStatus|colorStatus", required=True),
    Field("reason", "reason", TEXT),
    remarks(),
    tolerated=(own_text("status", Coded("traffic")),),
)

_TRIAGE = Shape(
    model.TriageCount,
    Field("code", "code", Coded("triage")),
    Field("count", "count", COUNT, required=True),
    Field("alternateCodeValue", "alternate_codes", LIST_VALUE, many=True),
    remarks(),
)

_EMERGENCY_DEPARTMENT = Shape(
    model.EmergencyDepartment,
    _STATUS,
    wrapper(
        "offloadInfo",
        Field("offload", "offloads", _OFFLOAD, many=True, required=True),
        Field("ext:extension", "offload_extensions", EXTENSION, many=True),
    ),
    Field("traffic", "traffic", _TRAFFIC),
    wrapper("triageCapacity", Field("triageCount", "triage", _TRIAGE, many=True)),
    tolerated=(_BARE_IS_OK,),
)

_TRAUMA = Shape(
    model.TraumaCenter,
    Field("serviceLevel", "level", Coded("trauma-level"), required=True),
    _STATUS,
    remarks(),
    _EXTENSIONS,
)

FACILITY = Shape(
    model.Facility,
    Field("@ID", "id", ID),
    Field("@parentID", "parent_id", ID),
    _NAME,
    Field("kind", "kind", Coded("facility-kind"), required=True),
    _PERIOD,
    Field("lastUpdate", "last_update", MOMENT),
    _ORGANIZATION,
    Field("geoLocation", "location", LOCATION, required=True),
    _STATUS,
    wrapper(
        "services",
        Field("service", "services", SERVICE, many=True),
        remarks("services_remarks"),
        required=True,
    ),
    Field("futureServices", None, _FUTURE_SERVICES),
    Field("activityInPeriod", "activity", _ACTIVITY, many=True),
    wrapper(
        "operations",
        Field("operation", "operations", _OPERATION, many=True),
        remarks("operations_remarks"),
    ),
    Field("resourceInformation", "resources", _RESOURCES, many=True),
    Field("staffing", "staffing", _RESOURCES, many=True),
    Field("emergencyDepartment", "emergency_department", _EMERGENCY_DEPARTMENT),
    wrapper(
        "traumaCenter|traumaCentre",
        Field("adult", "adult_trauma", _TRAUMA),
        Field("pediatric|paediatric", "pediatric_trauma", _TRAUMA),
    ),
    remarks(),
    tolerated=(_BARE_IS_OK, LAST_UPDATE),
)


class FacilityElements:
    """The kind of a dialect's facility element: errors inside it refuse that facility only."""

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def read(self, element: Element, context: Context) -> tuple[model.Facility | None]:
        facility = context.facility(
            lambda: self.shape.read(element, context) or model.Facility(), element.sourceline
        )
        # Freeing a national report in one go would hold the interpreter for too long.
        element.clear()
        return (facility,)  # Wrapped, so that a refusal is not taken for an empty element.

    def write(self, element: Element, value: Any) -> None:
        self.shape.write(element, value)


_OPENING = (Field("@defaultLanguage", "language", required=True), _ORGANIZATION, _PERIOD)
HEADER = (*_OPENING, remarks())
_REPORT = Shape(
    None,
    *_OPENING,
    Field("facility", "facilities", FacilityElements(FACILITY), many=True),
    remarks(),
)

DIALECT = Dialect(
    name="HAVE 2.0",
    root="have",
    header=HEADER,
    element="facility",
    facility=FACILITY,
    sections=frozenset({"status", "services", "emergencydepartment", "traumacenter"}),
)


def read_report(shape: Shape, root: Element, context: Context) -> None:
    """Adds the report under `root`, for a dialect whose `shape` has Report's attributes."""
    found = shape.read(root, context) or {}
    facilities = [facility for (facility,) in found.pop("facilities", ())]
    if dated := found.pop("last_update", None):
        facilities = [f and replace(f, last_update=f.last_update or dated) for f in facilities]
    context.add_report(model.Report(**found), facilities)


def build(report: model.Report) -> Element:
    namespaces = {prefix or None: uri for prefix, uri in NAMESPACES.items()}
    root = etree.Element(f"{{{NAMESPACES['']}}}HAVE", nsmap=namespaces)
    _REPORT.write(root, report)
    identify_points(root)
    return root


def write(report: model.Report) -> bytes:
    return etree.tostring(build(report), encoding="UTF-8", xml_declaration=True, pretty_print=True)
