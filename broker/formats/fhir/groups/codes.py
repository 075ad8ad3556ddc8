"""SANER 0.1's vocabulary, and the HAVE service that each bed type stands for."""

from typing import NamedTuple

from broker.formats.fhir.resources import Coding

_SANER = "http://ainq.com/fhir/us/saner"
_HL7 = "http://terminology.hl7.org/CodeSystem"
BED_PROFILE = f"{_SANER}/StructureDefinition/saner-bed-group"
DEVICE_PROFILE = f"{_SANER}/StructureDefinition/saner-device-group"
SANER_TYPES = f"{_SANER}/CodeSystem/SanerBedType"
ROLE_CODES = f"{_HL7}/v3-RoleCode"
BED_STATES = f"{_HL7}/v2-0116"
NPI = "http://hl7.org/fhir/sid/us-npi"

# Our own names. FHIR wants URLs, and under .invalid they can never be anyone else's.
OURS = "http://have-broker.invalid/fhir"
FACILITY_IDS = f"{OURS}/facility-id"
SERVICE_CODES = f"{OURS}/service-code"
GROUP_IDS = f"{OURS}/source-group"  # The sender's ids for the Groups behind a count.
OVERDUE = Coding(f"{OURS}/tag", "overdue")

BED = Coding(f"{_HL7}/location-physical-type", "bd")
TEST_DATA = Coding(f"{_HL7}/v3-ActReason", "HTEST")

_LOCATION = "http://hl7.org/fhir/location-definitions.html"
STATUS = Coding(_LOCATION, "Location.status")
STATE = Coding(_LOCATION, "Location.operationalStatus")
TYPE = Coding(_LOCATION, "Location.type")
FEATURE = Coding(_LOCATION, "Location.Feature")
PLACE = Coding(_LOCATION, "Location.partOf")
_DEVICE = "http://hl7.org/fhir/device-definitions.html"
DEVICE_STATUS = Coding(_DEVICE, "Device.status")
DEVICE_TYPE = Coding(_DEVICE, "Device.type")

ACTIVE = Coding("http://hl7.org/fhir/location-status", "active")
DEVICE_ACTIVE = Coding("http://hl7.org/fhir/device-status", "active")
STATUSES = ("active", "suspended", "inactive")
UNOCCUPIED, OCCUPIED, CLOSED = "U", "O", "C"
STATES = (UNOCCUPIED, OCCUPIED, "H", "K", CLOSED)
NO_ISOLATION = "NONISO"
UNSPECIFIED = "unspecifiedBeds"


class BedType(NamedTuple):
    service: str
    name: str
    codings: tuple[Coding, ...] = ()
    feature: str = NO_ISOLATION


def _role(*codes: str) -> tuple[Coding, ...]:
    return tuple(Coding(ROLE_CODES, code) for code in codes)


# In reading, the first whose codings are all there wins.
BED_TYPES = (
    BedType("psychiatric.pediatric", "Pediatric psychiatric", _role("PHU", "PEDU")),
    BedType("psychiatric", "Psychiatric", _role("PHU")),
    BedType("psychiatric.adult", "Adult psychiatric", _role("PHU")),
    BedType("burnUnit", "Burn", (Coding(SANER_TYPES, "BURNU"),)),
    BedType("intensiveCare.neonatal", "Neonatal ICU", _role("PEDNICU")),
    BedType("intensiveCare.pediatric", "Pediatric ICU", _role("PEDICU")),
    BedType("intensiveCare.pediatric", "Pediatric ICU", _role("ICU", "PEDU")),
    BedType("intensiveCare.adult", "Adult ICU", _role("ICU")),
    BedType("emergencyDepartment", "Emergency department", _role("ER")),
    BedType("nursery", "Nursery", (Coding(SANER_TYPES, "NURSERY"),)),
    BedType("operatingRooms", "Operating rooms", (Coding(SANER_TYPES, "OR"),)),
    BedType("rehabLongTermCare", "Rehabilitation/long-term care", _role("RHU")),
    BedType("pediatrics", "Pediatrics", _role("PEDU")),
    BedType("medicalSurgical", "Medical/surgical", _role("HU")),
    BedType("airborneInfectionIsolation", "Negative-flow isolation", feature="NEGISO"),
    BedType("otherIsolation", "Other isolation", feature="OTHISO"),
)
ISOLATION = {kind.feature: kind for kind in BED_TYPES if kind.feature != NO_ISOLATION}
_BY_SERVICE = {kind.service.lower(): kind for kind in reversed(BED_TYPES)}


def bed_type(service: str) -> BedType:
    """A service that SANER has no type for keeps its own code, and borrows no other's."""
    return _BY_SERVICE.get(service.lower()) or BedType(service, service)
