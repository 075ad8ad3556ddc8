"""The demo region's registry."""

from collections.abc import Iterator

from msgspec.structs import asdict

from broker.kit.demo import places
from broker.kit.demo.senders import PERMIT, SPREADSHEET_HOSPITAL
from broker.rules.registry import Amendment

TRAUMA_NETWORK = "Trauma network"
_REGIONS_BY_STATE = {"Westmark": "Coast", "Eastmark": "Inland"}


def entries() -> Iterator[Amendment]:
    for facility in (*places.HOME, places.NEVER_REPORTED):
        assert facility.name and facility.organization and facility.address
        regions = [_REGIONS_BY_STATE[facility.address.state]]
        if facility.adult_trauma or facility.pediatric_trauma:
            regions.append(TRAUMA_NETWORK)
        fields = {
            "name": facility.name.text,
            "kind": facility.kind,
            "position": facility.position,
            "phone": places.phone_number(facility.id),
            "regions": tuple(regions),
        }
        if facility.id == SPREADSHEET_HOSPITAL:
            fields["aliases"] = (PERMIT,)
        yield Amendment(facility.id, fields, asdict(facility.address))
