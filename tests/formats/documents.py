"""One facility in each dialect of HAVE, and ways to see what was read of it."""

from broker.formats import inputs
from broker.formats.common.context import Options
from broker.rules.availability import availability


def hospital(more="", name="Mercy", id="A", at="<pos>36.6 -121.9</pos>"):
    return f"""<Hospital><OrganizationInformation>
<OrganisationName OrganisationID="{id}">{name}</OrganisationName></OrganizationInformation>
<OrganizationGeoLocation><Point>{at}</Point></OrganizationGeoLocation>
{more}<LastUpdateTime>2018-03-11T16:40:00Z</LastUpdateTime></Hospital>"""


def status(*hospitals):
    return f"<HospitalStatus>{''.join(hospitals)}</HospitalStatus>".encode()


def tag(name, *content):
    return f"<{name}>{''.join(map(str, content))}</{name}>"


def beds(*capacities):
    return tag("HospitalBedCapacityStatus", *(tag("BedCapacity", each) for each in capacities))


def capacity(count="", word="Vacant/Available"):
    return tag("Capacity", tag("CapacityStatus", word), tag("AvailableCount", count))


ICU, BURN = tag("BedType", "AdultICU"), tag("BedType", "Burn")


def read(data, **options):
    reading = inputs.read(data, Options(**options))
    assert reading.errors == []
    (found,) = reading.facilities
    return found, [w.message for w in reading.warnings if "real count" in w.message]


def free(found):
    return [(each.state, each.free) for each in availability(found)]


def have_1(*sections):
    return status(hospital("".join(sections)))


def draft(information="", counts="<availableCount>5</availableCount>"):
    service = tag("serviceTaxonomyKeyValue", "burnUnit") + tag("serviceBedCapacity", counts)
    about = tag("facilityInformation", tag("facilityID", "A"), information)
    services = tag("serviceList", tag("serviceListItem", service))
    return tag("HAVE", tag("facility", about, services)).encode()
