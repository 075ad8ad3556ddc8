"""The service coverage of HAVE 1.0, and how it joins the beds of the same service."""

from msgspec.structs import replace

from broker import model
from broker.errors import quoted
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.common.values import unless_empty
from broker.formats.have.dialect import Choice
from broker.formats.have.leaves import Leaf
from broker.formats.have.shapes import Field, Shape, Values, own_text, wrapper
from broker.formats.have.v2 import remarks
from broker.rules.words import loosely, means_closed, means_unknown

NAMES: dict[str, str] = {}  # By service code.


def _is_covered(text: str) -> bool | None:
    if means_unknown(text):
        return None
    if means_closed(text):
        return False
    return loosely(text) == "available" or values.flag(text)


COVERED = Leaf(_is_covered)
_LEVEL = Choice({f"Level{level}": f"level{level}" for level in "1234"})


def _flag(elements: str, code: str, name: str) -> Field:
    NAMES[code] = name
    return Field(elements, code, COVERED)


def _family(element: str, code: str, name: str, *subtypes: Field) -> tuple[Field, Field]:
    """A service with sub-types: under its own name in the 2006 draft, later under an Indicator."""
    own = own_text(code, COVERED)
    drafted = wrapper(element, _flag(element, code, name), *subtypes, text=own)
    listed = wrapper(f"{element}SubType", *subtypes)
    return drafted, wrapper(f"{element}Indicator", drafted, listed, *subtypes, text=own)


_TRAUMA = (
    _flag("TraumaCenterServices", "traumaCenter", "Trauma center"),
    Field("TraumaCenterServicesLevel", "level", _LEVEL),
)

COVERAGE = Shape(
    None,
    _flag("Burn", "burnUnit", "Burn"),
    *_family(
        "Cardiology",
        "cardiology",
        "Cardiology",
        _flag("CardiologyInvasive", "cardiology.invasive", "Invasive cardiology"),
        _flag("CardiologyNonInvasive", "cardiology.noninvasive", "Non-invasive cardiology"),
    ),
    _flag("Dialysis", "dialysis", "Dialysis"),
    _flag("EmergencyDepartment", "emergencyDepartment", "Emergency department"),
    _flag("HyperbaricChamber", "hyperBaricChamber", "Hyperbaric chamber"),
    _flag("InfectiousDisease|InfectiousDiseases", "infectiousDisease", "Infectious disease"),
    _flag("Neonatology", "neonatology", "Neonatology"),
    *_family(
        "Neurology",
        "neurology",
        "Neurology",
        _flag("NeurologyInvasive", "neurology.invasive", "Invasive neurology"),
        _flag("NeurologyNonInvasive", "neurology.noninvasive", "Non-invasive neurology"),
    ),
    *_family(
        "OBGYN",
        "obgyn",
        "OB/GYN",
        _flag(
            "OBGYNWithLaborDelivery|LaborDelivery",
            "obgyn.withLaborDelivery",
            "OB/GYN with labor and delivery",
        ),
        _flag(
            "OBGYNWithoutLaborDelivery",
            "obgyn.withoutLaborDelivery",
            "OB/GYN without labor and delivery",
        ),
    ),
    _flag("Ophthalmology", "ophthalmology", "Ophthalmology"),
    _flag("Orthopedic", "orthopedic", "Orthopedics"),
    _flag("Pediatrics", "pediatrics", "Pediatrics"),
    *_family(
        "Psychiatric",
        "psychiatric",
        "Psychiatric",
        _flag("PsychiatricAdultGeneral|AdultGeneral", "psychiatric.adult", "Adult psychiatric"),
        _flag("PsychiatricPediatric|Pediatric", "psychiatric.pediatric", "Pediatric psychiatric"),
    ),
    *_family(
        "Surgery",
        "surgery",
        "Surgery",
        _flag("General", "surgery.general", "General surgery"),
        _flag("AdultGeneralSurgery|AdultGeneral", "surgery.adultGeneral", "Adult general surgery"),
        _flag("Pediatrics|PediatricsGeneral", "surgery.pediatrics", "Pediatric surgery"),
        _flag("Orthopedics", "surgery.orthopedics", "Orthopedic surgery"),
        _flag("Neurosurgery", "surgery.neurosurgery", "Neurosurgery"),
        _flag("Facial", "surgery.facial", "Facial surgery"),
        _flag("CardioThoracic", "surgery.cardiothoracic", "Cardiothoracic surgery"),
        _flag("Hand", "surgery.hand", "Hand surgery"),
        _flag("Reimplantation", "surgery.reimplantation", "Reimplantation surgery"),
        _flag("Spinal", "surgery.spinal", "Spinal surgery"),
        _flag("Vascular", "surgery.vascular", "Vascular surgery"),
        _flag("Anesthesia", "surgery.anesthesia", "Anesthesia"),
    ),
    *_family(
        "TransportServices",
        "transport",
        "Transport",
        _flag("AmbulanceServices", "transport.ambulance", "Ground transport"),
        _flag("AirTransportServices", "transport.air", "Air transport"),
    ),
    *_TRAUMA,
    wrapper(
        "TraumaCenterServicesIndicator|TraumaCenterIndicator",
        *_TRAUMA,
        text=own_text("traumaCenter", COVERED),
    ),
    remarks(),
)


def covered(
    beds: list[model.Service], coverage: Values, line: int | None, context: Context
) -> tuple[model.Service, ...]:
    """The bed types and the coverage flags, with one service where both name the same."""
    flags = {code: flag for code, flag in coverage.items() if code in NAMES}
    joined = [_with_flag(service, flags.get(service.code), line, context) for service in beds]
    with_beds = {service.code for service in beds}
    alone = (
        model.Service(model.Text(NAMES[code]), code, model.Status(flag))
        for code, flag in flags.items()
        if code not in with_beds
    )
    return (*joined, *alone)


def _with_flag(
    service: model.Service, flag: bool | None, line: int | None, context: Context
) -> model.Service:
    if flag is None:
        return service
    status = service.status or model.Status(flag)
    if status.is_ok is None and flag:
        # We do not know the word for the beds' status, and coverage alone does not make them OK.
        comment = model.join_texts(status.comment, model.Text("Coverage is available"))
        status = model.Status(comment=comment)
    elif status.is_ok is None:
        comment = model.join_texts(status.comment, model.Text("Coverage is not available"))
        status = model.Status(False, comment=comment)
    elif status.is_ok != flag:
        # A patient needs both the bed and the staff.
        has, lacks = "beds", "coverage"
        if flag:
            has, lacks = "coverage", "beds"
        context.warn(f"{quoted(service.code)} has {has} but no {lacks}, so it is not OK", line)
        status = model.Status(
            False, comment=model.Text(f"Available: {has}. Not available: {lacks}")
        )
    return replace(service, status=status)


def trauma_center(coverage: Values) -> model.TraumaCenter | None:
    if "level" not in coverage:
        return None
    status = unless_empty(model.Status(coverage.get("traumaCenter")))
    note = model.Text("The report gives this level without an age group")
    return model.TraumaCenter(coverage["level"], status, note)
