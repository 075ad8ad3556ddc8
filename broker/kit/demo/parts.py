"""The parts of a facility, each with the colour that its own numbers call for."""

from broker import model
from broker.model import Status, Text

OK = Status(True, "green")
_SERVICE_NAMES = {
    "airborneInfectionIsolation": "Isolation rooms",
    "burnUnit": "Burn unit",
    "cardiology.mi.STEMI": "Cath lab",
    "cardiology.telemetry": "Telemetry",
    "dialysis": "Dialysis",
    "emergencyDepartment": "Emergency department",
    "intensiveCare.adult": "Adult ICU",
    "intensiveCare.neonatal": "Neonatal ICU",
    "intensiveCare.pediatric": "Pediatric ICU",
    "intermediateCare": "Step-down unit",
    "neurology": "Stroke unit",
    "obgyn.withLaborDelivery": "Labor and delivery",
    "orthopedic": "Orthopedics",
    "pediatrics": "Pediatrics",
    "psychiatric": "Psychiatry",
    "surgery": "Surgery",
    # Community codes, which the standard's list does not have.
    "choleraTreatment": "Cholera treatment",
    "choleraVaccination": "Cholera vaccination",
}
_DELAYED, _DIVERTING = 30, 60  # Minutes to offload an ambulance.


def not_ok(why: str, colour: str = "red") -> Status:
    return Status(False, colour, Text(why))


def strained(why: str) -> Status:
    return Status(True, "yellow", Text(why))


def service(code: str, free: int | None = None, beds: int | None = None) -> model.Service:
    """An open service. Without `free` it reports no count, which is not a count of 0."""
    name = Text(_SERVICE_NAMES[code])
    if free is None:
        return model.Service(name, code, Status(True))
    colour = "green"
    if free <= 0:
        colour = "red"
    elif free <= (beds or 0) / 10:
        colour = "yellow"
    return model.Service(name, code, Status(True, colour), beds=model.Beds(free, beds))


def closed(code: str, why: str, beds: int | None = None) -> model.Service:
    none_free = model.Beds(0, beds) if beds else None
    return model.Service(Text(_SERVICE_NAMES[code]), code, not_ok(why), beds=none_free)


def department(minutes: int, *more: model.Offload) -> model.EmergencyDepartment:
    """An emergency department where ambulances wait this long."""
    if minutes >= _DIVERTING:
        traffic = model.Traffic("closed", "red", reason=Text("Diverting: no treatment bay is free"))
    elif minutes >= _DELAYED:
        traffic = model.Traffic("advisory", "yellow", reason=Text("Ambulances are queuing"))
    else:
        traffic = model.Traffic("normal", "green")
    state = "delayed" if minutes >= _DELAYED else "normal"
    land = model.Offload("land", minutes, state, traffic.colour)
    return model.EmergencyDepartment(Status(True, traffic.colour), traffic, (land, *more))


def closed_department(why: str) -> model.EmergencyDepartment:
    return model.EmergencyDepartment(not_ok(why), model.Traffic("closed", "red", reason=Text(why)))


def quantity(kind: str, count: int, size: str) -> model.ResourceQuantity:
    return model.ResourceQuantity(model.ListValue(kind, "urn:example:resources"), count, size)


def needs(*quantities: model.ResourceQuantity) -> tuple[model.Resources]:
    return (model.Resources(strained("Running short"), needs=quantities),)


def offers(*quantities: model.ResourceQuantity) -> tuple[model.Resources]:
    return (model.Resources(OK, offers=quantities),)


def power(status: Status) -> tuple[model.Operation]:
    return (model.Operation("plant", Text("Power"), status),)
