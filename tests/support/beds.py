"""A bed list, and ADT and Locations for it, written as text."""

import itertools
from datetime import UTC, datetime, timedelta

from tests.support.harness import client
from tests.support.samples import message

BED_LIST = """location,facility,service
ICU^1^A,H,intensiveCare
ICU^1^B,H,intensiveCare
ICU^2^A,H,intensiveCare
BURN^7^A,H,burnUnit
"""
A, B, C, BURN = "ICU^1^A", "ICU^1^B", "ICU^2^A", "BURN^7^A"
SECRETS = ("Zyxwvu", "Qponml", "7654321098", "Xanadu Crescent")
PID = "PID|1||7654321098^^^H^MR||Zyxwvu^Qponml||19700101|F|||9 Xanadu Crescent^^Town"
_IDS = itertools.count(1)


def clients(folder, bed_list=BED_LIST, **settings):
    """`ADT`, which has the beds, and `EMS`, which may do anything else."""
    (folder / "beds.csv").write_text(bed_list)
    sender = client("ADT", "publish", beds=str(folder / "beds.csv"), **settings)
    return [sender, client("EMS", "publish", "subscribe", "admin")]


def dtm(seconds=0):
    """That many seconds from now."""
    return (datetime.now(UTC) + timedelta(seconds=seconds)).strftime("%Y%m%d%H%M%S+0000")


def adt(event, bed="", other="", *, at=None, mode="P", version="2.5.1", app="ADT", **more):
    """`other` is the prior location, the second bed of an A17, or the status of an A20.

    `more` may have `occurred` for EVN-6, `pending` for PV1-42 and `discharged` for PV1-45.
    """
    at = dtm() if at is None else at
    visit = f"PV1|1|I|{bed}|||{other}"
    if "pending" in more or "discharged" in more:
        visit += "|" * 36 + f"{more.get('pending', '')}|||{more.get('discharged', '')}"
    segments = [PID, visit]
    if event == "A20":
        segments = [f"NPU|{bed}|{other}"]
    if event == "A17":
        segments = [PID, f"PV1|1|I|{bed}", PID, f"PV1|1|I|{other}"]
    header = f"MSH|^~\\&|{app}|H|||{at}||ADT^{event}|M{next(_IDS)}|{mode}|{version}"
    evn = f"EVN|{event}|{at}"
    if occurred := more.get("occurred"):
        evn += f"||||{occurred}"
    return message(header, evn, *segments)


def location(bed, code, **more):
    status = {"system": "http://terminology.hl7.org/CodeSystem/v2-0116", "code": code}
    resource = {"resourceType": "Location", "identifier": [{"value": bed}]}
    return resource | {"operationalStatus": status} | more


async def send(peer, *messages):
    for each in messages:
        ack = await peer.ask(each)
        assert ack["MSA-1"] == "AA", ack.lines
    return ack


async def states(broker):
    return {bed["location"]: bed["state"] for bed in (await broker.get("/api/beds", "EMS"))["beds"]}


def counts(broker, id="H"):
    """The free beds of each service, as readers are shown them."""
    services = broker.core.facilities.by_id[id].facility.services
    return {service.code: service.beds.available for service in services if service.beds}
