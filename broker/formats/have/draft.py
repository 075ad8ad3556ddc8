"""The 2013 working draft of HAVE 2.0: the final namespace, and a vocabulary halfway from 1.0."""

import re
from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from broker import model
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.have.dialect import AsExtension, Choice, Dialect, extension, optional, take
from broker.formats.have.document import Element
from broker.formats.have.leaves import COUNT, FLAG, ID, MOMENT, NUMBER, PLAIN_TEXT, Coded, Leaf
from broker.formats.have.location import GEOMETRIES, located
from broker.formats.have.organization import ADDRESS, ORGANIZATION
from broker.formats.have.shapes import Field, Shape, Values, keep, merge_repeats, own_text, wrapper
from broker.formats.have.v1 import operations
from broker.formats.have.v1.beds import CAPACITY_STATUS, vacant
from broker.formats.have.v1.emergency import EMERGENCY_DEPARTMENT
from broker.formats.have.v2 import HEADER, LAST_UPDATE, LIST_VALUE, PERIOD, TEXT, remarks
from broker.rules.words import loosely, means_closed

_TRAUMA_CODE = re.compile(r"trauma\.(level[1-4])\.(adult|pediatric)", re.IGNORECASE)
_standard_code = values.spelling("service")
_UNUSED = Leaf(lambda text: None)


def _listed(names: str, attr: str, kind: Leaf = PLAIN_TEXT) -> Field:
    """A code that comes bare or with the name of its list, which HAVE 2.0 has no place for."""
    value = Field("Value", attr, kind)
    return wrapper(names, Field("ValueListURI", "list", _UNUSED), value, text=value)


def _adequacy(words: Choice) -> Leaf:
    def read(text: str) -> Any:
        if values.flag(text):
            return words.choices["adequate"]
        return words.choices["insufficient"]

    return Leaf(read)


def _line(lead: str) -> Leaf:
    """A value that has no field in HAVE 2.0, as a line of a comment."""
    return Leaf(lambda text: model.Text(f"{lead}: {text}"))


_COLOUR = (
    _listed("colourCode|colourCodeDefault", "colour", Coded("colour")),
    Field("colourDescription", "description", TEXT),
)

_STATUS = Shape(
    model.Status,
    Field("isAvailable", "is_ok", FLAG, required=True),
    wrapper("colourStatus", *_COLOUR),
    remarks("comment"),
    Field("stability", "stability", Coded("stability")),
    Field("statusLevel", "comment", _line("Level"), merge=model.join_texts),
    Field("DELETINGstatus", "comment", TEXT, merge=model.join_texts),
)

_CAPACITY_STATUS = Field("capacityStatus", "capacityStatus", CAPACITY_STATUS)
_BEDS = Shape(
    None,
    Field("availableCount", "availableCount", COUNT, required=True),
    Field("baselineCount", "baselineCount", COUNT),
    Field("capacityNote", "remarks", TEXT, merge=model.join_texts),
    Field("availability", "availability"),
    _CAPACITY_STATUS,
    wrapper("TO_BE_DELETED", _CAPACITY_STATUS),
)


class _Service(Shape):
    """Gives the service and its future states."""

    def finish(self, found: Values, element: Element, context: Context) -> Any:
        if not found:
            return None
        counts, future = found.pop("beds", {}), found.pop("future", ())
        word = counts.get("capacityStatus", "")
        room = counts.get("availability", "")
        if room:
            line = model.Text(f"Availability: {room}")
            counts["remarks"] = model.join_texts(counts.get("remarks"), line)
        beds, withheld = vacant(counts, word, element.sourceline, context)
        kept = extension("capacity", {"status": found.pop("capacity", None)})
        extensions = (*withheld, *kept, *found.pop("extensions", ()))
        if means_closed(word) or means_closed(room) or loosely(room) == "inactive":
            status = found.get("status") or model.Status()
            if status.is_ok:
                problem = "the service is available, but its beds are not; it is read as not OK"
                context.warn(problem, element.sourceline)
            found["status"] = replace(status, is_ok=False)
        service = model.Service(beds=beds, extensions=extensions, **found)
        named = (replace(state, name=service.name, code=service.code) for state, _ in future)
        return service, tuple(named)


def _service_code(key: str) -> str:
    if key.lower() == "cardiology.stemi":
        return "cardiology.mi.STEMI"
    return _standard_code(key) or key


_STATE = (
    Field("serviceStatus", "status", _STATUS),
    Field("serviceBedCapacity|serviceCapacity", "beds", _BEDS),
    _listed("capacity", "capacity"),
    wrapper(
        "staffingLevels", Field("staffingLevel", "extensions", AsExtension("staffing"), many=True)
    ),
    remarks(),
)
_FUTURE_STATE = _Service(None, Field("reportingPeriod", "period", PERIOD, required=True), *_STATE)
_SERVICE = _Service(
    None,
    Field("serviceTaxonomyKeyValue", "code", required=True),
    Field("serviceName", "name", TEXT, required=True),
    *_STATE,
    Field("futureServiceStates", "future", _FUTURE_STATE, many=True),
)


class _ServiceList(Shape):
    """Each list has a taxonomy of its own, which becomes its services' external code."""

    def fill(self, found: Values, element: Element, context: Context) -> None:
        own: Values = {}
        super().fill(own, element, context)
        merge_repeats(own)
        for service, future in own.get("items", ()):
            codes: tuple[model.ListValue, ...] = ()
            if "uri" in own:
                codes = (model.ListValue(service.code, own["uri"]),)
            recoded = {"code": _service_code(service.code), "external_codes": codes}
            present, *later = (replace(each, **recoded) for each in (service, *future))
            found.setdefault("services", []).append(present)
            found.setdefault("future_services", []).extend(later)
        keep(found, remarks("services_remarks"), own.get("remarks"), element, context)


_SERVICE_LIST = _ServiceList(
    None,
    Field("taxonomyURI", "uri"),
    Field("taxonomyName", "remarks", _line("Taxonomy"), merge=model.join_texts),
    Field("serviceTaxonomyComment|serviceListComment", "remarks", TEXT, merge=model.join_texts),
    Field("serviceListItem", "items", _SERVICE, many=True),
)

_QUANTITY = Shape(
    model.ResourceQuantity,
    Field("resourceKind", "kind", LIST_VALUE, required=True),
    Field("quantityAmount", "quantity", NUMBER),
    Field("quantityUnitOfMeasure", "size"),
    remarks(),
)

_RESOURCES = Shape(
    model.Resources,
    wrapper("resourceNeeds", Field("resourceNeed", "needs", _QUANTITY, many=True)),
    wrapper("resourceOffers", Field("resourceOffer", "offers", _QUANTITY, many=True)),
    Field("colourStatus", "status", Shape(model.Status, *_COLOUR)),
    Field("DELETINGonHandInventory", "extensions", AsExtension("inventory"), many=True),
    Field("resourcesInformationText", "remarks", TEXT, merge=model.join_texts),
    remarks(),
)


def _operation(names: str, key: str, words: Choice, status: str) -> Field:
    return wrapper(
        names,
        _listed(status, key, words),
        Field(
            f"{key}StatusListExtension", f"{key}_extensions", AsExtension(f"{key}Status"), many=True
        ),
        remarks(f"{key}_remarks"),
        text=own_text(key, words),
    )


def _has_helipad(text: str) -> model.Status:
    # Having one does not say that it can be used, so isOK stays unknown.
    if values.flag(text):
        return model.Status(comment=model.Text("Present"))
    return model.Status(comment=model.Text("None"))


_INFORMATION = wrapper(
    "facilityInformation",
    Field("facilityID", "id", ID),
    Field("parentFacility", "parent_id", ID),
    Field("facilityName", "name", TEXT, required=True),
    wrapper(
        "facilityGeoLocation",
        *GEOMETRIES,
        wrapper("EDXLGeoLocation", *GEOMETRIES),
        wrapper(
            "EDXLGeoPoliticalLocation",
            Field("Address", "addresses", ADDRESS, many=True),
            Field("GeoCode", "entities", AsExtension("geoCode"), many=True),
        ),
    ),
    Field("facilityDetails", "organization", ORGANIZATION),
    Field("facilityKind", "kind", Coded("facility-kind")),
    Field("facilityProfile", "entities", AsExtension("profile"), many=True),
    _listed("clinicalStatusDefault|clinicalStatus", "clinical", operations.CLINICAL),
    EMERGENCY_DEPARTMENT,
    wrapper("emergencyOperations", *operations.EMERGENCY_OPERATIONS),
    Field("helipad", "helipad", Leaf(_has_helipad)),
    _operation("OBSOLETE_securityStatus", "security", operations.SECURITY, "status"),
    _operation("OBSOLETE_facilityStatus", "facility", operations.FACILITY, "status"),
    required=True,
)


class _Facility(Shape):
    def finish(self, found: Values, element: Element, context: Context) -> Any:
        found = super().finish(found, element, context) or {}
        status = operations.overall(found)
        if colour := take(found, "colour", "description"):
            status = replace(status or model.Status(), **colour)
        if addresses := found.pop("addresses", ()):
            details = found.get("organization") or model.Organization()
            found["organization"] = replace(details, addresses=(*details.addresses, *addresses))
        location = located(take(found, "point", "extended"))
        reported = operations.operations(found)
        resources = (*found.pop("resources", ()), *operations.supplies(found))
        return model.Facility(
            **found,
            status=status,
            location=location,
            operations=reported,
            resources=resources,
            adult_trauma=_trauma_center(found.get("services", ()), "adult"),
            pediatric_trauma=_trauma_center(found.get("services", ()), "pediatric"),
        )


def _trauma_center(services: Sequence[model.Service], age: str) -> model.TraumaCenter | None:
    """The draft's way to state a trauma level is a service, such as trauma.level1.adult."""
    centers = [
        model.TraumaCenter(match[1].lower(), service.status)
        for service in services
        if (match := _TRAUMA_CODE.fullmatch(service.code)) and match[2].lower() == age
    ]
    if len(centers) == 1:
        return centers[0]
    return None


FACILITY = _Facility(
    None,
    _INFORMATION,
    Field("reportingPeriod", "period", PERIOD),
    Field("lastUpdate|lastUpdateTime", "last_update", MOMENT),
    Field("activityInPeriod", "activity", Shape(model.Activity, *operations.ACTIVITY), many=True),
    Field("serviceList", None, _SERVICE_LIST),
    wrapper(
        "capacity",
        *operations.CAPACITIES,
        Field("capacityType", "entities", AsExtension("capacity"), many=True),
    ),
    Field("resources", "resources", _RESOURCES, many=True),
    wrapper("facilityColourStatus", *_COLOUR),
    _operation(
        "securityStatus",
        "security",
        operations.SECURITY,
        "securityStatusCode|securityStatusCodeDefault",
    ),
    wrapper(
        "operations",
        Field(
            "facilityOperationsAdequate",
            "facility_supplies",
            _adequacy(operations.FACILITY_SUPPLIES),
        ),
        Field(
            "clinicalOperationsAdequate",
            "clinical_supplies",
            _adequacy(operations.CLINICAL_SUPPLIES),
        ),
    ),
    Field("capabilities", "entities", AsExtension("capabilities"), many=True),
    remarks(),
    tolerated=(LAST_UPDATE,),
)

DIALECT = Dialect(
    name="the 2013 draft of HAVE 2.0",
    root="have",
    header=(*optional(HEADER), Field("reportComment", "remarks", TEXT, merge=model.join_texts)),
    element="facility",
    facility=FACILITY,
    sections=frozenset({"facilityinformation", "servicelist", "facilitycolourstatus"}),
)
