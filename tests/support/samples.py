"""Reports and messages for tests, written as text so that they owe nothing to our own writers."""

import base64
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
FULL_REPORT = (DATA / "full-report.xml").read_bytes()
SUBSCRIBE = (DATA / "subscribe.hl7").read_bytes().replace(b"\n", b"\r")
CANCEL = (DATA / "cancel.hl7").read_bytes().replace(b"\n", b"\r")
Z08 = "Z08^HAVE 2.0 Subscription^HL70471"


def public(name):
    """A file of other people's samples, which are not part of the project."""
    if not (folder := os.environ.get("HAVE_PUBLIC_SAMPLES")):
        pytest.skip("HAVE_PUBLIC_SAMPLES does not name the folder of public samples")
    return Path(folder) / name


def ago(**delta):
    return (datetime.now(UTC) - timedelta(**delta)).replace(microsecond=0).isoformat()


def facility(id="A", beds=1, *, updated=None, code="burnUnit", at="36.6 -121.9", more=""):
    last_update = f"<lastUpdate>{updated}</lastUpdate>" if updated else ""
    return f"""<facility ID="{id}">
  <name>Hospital {id}</name><kind>Hospital</kind>{last_update}
  <organizationInformation><OrganisationName>Hospital {id}</OrganisationName>
  </organizationInformation>
  <geoLocation><wgs84Location><Point><pos>{at}</pos></Point></wgs84Location></geoLocation>
  <status><isOK>true</isOK></status>
  <services><service><name>Ward</name><code>{code}</code><status><isOK>true</isOK></status>
    <bedCapacity><availableCount>{beds}</availableCount></bedCapacity>
  </service></services>{more}
</facility>"""


def report(*facilities, org="ORG", more=""):
    return f"""<HAVE xmlns="urn:oasis:names:tc:emergency:edxl:have:2.0" defaultLanguage="en">
<organizationInformation><OrganisationName OrganisationID="{org}">{org} Health</OrganisationName>
</organizationInformation>
{"".join(facilities or [facility()])}{more}</HAVE>""".encode()


def msh(kind, *, app="EMS", to="", id="1", mode="P", version="2.8", acks="|", charset=""):
    return f"MSH|^~\\&|{app}||{to}||20260101120000+0000||{kind}|{id}|{mode}|{version}|||{acks}||{charset}"  # noqa: E501


def message(*segments):
    return "".join(f"{segment}\r" for segment in segments).encode()


def oru(document, **header):
    obx = f"OBX|1|ED|HAVE||^TEXT^XML^Base64^{base64.b64encode(document).decode()}||||||F"
    return message(msh("ORU^R01^ORU_R01", **{"app": "HIS", **header}), "OBR|1|||HAVE", obx)


def qsb(tag="T", filters="", rcp="I", **header):
    return message(msh("QSB^Z08^QSB_Q16", **header), f"QPD|{Z08}|{tag}|{filters}", f"RCP|{rcp}")


def qsx(tag="T", **header):
    return message(msh("QSX^J02^QCN_J01", **header), f"QID|{tag}|{Z08}")
