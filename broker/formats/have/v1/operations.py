"""The status words of HAVE 1.0 as operations, supplies and staffing. The 2013 draft shares them.

The fields here fill a facility's values; `operations`, `overall` and `supplies` take them out.
"""

from broker import model
from broker.formats.have.dialect import AsExtension, extension, stated, take
from broker.formats.have.leaves import COUNT
from broker.formats.have.shapes import Field, Values, own_text, wrapper
from broker.formats.have.v2 import TEXT, remarks
from broker.rules.words import loosely

_ACTIVE = stated(Active=None, Inactive=None)
_ROOM = stated(Inactive=None, Open=True, Full=False, Exceeded=False)
CLINICAL = stated(Normal=True, Level1=None, Level2=None, Full=False)
FACILITY = stated(Normal=True, Compromised=None, Evacuating=False, Closed=False)
SECURITY = stated(
    Normal=True, Elevated=None, RestrictedAccess=None, Lockdown=False, Quarantine=False
)

# Kind, name, and the counts that go into an extension.
_OPERATIONS = {
    "eoc": ("emergency", "Emergency operations center", ()),
    "plan": ("emergency", "Emergency operations plan", ()),
    "clinical": ("emergency", "Clinical status", ()),
    "decontamination": ("emergency", "Decontamination", ("ambulatory", "nonAmbulatory")),
    "morgue": ("plant", "Morgue", ("availableUnits",)),
    "facility": ("plant", "Facility status", ()),
    "security": ("security", "Security", ()),
    "helipad": ("plant", "Helipad", ()),
}

EMERGENCY_OPERATIONS = (
    Field("HospitalEOCStatus|EOCStatus", "eoc", _ACTIVE),
    Field("HospitalEOCPlan|EOCPlan", "plan", _ACTIVE),
)

CAPACITIES = (
    wrapper(
        "DeconCapacity",
        Field("DeconCapacityStatus", "decontamination", _ROOM),
        Field("AmbulatoryPatientsDeconCapacity", "ambulatory", COUNT),
        Field("NonAmbulatoryPatientsDeconCapacity", "nonAmbulatory", COUNT),
        remarks("decontamination_remarks"),
        text=own_text("decontamination", _ROOM),
    ),
    wrapper(
        "MorgueCapacity",
        Field("MorgueCapacityStatus", "morgue", _ROOM),
        Field("MorgueCapacityUnits", "availableUnits", COUNT),
        remarks("morgue_remarks"),
        text=own_text("morgue", _ROOM),
    ),
)

ACTIVITY = (
    Field("Admissions", "admissions", COUNT),
    Field("Discharges", "discharges", COUNT),
    Field("Deaths", "deaths", COUNT),
    remarks(),
)

FACILITY_SUPPLIES = stated("Facility supplies: ", Adequate=True, Insufficient=False)
CLINICAL_SUPPLIES = stated("Clinical supplies: ", Adequate=True, Insufficient=False)

_ENTITY = Field("entity|genericEntityStatusKeyword", "entities", AsExtension("entity"), many=True)
ENTITIES = (_ENTITY, wrapper("genericEntityStatus", _ENTITY))

RESOURCES = wrapper(
    "HospitalResourcesStatus|HospitalResourceStatus",
    Field("Staffing", "staff", stated(Adequate=True, Insufficient=False)),
    Field("FacilityOperations", "facility_supplies", FACILITY_SUPPLIES),
    Field("ClinicalOperations", "clinical_supplies", CLINICAL_SUPPLIES),
    Field(
        "ResourcesInformationText|ResourceInformationText",
        "resources_remarks",
        TEXT,
        merge=model.join_texts,
    ),
    remarks("resources_remarks"),
    *ENTITIES,
)


def overall(found: Values) -> model.Status | None:
    """The facility's status. It is not OK if its clinical or security status is a closure."""
    facility: model.Status | None = found.get("facility")
    others = [key for key in ("clinical", "security") if _may_be_closure(found.get(key))]
    if not others:
        return facility
    statuses = {key: found[key] for key in ("facility", *others) if key in found}
    lines = (f"{key.title()} status: {status.comment.text}" for key, status in statuses.items())
    comment = model.Text("\n".join(lines))
    if any(status.is_ok is False for status in statuses.values()):
        return model.Status(False, comment=comment)
    return model.Status(comment=comment)


def _may_be_closure(status: model.Status | None) -> bool:
    """Whether it is a closure, or a word that we do not know and so may be one."""
    if status is None or status.comment is None:
        return False
    word = loosely(status.comment.text)
    return status.is_ok is False or not (word in CLINICAL.choices or word in SECURITY.choices)


def operations(found: Values) -> tuple[model.Operation, ...]:
    listed = []
    for key, (kind, name, counts) in _OPERATIONS.items():
        status, note = found.pop(key, None), found.pop(f"{key}_remarks", None)
        kept = (*extension(key, take(found, *counts)), *found.pop(f"{key}_extensions", ()))
        if status or note or kept:
            listed.append(model.Operation(kind, model.Text(name), status, note, kept))
    return tuple(listed)


def supplies(found: Values) -> tuple[model.Resources, ...]:
    statuses = take(found, "facility_supplies", "clinical_supplies").values()
    listed = [model.Resources(status) for status in statuses]
    # The free text is about neither kind of supplies in particular, so it shares no status.
    note, entities = found.pop("resources_remarks", None), tuple(found.pop("entities", ()))
    if note or entities:
        listed.append(model.Resources(remarks=note, extensions=entities))
    return tuple(listed)
