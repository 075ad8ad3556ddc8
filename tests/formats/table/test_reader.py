"""A table as people save it gives the clean result, and what is ambiguous is refused."""

import io
import random
import zipfile
from contextlib import suppress
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from broker.errors import ConfigError, Malformed, Refusal, TooLarge
from broker.formats.table.mapping import read_mapping
from broker.model import Beds, Traffic
from tests.formats.test_fuzz import JUNK
from tests.support.examples import examples
from tests.support.tables import (
    AT,
    FAULTS,
    HEADER,
    as_csv,
    as_ods,
    as_xls,
    as_xlsx,
    free,
    openpyxl_book,
    read,
    saved,
)

ROWS = [
    ["Bed report, morning"],
    [],
    [" ID ", "Name", "Updated", "EDStatus", "Service", "Available\t"],
    [
        51218352,
        "Hôpital; Nord",
        datetime.fromisoformat("2026-03-11 08:40"),
        "Divert",
        "burnunit",
        12,
    ],
    [],
    ["", "Total", "", "", "", 12],
    ["Source: the ministry"],
]
SAVERS = {
    "csv": as_csv,
    "semicolons": lambda rows: b"sep=;\r\n" + as_csv(rows, ";", "cp1252"),
    "unicode text": lambda rows: as_csv(rows, "\t", "utf-16"),
    "bars": lambda rows: as_csv(rows, "|", "utf-8-sig").replace(b"\r\n", b"\r"),
    "xlsx": as_xlsx,
    "xls": as_xls,
    "ods": as_ods,
}
WIDE = 'id = "Site"\n[beds.burnUnit]\navailable = "Free"\n'
TAKEN = 'id = "Site"\n[beds.burnUnit]\nbaseline = "All"\noccupied = "Used"\n'
PACIFIC = ZoneInfo("America/Los_Angeles")


@pytest.mark.parametrize("kind", SAVERS)
def test_every_way_of_saving_gives_the_same_update(kind):
    reading = read(SAVERS[kind](ROWS), timezone=PACIFIC)
    (facility,) = reading.facilities
    assert (reading.is_update, reading.errors) == (True, [])
    assert (facility.name.text, facility.last_update.isoformat()) == ("Hôpital; Nord", AT)
    assert facility.emergency_department.traffic.status == "closed"
    assert free(reading) == {("51218352", "burnUnit"): 12}
    assert sum("skipped" in warning.message for warning in reading.warnings) == 2


@pytest.mark.parametrize(
    ("cell", "separator", "count"),
    [
        *[(cell, ",", 1146) for cell in ("1,146", "1 146", "1\u202f146", "1'146", "1,146.00")],
        *[(cell, ",", -3) for cell in ("-3", "\u22123", "(3)", "'-3")],
        *[(cell, ",", None) for cell in ("", "N/A", "-", "#REF!", "unknown", "-999", "99999")],
        *[("1.200E+03", ",", 1200), ("1,20E+01", ";", 12), ("5.000000e+00", ",", 5)],
        *[("12.0", ",", 12), ("12,0", ";", 12), ("1.146", ";", 1146), ("१२", ",", 12)],
    ],
)
def test_counts_as_people_write_them(cell, separator, count):
    reading = read(as_csv([["Site", "Free"], ["A", cell]], separator), WIDE)
    assert free(reading) == {("A", "burnUnit"): count}


@pytest.mark.parametrize(
    ("cell", "separator"),
    [
        *[("1.146", ","), ("1,146", ";"), ("12.000", ";"), ("2.5", ","), ("5%", ","), ("3-4", ",")],
        *[("1.2E+03", ","), ("1.25E+01", ",")],
    ],
)
def test_a_doubtful_count_refuses_only_its_facility(cell, separator):
    reading = read(as_csv([["Site", "Free"], ["A", cell], ["B", 1]], separator), WIDE)
    assert free(reading) == {("B", "burnUnit"): 1}
    assert f"row 2, column 'Free' is '{cell}'" in reading.errors[0].message


def test_a_workbooks_fraction_is_no_thousand():
    reading = read(as_xlsx([["Site", "Free"], ["A", 1.146]]), 'decimal = ","\n' + WIDE)
    assert (reading.facilities, len(reading.errors)) == ([], 1)


@pytest.mark.parametrize(
    ("used", "count"), [(7, 3), (12, -2), ("", None), (-999, None), (-1, None)]
)
def test_free_beds_are_the_baseline_less_a_real_count_of_occupied_ones(used, count):
    assert free(read(f"Site,All,Used\nA,10,{used}\n", TAKEN)) == {("A", "burnUnit"): count}


def test_free_beds_that_the_occupied_ones_contradict_give_way():
    reading = read((FAULTS / "available_contradicts_occupied.csv").read_bytes())
    assert free(reading) == {("H1", "intensiveCare"): 0}
    assert "20 beds available, but 20 of 20 occupied" in reading.warnings[0].message
    unstaffed = read("id,service,available,baseline,occupied\nA,burnUnit,2,20,10\n")
    assert (free(unstaffed), unstaffed.warnings) == ({("A", "burnUnit"): 2}, [])


@pytest.mark.parametrize(
    ("available", "percent", "count"),
    [
        *[("", "90%", 3), ("", "67", 9), ("", "66,7 %", 9), ("", "1%", 29), ("", "0", 30)],
        *[("", "110%", -3), ("", "", None), ("", "-999", None), ("?", "50%", None)],
        *[(10, "67%", 10), (10, "100%", 0), ("", "4.0E+01", 18)],
    ],
)
def test_a_percentage_of_occupied_beds_rounds_the_free_ones_down(available, percent, count):
    header = ["id", "service", "available", "baseline", "occupied_percent"]
    reading = read(as_csv([header, ["A", "burnUnit", available, 30, percent]]))
    assert free(reading) == {("A", "burnUnit"): count}


@pytest.mark.parametrize("cell", ["0.9", "1", "1.2", "full"])
def test_a_percentage_that_may_be_a_fraction_is_refused(cell):
    mapping = TAKEN.replace("occupied", "occupied_percent")
    assert "a percentage" in read(f"Site,All,Used\nA,10,{cell}\n", mapping).errors[0].message


def test_a_row_from_the_future_is_not_the_latest():
    table = (FAULTS / "future_row.csv").read_bytes()
    reading = read(table, arrived=datetime.fromisoformat("2026-03-11T17:00Z"))
    assert [each.services[0].beds.available for each in reading.facilities] == [5, 0]
    assert "row 3 is dated in the future" in reading.warnings[0].message


def test_a_word_that_the_mapping_lists_is_not_missing():
    mapping = (FAULTS / "service_named_na.toml").read_text()
    reading = read((FAULTS / "service_named_na.csv").read_bytes(), mapping)
    assert free(reading) == {("H1", "intensiveCare"): 5, ("H1", "intensiveCare.pediatric"): 1}


def test_messages_name_the_rows_and_the_column():
    assert "row 3 has no id" in read("Site,Free\nA,1\n,2\n", WIDE).warnings[0].message
    assert "2 and 3 disagree in column 'Free'" in str(read("Site,Free\nA,1\nA,2\n", WIDE).errors[0])
    table = f"{HEADER}\nA,,,,x,1\nA,Mercy,,closed,y,2\nA,,,normal,z,3\n"
    assert "rows 3 and 4 disagree in column 'ed_status'" in read(table).errors[0].message


def time_of(*cells, more=""):
    rows = [["Site", "At", "Free"], *([f"S{n}", cell, 1] for n, cell in enumerate(cells))]
    reading = read(as_csv(rows), f'updated = "At"\n{more}\n{WIDE}', timezone=PACIFIC)
    return reading.errors[0].message if reading.errors else reading.facilities[0].last_update


@pytest.mark.parametrize(
    "cell",
    [
        *("2026-03-02 20:40", "2026/3/2 8:40 PM", "02.03.2026 20.40", "2-Mar-26 20:40:00"),
        *("Monday, March 2nd, 2026 at 8:40 p.m. PST", "2026-03-03T04:40:00.000Z", "1772512800"),
        *("46083.8611111", "2026-03-02 20h40", "As of 2 March 2026 23:40 UTC-05:00"),
    ],
)
def test_times_as_people_write_them(cell):
    assert time_of(cell) == datetime.fromisoformat("2026-03-02T20:40-08:00")


def test_day_and_month_are_never_guessed():
    assert "date_format" in time_of("03/02/2026")
    assert "date_format" in time_of("03/02/2026", "13/02/2026", "02/13/2026")
    assert time_of("03/02/2026", "13/02/2026").month == 2
    assert time_of("3/2/26 12:05 AM", more='date_format = "%m/%d/%Y"').isoformat() == (
        "2026-03-02T00:05:00-08:00"
    )
    for cell in ("", "08:40", "2026-03-02 08:40 CST", "2026-02-30"):
        assert "row 2, column 'At'" in time_of(cell)


def test_ids_that_a_spreadsheet_made_numbers():
    table = 'Site,Free\n412.0,1\n="0977",2\n5.12E+07,3\n1.2345E+04,4\n'
    reading = read(table, "id_digits = 4\n" + WIDE)
    assert [facility.id for facility in reading.facilities] == ["0412", "0977", "12345"]
    assert "rounded" in reading.errors[0].message


def test_an_empty_cell_states_unknown_and_an_absent_column_nothing():
    (facility,) = read(f"{HEADER}\nA,,,,burnUnit,\n").facilities
    assert (facility.services[0].beds, facility.services[0].status) == (Beds(), None)
    assert (facility.emergency_department.traffic, facility.status) == (Traffic(), None)
    assert (facility.name, facility.last_update) == (None, None)


@pytest.mark.parametrize(
    ("second", "problem"),
    [
        (f"A,,{AT},,burnUnit,2", "rows 2 and 3 disagree in column 'available'"),
        (f"A,,{AT},normal,dialysis,2", "rows 2 and 3 disagree in column 'ed_status'"),
        ("A,,,,dialysis,2", "row 3 has no time"),
        (f"A,,{AT},,,2", "expected the service"),
        (f"A,,{AT},clsoed,dialysis,2", "one of normal, advisory, closed"),
        (f"A,,{AT},,dialysis,1,200", "it has 7 cells"),
        (f"A,,{AT},,dialysis", "it has 5 cells"),
    ],
)
def test_one_bad_row_refuses_its_facility(second, problem):
    reading = read(f"{HEADER}\nA,,{AT},closed,burnUnit,1\n{second}\nB,,,,burnUnit,4\n")
    assert free(reading) == {("B", "burnUnit"): 4}
    assert problem in reading.errors[0].message


def test_rows_for_bed_types_with_the_senders_words():
    mapping = examples("spreadsheets.md", "toml")[1][0]
    rows = [["Site", "Bed type", "Free"], ["A", "MICU", 1], [None, "sicu", 2], [None, "Cots", 9]]
    book = openpyxl_book(rows)
    book.active.merge_cells("A2:A4")
    reading = read(saved(book), mapping)
    wards = [(s.code, s.beds.available) for s in reading.facilities[0].services]
    assert wards == [("intensiveCare.adult", 1), ("intensiveCare.adult", 2)]
    assert "no service for 'Cots'" in reading.warnings[0].message


def test_a_header_of_two_rows_below_a_dated_title():
    mapping = """
        id = "Site"
        header_rows = 2
        updated = { cell = "A1" }
        only = { Region = ["North"] }
        beds.burnUnit = { available = ["Burns Free", "Burns Spare"], status = "Burns Open" }
    """
    table = "Beds as of 2 March 2026\nSite,Region,ICU,Burns,,\n,,Free,Free,Spare,Open\n"
    (facility,) = read(table + "A,North,9,1,2,no\nB,South,1,1,1,yes\n", mapping).facilities
    (burns,) = facility.services
    assert (facility.last_update.day, burns.beds.available, burns.status.is_ok) == (2, 3, False)


def test_an_optional_column_that_is_absent_states_nothing():
    mapping = f'optional = ["Cots"]\n{WIDE}[beds.neonatology]\navailable = "Cots"'
    assert free(read("Site,Free\nA,1\n", mapping)) == {("A", "burnUnit"): 1}
    assert free(read("Site,Free,Cots\nA,1,2\n", mapping))["A", "neonatology"] == 2


def test_a_total_is_no_hospital_and_a_hospital_is_no_total():
    table = "Site,Name,Free\nSUM,Total Care,1\nTotal,Every site,9\nNorth total,,9\n9,All,9\n"
    assert free(read(table, 'name = "Name"\n' + WIDE)) == {("SUM", "burnUnit"): 1}
    by_name = read("Site,Free\nMercy,1\nTotal régional,9\n", WIDE.replace("id", "name"))
    assert [facility.name.text for facility in by_name.facilities] == ["Mercy"]


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page():
    reading = read(f"{HEADER}\nA,Hôpital Général,,Closed.,,\nB,x".encode() + b"\xff,,,,\n")
    assert reading.facilities[0].name.text == "Hôpital Général"
    assert (reading.errors, "not UTF-8" in reading.warnings[0].message) == ([], True)


def test_yes_is_not_taken_for_open_where_the_senders_words_are_listed():
    mapping = 'id = "Site"\nfacility_status = { column = "Down?", ok = ["N"] }'
    assert read("Site,Down?\nA,Y\n", mapping).facilities == []


@pytest.mark.parametrize(
    ("table", "mapping", "problem"),
    [
        ("Site,Fre\nA,1\n", WIDE, r"no column 'Free' \(the nearest is 'Fre'\)"),
        ("Site,Free,free\nA,1,2\n", WIDE, "two columns are 'Free'"),
        ('Site,Free\n"A,1\nB,2\n', WIDE, "row 2: a quotation mark"),
        ("Site,Free\n", WIDE, "no row for a facility"),
        ("id,ed_staus,service,available\nA,closed,x,1\n", "", "did you mean ed_status"),
        ("id,available\nA,1\n", "", "no column of ours"),
        ("Site,Free\nA,1\n", "", "or give a mapping"),
    ],
)
def test_a_table_that_cannot_be_used_says_why(table, mapping, problem):
    with pytest.raises(Refusal, match=problem):
        read(table, mapping)


def test_of_several_sheets_the_one_with_the_columns_is_read():
    book = openpyxl_book([["Instructions"]])
    for name, count in (("Monday", 1), ("Tuesday", 2)):
        sheet = book.create_sheet(name)
        sheet.append(["Site", "Free"])
        sheet.append(["A", count])
    with pytest.raises(Refusal, match="2 sheets have the columns"):
        read(saved(book), WIDE)
    assert free(read(saved(book), 'sheet = "monday"\n' + WIDE)) == {("A", "burnUnit"): 1}
    book["Monday"].sheet_state = "hidden"
    assert free(read(saved(book), WIDE)) == {("A", "burnUnit"): 2}


def test_a_workbook_that_unpacks_past_the_limit_is_refused():
    packed = io.BytesIO(as_xlsx(ROWS))
    with zipfile.ZipFile(packed, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * 2**21)
    with pytest.raises(TooLarge, match=r"limits\.message_size"):
        read(packed.getvalue(), max_size=2**20)
    understated = packed.getvalue().replace((2**21).to_bytes(4, "little"), b"\x10\0\0\0")
    with pytest.raises(Malformed):
        read(understated, max_size=2**20)


def test_a_workbook_that_claims_a_vast_sheet_is_refused():
    book = openpyxl_book(ROWS)
    for corner in ("Z100000", "CL1000000", "XFD1048576"):
        book.active[corner] = 1
        with pytest.raises(TooLarge, match="2000000 cells"):
            read(saved(book))
    with pytest.raises(TooLarge, match="2000000 cells"):
        read(as_ods([["x"]], repeat=16_000))


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_half_a_workbook_is_not_read(kind):
    whole = SAVERS[kind](ROWS)
    with pytest.raises(Malformed, match="cut short"):
        read(whole[: len(whole) // 2])


@pytest.mark.parametrize(
    ("mapping", "problem"),
    [
        ('nmae = "A"', "did you mean name"),
        ('updated = "A"', "needs id or name"),
        ("id = 3", "id: expected the header"),
        ("id = ", "not valid TOML"),
        (WIDE + 'timezone = "UTC"', "move it above"),
        ('timezone = "Mars"\n' + WIDE, "expected a time zone"),
        ('date_format = "%d/%m"\n' + WIDE, "a whole date"),
        ('encoding = "zip"\n' + WIDE, "a character set"),
        ('id = "A"\n[beds.intensiveCare.adult]\navailable = "B"', "needs quotes"),
        ('id = "A"\n[beds.burnUnit]\noccupied = "B"', "occupied needs baseline"),
        ('id = "A"\ned_status = { column = "B", otherwise = "normal" }', "must not read as open"),
        ('id = "A"\ned_status = { column = "B", normal = "x", closed = "X" }', "two codes"),
    ],
)
def test_a_bad_mapping_names_its_fault(mapping, problem):
    with pytest.raises(ConfigError, match=problem):
        read_mapping(mapping.encode())


def test_damaged_tables_and_mappings_raise_only_our_errors(pytestconfig):
    chance, rounds = random.Random(pytestconfig.option.seed), pytestconfig.option.fuzz_rounds
    (own, _), (theirs, _) = examples("spreadsheets.md", "csv")
    mapping = examples("spreadsheets.md", "toml")[0][0].encode()
    junk = [*JUNK, b";", b"\t", b"'", b"31/12/9999", b"Total", b"[]", b"{}", b"true"]

    def damaged(data):
        for _ in range(chance.choice((1, 1, 3))):
            start, source = chance.randrange(len(data)), chance.randrange(len(data))
            new = chance.choice((chance.choice(junk), data[source : source + 30]))
            data = data[:start] + new + data[start + chance.choice((0, 1, 8)) :]
        return data

    samples = [(own.encode(), ""), (theirs.encode(), mapping.decode())] * (rounds // 2)
    samples += [(SAVERS[kind](ROWS), "") for kind in ("xlsx", "xls", "ods")] * (rounds // 300)
    taken = 0
    for table, layout in samples:
        with suppress(Refusal):
            taken += bool(read(damaged(table), layout).facilities)
    for _ in range(rounds // 2):
        with suppress(Refusal, ConfigError):
            read(theirs, damaged(mapping).decode(errors="replace"))
    assert 0 < taken < len(samples)


@pytest.mark.parametrize(
    ("cell", "position"),
    [
        ("POINT (-121.9 36.6)", (36.6, -121.9)),
        ("point(10.7 59.9)", (59.9, 10.7)),
        ("(36.6, -121.9)", (36.6, -121.9)),
        ("36.6,-121.9", (36.6, -121.9)),
        ("36.6 -121.9 12", (36.6, -121.9)),
        ("POINT (0 0)", None),
    ],
)
def test_a_position_in_one_cell(cell, position):
    reading = read(f'id,position,service,available\nA,"{cell}",burnUnit,1\n')
    assert [each.position for each in reading.facilities] == [position], reading.errors


@pytest.mark.parametrize("cell", ["POINT (36.6 -121.9)", "36,6 -121,9", "by the river"])
def test_a_position_that_cannot_be_read_is_named(cell):
    (error,) = read(f'id,position,service,available\nA,"{cell}",burnUnit,1\n').errors
    assert "position" in error.message and "latitude" in error.message
