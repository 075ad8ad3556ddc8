"""A subscriber to the stated view that prints cells as it finds them. Release 0.2 showed it."""

import asyncio
import sys
from datetime import UTC, datetime

import hl7
from hl7.mllp import open_hl7_connection


def rows(message):
    """Each RDT as a dictionary, by the names in the RDF before it."""
    for segment in message:
        kind, *fields = map(str, segment)
        if kind == "RDF":
            names = [column.split("^")[0] for column in fields[1].split("~")]
        elif kind == "RDT":
            yield dict(zip(names, fields, strict=False))


async def main(host, port):
    reader, writer = await open_hl7_connection(host, int(port), encoding="utf-8", limit=2**24)
    now = f"{datetime.now(UTC):%Y%m%d%H%M%S%z}"
    qsb = (
        f"MSH|^~\\&|COUNTY-EMS||||{now}||QSB^Z08^QSB_Q16|{now[:14]}|P|2.8\r"
        "QPD|Z08^HAVE 2.0 Subscription^HL70471|BEDS\r"
        "RCP|I\r"
    )
    writer.writemessage(hl7.parse(qsb))
    while True:
        push = await reader.readmessage()
        if push["MSA.F1"] != "AA":
            sys.exit(f"refused: {push['ERR.F8']}")
        for row in rows(push):
            if row["tableLabel"] == "Facility":
                facility, updated = row["ID"], row["lastUpdate"]
            elif row["tableLabel"] == "Service":
                free = row.get("bedCapacity-availableCount") or "unknown"
                state = {"Y": "OK", "N": "NOT OK"}.get(row.get("status-isOK"), "unknown")
                print(f"{facility} {updated} {row.get('Code')}: {free}, {state}", flush=True)


asyncio.run(main(*sys.argv[1:]))
