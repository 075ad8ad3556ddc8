"""Groups as another SANER source writes them, and fhir.resources as the judge of ours."""

import json
from datetime import datetime

from fhir.resources.R4B import get_fhir_model_class

from broker import model
from broker.formats import inputs
from broker.formats.fhir.groups import writer

LOCATION = "http://hl7.org/fhir/location-definitions.html"
HL7 = "http://terminology.hl7.org/CodeSystem"
SANER = "http://ainq.com/fhir/us/saner/CodeSystem/SanerBedType"
NPI = "http://hl7.org/fhir/sid/us-npi"
ICU = "intensiveCare.adult"
NOON = "2026-01-01T12:00:00+00:00"


def concept(system, *codes):
    return {"coding": [{"system": system, "code": code} for code in codes]}


def trait(name, **value):
    return {"code": concept(LOCATION, f"Location.{name}"), **value, "exclude": False}


def group(kind="ICU", quantity=3, *, npi="111", state="U", status="active", at=None, **more):
    system = SANER if kind in ("BURNU", "OR", "NURSERY") else f"{HL7}/v3-RoleCode"
    values = {
        "status": concept("http://hl7.org/fhir/location-status", status),
        "operationalStatus": concept(f"{HL7}/v2-0116", state),
        "type": concept(system, *kind.split("+")),
        "Feature": concept(SANER, more.pop("feature", "NONISO")),
    }
    place = trait("partOf", valueReference={"display": more.pop("place", f"Hospital {npi}")})
    manager = {"identifier": {"system": NPI, "value": npi}, "display": f"Hospital {npi}"}
    return {
        "resourceType": "Group",
        **({"meta": {"lastUpdated": at}} if at else {}),
        "type": "device",
        "actual": True,
        "code": concept(f"{HL7}/location-physical-type", "bd"),
        "name": "Beds",
        "quantity": quantity,
        "managingEntity": manager,
        "characteristic": [*(trait(n, valueCodeableConcept=v) for n, v in values.items()), place],
        **more,
    }


def bundle(*resources, type="batch", **more):
    request = {"request": {"method": "POST", "url": "Group"}} if type == "batch" else {}
    entries = [{"resource": resource, **request} for resource in resources]
    return json.dumps({"resourceType": "Bundle", "type": type, "entry": entries, **more}).encode()


def valid(data):
    """The JSON, once fhir.resources has accepted it and it holds nothing empty."""
    resource = json.loads(data)
    get_fhir_model_class(resource["resourceType"]).model_validate(resource)
    assert not [leaf for leaf in leaves(resource) if leaf in (None, "", [], {})]
    return resource


def leaves(value):
    if value and isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


def resources(found):
    return [entry["resource"] for entry in found.get("entry", ()) if "resource" in entry]


def values(group, name):
    (found,) = (c for c in group["characteristic"] if c["code"]["coding"][0]["code"] == name)
    return [coding["code"] for coding in found["valueCodeableConcept"]["coding"]]


def quantities(groups):
    """By first type code and state, as a collector that knows no extension sees them."""
    keys = [
        (values(g, "Location.type")[0], *values(g, "Location.operationalStatus")) for g in groups
    ]
    assert len(set(keys)) == len(keys)
    return {" ".join(key): group["quantity"] for key, group in zip(keys, groups, strict=True)}


def counts(facility):
    return [(s.code, s.beds and s.beds.available) for s in facility.services]


def ward(code, available, baseline=None, ok=None):
    status = None if ok is None else model.Status(ok)
    return model.Service(code=code, status=status, beds=model.Beds(available, baseline))


def hospital(*services, **more):
    when = datetime.fromisoformat(NOON)
    return model.Facility("A", name=model.Text("A"), last_update=when, services=services, **more)


def written(facility, **options):
    return writer.batch(writer.groups(facility, None, drill=False, **options), drill=False)


def exported(facility, **options):
    return resources(valid(written(facility, **options)))


def only(data):
    reading = inputs.read(data)
    assert reading.errors == []
    (found,) = reading.facilities
    return found


def offering(*offers):
    kinds = [model.ResourceQuantity(model.ListValue(k, "urn:example:kit"), n) for k, n in offers]
    return (model.Resources(offers=tuple(kinds)),)
