"""`registry import`, `registry list`, `registry retire` and `update`."""

import json

import pytest

from broker.config import units
from broker.errors import Refusal
from broker.formats.common.context import Context
from broker.formats.table.registry import read_registry_table
from tests.support.harness import run
from tests.support.samples import ago, facility, public

HIFLD = """ID,NAME,ADDRESS,CITY,STATE,ZIP,TELEPHONE,TYPE,STATUS,COUNTY,COUNTRY,LATITUDE,LONGITUDE,SOURCEDATE
1,ONE,1 MAIN ST,AYR,ND,58007,NOT AVAILABLE,MILITARY,OPEN,NOT AVAILABLE,USA,47.0,-97.5,2018-08-10
2,TWO,2 MAIN ST,AYR,ND,58007,(701) 555-0102,LONG TERM CARE,CLOSED,CASS,USA,47.1,-97.5,2018-08-10
3,THREE,3 MAIN ST,AYR,ND,58007,(701) 555-0103,CHILDREN,CLOSED,CASS,USA,47.2,-97.5,2018-08-10
"""  # noqa: E501


@pytest.fixture
def command(broker):
    async def command(*words, stdin=""):
        return await run(*words, "--broker", broker.http_url, stdin=stdin.encode())

    return command


async def entries(broker):
    return {entry.pop("id"): entry for entry in await broker.get("/api/registry")}


def read(text):
    context = Context()
    found = read_registry_table(text.encode(), None, context, units.seconds)
    return found, [error.message for error in context.reading.errors]


async def test_importing_again_wipes_nothing_and_reopens_nothing(broker, command, tmp_path):
    table = "id,name,city,regions,aliases,overdue_after\nA,Mercy,Ayr,North; Coast,n1;n2,2h\n"
    table += "..,Old,,,,\n"
    done = await command("registry", "import", "-", stdin=table)
    assert done == (0, "-: 2 added, 0 changed, 0 unchanged\n", "")
    assert await command("registry", "retire", "..") == (0, "..: retired\n", "")
    (mapping := tmp_path / "map.toml").write_text('id = "No"\nname = "Nom"\nstate = "Province"')
    table = "No;Nom;Province\nA;;QC\n..;Old;\n"
    assert await command("registry", "import", "-", "--mapping", mapping, stdin=table) == (
        0,
        "-: 0 added, 1 changed, 1 unchanged; 1 of these are retired\n",
        "warning: in the file, but still retired: ..\n",
    )
    assert (await entries(broker))["A"] == {
        "name": "Mercy",
        "address": {"city": "Ayr", "state": "QC"},
        "regions": ["North", "Coast"],
        "aliases": ["n1", "n2"],
        "overdue_after": 7200,
        "reported": False,
        "retired": False,
    }
    _, out, _ = await command("registry", "list")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert {".. Old retired", "A Mercy North; Coast n1; n2 never reported"} <= set(lines)
    _, out, _ = await command("registry", "list", "--region", "Coast", "--format", "json")
    assert [entry["id"] for entry in json.loads(out)] == ["A"]


async def test_one_bad_row_imports_nothing(broker, command):
    table = "id,name,overdue_after\nA,Mercy,2h\nB,Grace,soon\n"
    status, out, err = await command("registry", "import", "-", stdin=table)
    assert (status, out, await entries(broker)) == (1, "", {})
    assert "row 3, column 'overdue_after' is 'soon'" in err


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ("A,Mercy,\nA,Grace,", "row 3: an earlier row gives A another name"),
        (f"A,{'x' * 257},", "row 2, name: it is over 256 characters"),
        ("A,Mercy,1.23457E+09", "a spreadsheet has rounded it"),
        ('A,Mercy,"1,234,567,890"', "no thousands separator"),
    ],
)
def test_a_fault_names_its_row(rows, fault):
    (error,) = read(f"id,name,aliases\n{rows}\n")[1]
    assert fault in error


def test_a_table_of_status_registers_each_facility_once_and_retires_none():
    table = "id,name,facility_status,service,available\nA,Mercy,closed,burnUnit,1\nA,,,dialysis,2\n"
    assert read(table) == ([{"id": "A", "name": "Mercy"}], [])


async def test_a_closed_hospital_of_hifld_is_retired_unless_the_broker_knows_it(broker, command):
    await (await broker.connect()).publish(facility("0000000003"))
    status, _, err = await command("registry", "import", "-", stdin=HIFLD)
    assert (status, err.endswith("as the broker knows them: 0000000003\n")) == (0, True), err
    one, two, three = (await entries(broker)).values()
    assert ("phone" in one, "county" in one["address"], one["kind"]) == (False, False, "Hospital")
    assert [each["retired"] for each in (one, two, three)] == [False, True, False]
    await broker.http("PUT", "/api/registry/0000000002", json={})
    await command("registry", "import", "-", stdin=HIFLD)
    assert not any(entry["retired"] for entry in (await entries(broker)).values())


def test_hifld_without_a_column_is_told_which():
    with pytest.raises(Refusal, match="there is no column 'TELEPHONE'"):
        read(HIFLD.replace("TELEPHONE", "FAX"))


async def test_a_guessed_encoding_is_warned_of(command, tmp_path):
    (file := tmp_path / "list.csv").write_bytes("id,name\nA,Hôtel-Dieu\n".encode("cp1252"))
    status, _, err = await command("registry", "import", file)
    assert (status, "read as Windows-1252" in err) == (0, True)


async def test_the_whole_of_hifld(broker, command):
    status, out, err = await command("registry", "import", public("capacity/hifld-hospitals.csv"))
    assert (status, err) == (0, "")
    assert out.endswith(": 7581 added, 0 changed, 0 unchanged; 435 of these are retired\n")
    found = await entries(broker)
    assert all("position" in entry and "name" in entry for entry in found.values())
    assert "NOT AVAILABLE" not in json.dumps(found)


async def test_update_states_only_what_it_is_given(broker, command):
    await (await broker.connect()).publish(facility("A/1", 4, updated=ago(minutes=1)))
    words = "--beds intensiveCare.adult=-2/10 --beds surgery=unknown --down dialysis --up obgyn"
    words += " --ed advisory --reason Flood --triage red=3 --triage Yellow=0"
    assert await command("update", "A/1", *words.split()) == (0, "A/1: updated\n", "")
    found = await broker.get("/api/facilities/A%2F1")
    assert {s["code"]: (s.get("beds"), s.get("status")) for s in found["services"]} == {
        "burnUnit": ({"available": 4}, {"is_ok": True}),
        "intensiveCare.adult": ({"available": -2, "baseline": 10}, None),
        "surgery": ({}, None),
        "dialysis": (None, {"is_ok": False, "comment": {"text": "Flood"}}),
        "obgyn": (None, {"is_ok": True}),
    }
    assert found["emergency_department"] == {
        "traffic": {"status": "advisory", "reason": {"text": "Flood"}},
        "triage": [{"code": "red", "count": 3}, {"code": "yellow", "count": 0}],
    }
    _, out, err = await command("update", "A/1", "--ed", "normal", "--at", ago(hours=1))
    assert (out, "as it is older" in err) == ("A/1: accepted, but nothing changed\n", True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "there is nothing to state"),
        ("--beds burnUnit=two", "--beds 'burnUnit=two': expected CODE=FREE"),
        ("--down dialysis --up Dialysis", "'Dialysis' is given twice"),
        ("--down ED", "for a diversion use --ed"),
        ("--triage pink=1 --name New", "expected one of red, yellow"),
        ("--ed closed", "404: no such facility"),
    ],
)
async def test_a_bad_update_is_one_clear_line(broker, command, words, cause):
    status, out, err = await command("update", "A", *words.split())
    assert (status, out, err.count("\n"), cause in err) == (1, "", 1, True), err
    assert broker.core.facilities.by_id == {}
