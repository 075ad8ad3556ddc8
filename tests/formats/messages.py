"""Small HL7 messages, and ways to see which beds came of them."""

from tests.support.samples import facility, message, msh, oru, report

FHS, BHS = b"FHS|^~\\&|HIS\r", b"BHS|^~\\&|HIS\r"

A, B = oru(report(facility("A", 1))), oru(report(facility("B", 2)), id="2")


def rtb(*last, name="Alpha", **header):
    return message(
        msh("RTB^Z09^RTB_Z09", **header),
        "RDF|3|tableLabel~ID~name",
        f"RDT|Facility|A|{name}",
        "RDF|4|tableLabel~Code~bedCapacity-availableCount~status-isOK",
        *(last or ["RDT|Service|burnUnit|1"]),
    )


def beds(reading):
    return {f.id: f.services[0].beds.available for f in reading.facilities}


def held(broker):
    entries = broker.core.facilities.by_id
    return {id: entry.known.facility.services[0].beds.available for id, entry in entries.items()}
