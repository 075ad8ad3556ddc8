"""MeasureReports as hospitals write them."""

import json

from tests.support.saner_samples import HL7, concept

LOINC = "http://loinc.org"
NAMES = "http://hl7.org/fhir/us/safr/CodeSystem/us-safr-bed-capacity-example-codes"
INITIAL = concept(f"{HL7}/measure-population", "initial-population")


def count(code, number):
    """One of SAFR's groups, by LOINC code or by name."""
    system = LOINC if code[0].isdigit() else NAMES
    return {"code": concept(system, code), "population": [{"code": INITIAL, "count": number}]}


def safr(*groups, id="A", at=None, **named):
    return {
        "resourceType": "MeasureReport",
        "status": "complete",
        "type": "individual",
        "measure": "https://example.org/Measure/Beds",
        "subject": {"identifier": {"value": id}, "display": f"Hospital {id}"},
        **({"date": at, "period": {"start": at, "end": at}} if at else {}),
        "group": [*groups, *(count(name, number) for name, number in named.items())],
    }


def saner(id="A", at=None, **named):
    populations = [{"code": concept("urn:example", code), "count": n} for code, n in named.items()]
    group = {"code": concept("urn:example", "Beds"), "population": populations}
    return safr(group, id=id, at=at) | {"type": "summary"}


def encoded(resource):
    return json.dumps(resource).encode()


def figures(report):
    """By LOINC code, as a reader that knows no extension sees them."""
    return {g["code"]["coding"][0]["code"]: g["population"][0]["count"] for g in report["group"]}


def beds(facility):
    return {s.code: (s.beds.available, s.beds.baseline) for s in facility.services if s.beds}
