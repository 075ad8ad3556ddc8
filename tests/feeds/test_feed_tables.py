"""Tables by every route, and status out as one."""

import csv
import io
import json
from datetime import UTC
from pathlib import Path

import openpyxl
import pytest

from broker.config.loading import load
from broker.errors import ConfigError, Unavailable
from broker.feeds.uploads import Ending, ending
from broker.formats.inputs.privacy import storable
from broker.inbox import Inbox
from tests.feeds import test_feeds
from tests.feeds.test_feeds import folder_feed, names
from tests.support.examples import examples
from tests.support.harness import bearer, client, run
from tests.support.peers import until
from tests.support.samples import ago, facility, oru, qsb, report
from tests.support.tables import HEADER, as_xls, as_xlsx, free, read

drop, site = test_feeds.drop, test_feeds.site
MAPPING = 'id = "Site"\n[beds.burnUnit]\navailable = "Free"\n'
TABLE = b"Site,Free\nA,12\n"


@pytest.fixture
def mapping(tmp_path):
    (tmp_path / "mapping.toml").write_text(MAPPING)
    return tmp_path / "mapping.toml"


async def post(broker, table, path="/api/reports", **options):
    return await broker.http("POST", path, content=table, **options)


def held(broker, id="A"):
    services = broker.core.facilities.by_id[id].facility.services
    return {service.code: service.beds.available for service in services}


async def test_a_workbook_updates_a_report_reaches_a_subscriber_and_is_kept(start, db):
    broker = await start(db=db)
    await post(broker, report(facility(code="dialysis", beds=4)))
    table = as_xlsx([["id", "service", "available"], ["A", "burnUnit", 2], ["B", "burnUnit", 7]])
    assert (await post(broker, table)).json()["accepted"] == ["A", "B"]
    await broker.restart()
    assert held(broker) == {"dialysis": 4, "burnUnit": 2}
    assert (await (await broker.connect()).ask(qsb())).beds["B"] == 7


async def test_a_preview_uses_the_clients_mapping_and_bounds_and_applies_nothing(start, mapping):
    sender = client("h", "publish", mapping=mapping, id_prefix="H-", facilities=["H-A"])
    broker = await start(clients=[sender])
    answer = await post(broker, TABLE + b"B,1\nC,x\n", "/api/reports/preview", headers=bearer("h"))
    (shown,) = answer.json()["facilities"]
    assert (shown["id"], shown["services"][0]["beds"]) == ("H-A", {"available": 12})
    assert len(answer.json()["refused"]) == 2
    assert broker.core.facilities.by_id == {}
    await post(broker, TABLE, headers=bearer("h"))
    assert held(broker, "H-A") == {"burnUnit": 12}
    mapping.write_text(MAPPING.replace("burnUnit", "dialysis"))
    broker.reload()
    await post(broker, TABLE, headers=bearer("h"))
    assert held(broker, "H-A") == {"burnUnit": 12, "dialysis": 12}


async def test_a_client_or_feed_has_its_own_zone_for_times_with_no_offset(start, drop):
    table = "id,updated,service,available\n{},2026-03-11 08:40,burnUnit,1\n"
    clients = [client("east", "publish", timezone="America/New_York"), client("here", "publish")]
    broker = await start(clients=clients, feeds=[folder_feed(drop, timezone="Asia/Tokyo")])
    await post(broker, table.format("A"), headers=bearer("east"))
    await post(broker, table.format("B"), headers=bearer("here"))
    (drop / "c.csv").write_text(table.format("C"))
    await until(lambda: names(drop / "done"))
    by_id = broker.core.facilities.by_id
    assert [by_id[id].facility.last_update.astimezone(UTC).hour for id in "ABC"] == [12, 8, 23]


def test_a_bad_mapping_stops_the_start(tmp_path, mapping):
    file = tmp_path / "broker.toml"
    file.write_text('[[feeds]]\nname = "f"\ntype = "folder"\npath = "in"\nmapping = "mapping.toml"')
    assert load(file, environ={}).feeds[0].mapping == MAPPING.encode()
    mapping.write_text(MAPPING.replace("available", "availble"))
    with pytest.raises(ConfigError, match=r"feeds\[1\].mapping: .*did you mean available"):
        load(file, environ={})
    mapping.unlink()
    with pytest.raises(ConfigError, match="cannot read"):
        load(file, environ={})


async def test_a_dropped_table_is_read_by_the_feeds_mapping(start, drop, mapping):
    broker = await start(feeds=[folder_feed(drop, mapping=mapping)])
    (drop / "a.csv").write_bytes(TABLE)
    (drop / "b.xlsx").write_bytes(as_xlsx([["Site", "Free"], ["B", 3]]))
    await until(lambda: len(names(drop / "done")) == 2)
    assert (held(broker), held(broker, "B")) == ({"burnUnit": 12}, {"burnUnit": 3})


async def test_a_polled_table_is_read_by_the_feeds_mapping(start, site, mapping):
    site.body = TABLE.decode().encode("utf-16")
    broker = await start(feeds=[site.feed | {"mapping": mapping}])
    await until(lambda: broker.core.facilities.by_id)
    assert held(broker) == {"burnUnit": 12}


def test_only_a_zipped_workbook_proves_that_it_is_whole():
    book = as_xlsx([["Site"]])
    tables = (book, book[:-30], as_xls([["Site"]]), TABLE, TABLE[:-2])
    expected = [Ending.CLOSED, Ending.OPEN, Ending.OPEN, Ending.LINE, Ending.IN_A_ROW]
    assert list(map(ending, tables)) == expected


@pytest.mark.parametrize(
    "table",
    [
        b"id,name,dob,ward\n77,Zebulon Quux,1961-02-03,ICU\n",
        b"id,name,service,remarks\n77,Zebulon Quux,cardiology,chest pain\n",
        b"Zebulon Quux,77\n",
        b"id,service,available,patient\nA,burnUnit,1,Zebulon Quux\nB,x,Zebulon,Quux,1\n",
        as_xls([["id", "name"], [77, "Zebulon Quux"]]),
    ],
    ids=range(5),
)
async def test_no_cell_that_is_not_mapped_is_kept_or_echoed(broker, table, caplog):
    answer = await post(broker, table)
    record = await broker.get("/api/messages")
    await broker.restart()
    file = Path(broker.settings["db"])
    stored = b"".join(each.read_bytes() for each in file.parent.glob(f"{file.name}*"))
    assert b"not kept" in stored
    assert "Zebulon" not in f"{answer.text}{record}{caplog.text}{stored}"


async def test_a_refused_cell_is_told_to_its_sender_and_not_kept(start, drop, caplog):
    broker = await start(feeds=[folder_feed(drop)])
    rows = ["A,,,,burnUnit,Zebulon O'Quux", "B,,Zebulon,,,", "C,,,Zebulon,,", "D,,,,x,77001234"]
    answer = await post(broker, "\n".join([HEADER, *rows]))
    assert ["Zebulon" in each["message"] for each in answer.json()["refused"]] == [True] * 3
    for number, row in enumerate(rows):
        (drop / f"{number}.csv").write_text(f"{HEADER}\n{row}\n")
    await until(lambda: len(names(drop / "failed")) == 6 and names(drop / "done"))
    await broker.restart()
    record = str(await broker.get("/api/messages"))
    assert "row 2, column 'available'" in record
    file = Path(broker.settings["db"])
    stored = b"".join(each.read_bytes() for each in file.parent.glob(f"{file.name}*"))
    for cell in ("Zebulon", "Quux", "77001234"):
        assert cell not in f"{record}{caplog.text}{stored}"


def test_an_update_in_json_is_kept_and_a_persons_record_is_not():
    update = b'{"services": [{"code": "burnUnit", "beds": {"available": 2}}]}'
    assert storable(update) == update
    for other in (b'{"id": "7", "name": "Zebulon"}', update[:-1] + b', "patient": "Zebulon"}'):
        assert b"Zebulon" not in storable(other)


async def test_a_failure_worth_a_retry_has_no_hl7_content_type(broker, monkeypatch):
    async def fail(*_, **__):
        raise Unavailable("the store is failing")

    monkeypatch.setattr(Inbox, "receive", fail)
    answer = await post(broker, oru(report()), headers={"Accept": "application/hl7-v2"})
    assert (answer.status_code, answer.headers["content-type"][:10]) == (503, "text/plain")


@pytest.mark.parametrize("form", ["csv", "xlsx"])
async def test_status_as_a_table_has_no_formula_and_no_doubtful_count(start, form):
    broker = await start(mode="drill")
    old = ago(days=2)
    table = f"""{HEADER},service_status
        007,=1+1,,normal,burnUnit,2,
        007,=1+1,,normal,dialysis,5,closed
        007,=1+1,,normal,surgery,,
        OLD,<r>&</r>,{old},normal,burnUnit,3,ok
        STALE,S,{old},,burnUnit,3,
        STALE,S,{ago(minutes=1)},,dialysis,-2,
    """
    assert (await post(broker, table.encode())).status_code == 200
    written = (await broker.http("GET", f"/api/table?format={form}")).content
    if form == "csv":
        header, *cells = csv.reader(io.StringIO(written.decode("utf-8-sig")))
        assert cells[0][:2] == ["'007", "'=1+1"]
    else:
        sheet = openpyxl.load_workbook(io.BytesIO(written)).active
        assert [(c.value, c.data_type) for c in sheet[2][:2]] == [("007", "s"), ("=1+1", "s")]
        header, *cells = ([str(cell or "") for cell in row] for row in sheet.values)
    rows = [dict(zip(header, row, strict=True)) for row in cells]
    assert [(row["beds_state"], row["available"], row["ed_status"]) for row in rows] == [
        *[("counted", "2", "normal"), ("not_ok", "", "normal"), ("unknown", "", "normal")],
        *[("overdue", "", "unknown"), ("unknown", "", "unknown"), ("counted", "-2", "unknown")],
    ]
    back = read(written)
    assert (back.errors, back.facilities[0].name.text, bool(back.drill)) == ([], "=1+1", True)
    assert list(free(back).values()) == [2, None, None, None, None, -2]


async def test_the_manuals_tables_go_through_the_commands(broker, tmp_path):
    (own, _), (theirs, _) = examples("spreadsheets.md", "csv")
    mapping = tmp_path / "theirs.toml"
    mapping.write_text(examples("spreadsheets.md", "toml")[0][0])
    assert (await run("template"))[1].strip("\ufeff\r\n") == own.splitlines()[0]
    assert (await run("validate", "-", "--strict", stdin=own.encode()))[0] == 0
    assert list(free(read(own)).values()) == [2, 3]
    given = {"stdin": theirs.encode()}
    assert (await run("validate", "-", "--mapping", mapping, **given))[0] == 0
    url = broker.http_url
    assert (await run("publish", "-", "--mapping", mapping, "--broker", url, **given))[0] == 0
    assert held(broker, "0412") == {"emergencyDepartment": -4, "intensiveCare.adult": 2}


async def test_convert_gives_the_latest_of_each_part_with_its_age():
    rows = ("2026-03-11 09:00,,burnUnit,1", "2026-03-10 09:00,,burnUnit,8", "2026-03-10,,surgery,5")
    table = "\n".join([HEADER, *(f"A,,{row}" for row in rows)]).encode()
    (only,) = json.loads((await run("convert", "-", "--to", "json", stdin=table))[1])["facilities"]
    assert {service["code"]: service["beds"] for service in only["services"]} == {
        "burnUnit": {"available": 1},
        "surgery": {"available": 5, "as_of": "2026-03-10T00:00:00Z"},
    }
