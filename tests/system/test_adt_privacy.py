"""ADT leaves counts of beds, and nothing about a patient anywhere."""

import json
import re
from pathlib import Path

import hl7

from broker.formats import inputs
from broker.store.scrubbing import scrub
from tests.support.beds import BED_LIST, PID, SECRETS, A, B, adt, clients, counts, states
from tests.support.harness import bearer, run
from tests.support.samples import public, qsb


async def everything_shown_or_kept(broker, caplog):
    found = [(await (await broker.connect()).ask(qsb())).raw]
    paths = ["/api/beds", "/api/facilities", "/api/facilities/H/history", "/api/have", "/metrics"]
    paths += ["/api/events", "/api/messages?limit=1000"]
    for message in await broker.get("/api/messages?direction=in&limit=15", "EMS"):
        paths += [f"/api/messages/{message['id']}", f"/api/messages/{message['id']}/raw"]
    for path in paths:
        answer = await broker.http("GET", path, headers=bearer("EMS"))
        assert answer.status_code == 200, path
        found.append(answer.content)
    db = Path(broker.settings["db"])
    found += [file.read_bytes() for file in (db, db.with_name(f"{db.name}-wal"))]
    logged = "".join(str(vars(record)) for record in caplog.records)
    return b"\n".join(found).decode("latin-1") + logged


async def test_a_simulated_hospital(start, tmp_path, caplog):
    text = public("adt/simulated-hospital.hl7").read_bytes().decode()
    messages = [each.strip() for each in re.split(r"(?=MSH\|)", text) if each.strip()]
    occupied, secrets = set(), set()
    for parsed in map(hl7.parse, messages):
        if str(parsed.segment("MSH")[9]) == "ADT^A01":
            occupied.add("^".join(str(parsed.segment("PV1")[3]).split("^")[:3]))
        pid = parsed.segment("PID")
        secrets |= {str(pid[3][0][0]), str(pid[3][-1][0]), str(pid[11][0][0]), str(pid[5][0][0])}
    assert len(occupied) > 300
    assert len(secrets) > 1000
    listed = [*sorted(occupied), "RenalWard^Annex^Bed 1"]
    rows = "".join(f"{bed},H,{bed.partition('^')[0]}\n" for bed in listed)
    settings = clients(tmp_path, "location,facility,service\n" + rows, application="SIMHOSP")
    broker = await start(mode="drill", clients=settings)
    peer = await broker.connect()
    acks = [await peer.ask(message.encode()) for message in messages]
    assert sum(b"\rMSA|CA|" in ack.raw for ack in acks) == text.count("|ADT^")
    by_http = await broker.http("POST", "/api/reports", content=text, headers=bearer("ADT"))
    assert by_http.json()["accepted"] == ["H"]

    assert {bed for bed, state in (await states(broker)).items() if state == "occupied"} == occupied
    assert counts(broker) == {"OtherWard": 0, "RenalWard": None}
    shown = await everything_shown_or_kept(broker, caplog)
    shown += by_http.text + b"".join(ack.raw for ack in acks).decode()
    assert "PV1|||RenalWard^MainRoom^Bed 1|" in shown
    # A short surname counts only as a whole word, and two letters turn up in any binary page.
    words = set(re.findall(r"[A-Za-z'-]{3,}", shown))
    assert {s for s in secrets if s in words or (len(s) > 7 and s in shown)} == set()


async def test_malformed_adt_leaves_nothing_either(start, tmp_path, caplog):
    broker = await start(clients=clients(tmp_path))
    good = adt("A02", A, B)
    malformed = [
        *(good.replace(b"\r", b""), good.replace(b"\rPID", b"PID"), good.partition(b"\rPV1")[0]),
        good.replace(b"Zyxwvu^", b"\rZyxwvu^"),
        good.replace(b"EVN|A02|", b"EVN|A02|Zyxwvu"),
        good.replace(b"Qponml", b"Qponml\x81"),
        *(adt("A01", "Zyxwvu^Qponml"), adt("A02", A, "7654321098"), adt("A20", A, "Zyxwvu")),
        *(adt("A01", "9 Xanadu Crescent"), adt("A02", A + PID).replace(f"\r{PID}".encode(), b"")),
    ]
    peer, answers = await broker.connect(), ""
    for message in (good, *malformed):
        answers += (await peer.ask(message)).raw.decode()
        answer = await broker.http("POST", "/api/reports", content=message, headers=bearer("ADT"))
        answers += answer.text
    shown = answers + await everything_shown_or_kept(broker, caplog)
    assert f"PV1|||{A}|||{B}" in shown
    assert [secret for secret in SECRETS if secret in shown] == []
    await broker.stop()
    assert await scrub(broker.settings["db"], inputs.storable) == {"messages": 0, "reports": 0}


async def test_the_commands_take_adt(start, tmp_path):
    broker = await start(clients=clients(tmp_path, BED_LIST))
    file = tmp_path / "adt.hl7"
    file.write_bytes(adt("A20", A, "U"))
    assert (await run("publish", file, "--broker", broker.mllp_url))[0] == 0
    assert counts(broker)["intensiveCare"] == 1
    file.write_bytes(adt("A20", A, "U") + adt("A20", B, "U") + adt("A01", A))
    status, out, _ = await run("convert", file, "--to", "json", "--beds", tmp_path / "beds.csv")
    beds = json.loads(out)["facilities"][0]["services"][0]["beds"]
    assert (status, beds["available"], beds["baseline"]) == (0, 1, 3)
