"""Hospitals in every state that the API and the board must tell apart."""

from xml.sax.saxutils import escape, quoteattr

from tests.support.samples import ago, report


def status(ok=True, comment=""):
    flag = "" if ok is None else f"<isOK>{str(ok).lower()}</isOK>"
    return f"<status>{flag}{comment and f'<comments>{escape(comment)}</comments>'}</status>"


def ward(code, free=None, of=None, *, ok=True, name="Ward"):
    counts = {"availableCount": free, "baselineCount": of}
    beds = "".join(f"<{tag}>{n}</{tag}>" for tag, n in counts.items() if n is not None)
    beds = beds and f"<bedCapacity>{beds}</bedCapacity>"
    return f"<service><name>{name}</name><code>{escape(code)}</code>{status(ok)}{beds}</service>"


def hospital(id, *wards, name=None, north=0, area=("CA", "Midland"), ed="normal", **more):
    """It is in Anytown, `north` degrees from 36, -121; or has no position, with None."""
    name = escape(name or f"Hospital {id}")
    state, county, city = map(escape, (*area, more.get("city", "Anytown")))
    point = f"<Point><pos>{36 + (north or 0)} -121</pos></Point>"
    place = f"<geoLocation><wgs84Location>{point}</wgs84Location></geoLocation>"
    traffic = f"<traffic><status>{escape(ed)}</status></traffic>"
    return f"""<facility ID={quoteattr(id)}><name>{name}</name><kind>Hospital</kind>
  <lastUpdate>{more.get("updated") or ago(seconds=0)}</lastUpdate>
  <organizationInformation><OrganisationName>{name}</OrganisationName><Addresses><Address>
    <AdministrativeArea><NameElement>{state}</NameElement>
      <SubAdministrativeArea><NameElement>{county}</NameElement></SubAdministrativeArea>
    </AdministrativeArea><Locality><NameElement>{city}</NameElement></Locality>
  </Address></Addresses></organizationInformation>
  {"" if north is None else place}{status(more.get("ok", True), more.get("comment", ""))}
  <services>{"".join(wards)}</services>{more.get("more", "")}
  {ed and f"<emergencyDepartment>{status()}{traffic}</emergencyDepartment>"}
</facility>"""


def region():
    """From south to north, so that every hospital with no bed to offer is nearer than the rest."""
    future = f"<futureServices>{ward('burnUnit', 50)}</futureServices>"
    strained = {"ed": "closed", "ok": None, "comment": "Compromised", "area": ("ca", "Valley")}
    return [
        hospital("OLD", ward("burnUnit", 9, 9), north=0.1, updated=ago(days=3)),
        hospital("SHUT", ward("burnUnit", 8, 8, ok=False), north=0.2),
        hospital("EVACUATING", ward("burnUnit", 7, 7), north=0.3, ok=False, comment="Evacuating"),
        hospital("SILENT", ward("burnUnit", of=6), north=0.4, ed="", more=future),
        hospital("FULL", ward("burnUnit", 0, 5), north=0.5, ed="advisory"),
        hospital("OVER", ward("burnUnit", -2, 4), north=0.6, ed="reroute"),
        hospital("NEAR", ward("burnUnit", 1, 3), ward("surgery.hand", 4), north=0.7, **strained),
        hospital(
            "FAR", ward("burnUnit", 3, 10), ward("surgery", 0), north=1, area=("NV", "Valley")
        ),
    ]


async def publish(broker, *hospitals, **options):
    response = await broker.http("POST", "/api/reports", content=report(*hospitals), **options)
    assert response.status_code == 200, response.text
