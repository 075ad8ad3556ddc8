"""A workbook is read as a person sees it, in each of the three formats."""

import io
import zipfile
from datetime import UTC, datetime
from functools import cache

import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table

from broker.errors import Refusal
from broker.formats.common.context import Context
from broker.formats.table.bed_list import read_bed_list
from broker.formats.table.registry import read_registry_table
from broker.model import Beds
from tests.support.tables import FAULTS, as_csv, as_xlsx, free, openpyxl_book, read, saved

COLUMNS = ["id", "updated", "service", "available", "baseline", "occupied", "service_status"]
AT = datetime(2026, 3, 11, 8, 40, tzinfo=UTC)
SITES = 'id = "Site"\n[beds.burnUnit]\navailable = "Free"\n'


def looks():
    """A facility for each way in which a cell can look different from what it stores.

    data/workbooks/looks.* are this workbook, saved by LibreOffice 7.4.
    """
    out = io.BytesIO()
    book = xlsxwriter.Workbook(out, {"default_date_format": "d/m/yy h:mm", "remove_timezone": True})
    sheet, rows = book.add_worksheet("Beds"), iter(range(1, 99))
    sheet.write_row(0, 0, COLUMNS)
    raised, struck = (book.add_format({name: 1}) for name in ("font_script", "font_strikeout"))

    def add(id, *counts, service="burnUnit"):
        sheet.write_row(row := next(rows), 0, [id, AT, service, *counts])
        return row

    def formatted(row, column, number, code):
        sheet.write(row, column, number, book.add_format({"num_format": code}))

    sheet.write_formula(add("formula", None, 20), 5, "=8+9", None, 17)
    sheet.write_formula(add("error", None, 20, 5), 3, "=1/0", None, "#DIV/0!")
    sheet.write_formula(add("timeless", 4), 1, "=1/0", None, "#DIV/0!")
    formatted(add("percent", None, 20), 5, 1, "0%")
    formatted(add("invisible"), 3, 8, ";;;")
    formatted(add("dash"), 3, 0, '0;-0;"-"')
    formatted(add("unit"), 3, 6, '0" beds"')
    formatted(add("worded", 2), 6, 1, '[=1]"closed";[=0]"open";General')
    sheet.write_rich_string(add("footnote"), 3, "3", raised, "1")
    sheet.write_rich_string(add("corrected"), 3, struck, "1", "2")
    sheet.write(add("struck"), 3, 8, struck)
    sheet.set_row(add("hidden", 8), options={"hidden": True})
    for id, column, cell in (("closed", 6, "closed"), ("shared", 3, 5), ("pooled", 4, 20)):
        counts = (None, None, 8) if id == "pooled" else ()
        top, bottom = add(id, *counts), add(id, *counts, service="dialysis")
        sheet.merge_range(top, column, bottom, column, cell)

    filtered = book.add_worksheet("Filtered")
    for number, row in enumerate([["Site", "Free"], ["A", 1], ["B", 2], [], ["C", 3]]):
        filtered.write_row(number, 0, row)
    filtered.autofilter("A1:B3")
    filtered.filter_column_list("A", ["A"])
    for number in (2, 4):
        filtered.set_row(number, options={"hidden": True})

    columns = book.add_worksheet("Columns")
    for number, row in enumerate([["Site", "Free", "Old"], ["A", 1, 9], ["B", 2]]):
        columns.write_row(number, 0, row)
    for letters in ("A:A", "C:C"):
        columns.set_column(letters, options={"hidden": True})
    book.close()
    return out.getvalue()


@pytest.fixture(params=["xlsxwriter", "xlsx", "xls", "ods"])
def book(request):
    if request.param == "xlsxwriter":
        return _looks()
    return (FAULTS.parent / "workbooks" / f"looks.{request.param}").read_bytes()


_looks = cache(looks)


def test_cells_are_read_as_they_look(book):
    reading = read(book)
    counts = {"formula": 3, "error": None, "invisible": None, "dash": 0, "unit": 6, "worded": 2}
    counts |= {"footnote": 3, "corrected": 2, "struck": None}
    counts |= {"closed": None, "shared": 5, "pooled": None}
    expected = {(id, "burnUnit"): count for id, count in counts.items()}
    expected |= {(id, "dialysis"): None for id in ("closed", "shared", "pooled")}
    assert free(reading) == expected
    closed = [f.id for f in reading.facilities for s in f.services if s.status.is_ok is False]
    assert closed == ["worded", "closed", "closed"]
    assert {facility.last_update for facility in reading.facilities} == {AT}
    timeless, percent = reading.errors
    assert (timeless.facility, percent.facility) == ("timeless", "percent")
    assert "'updated' shows an error" in timeless.message
    assert "'occupied' is '100%'" in percent.message
    assert "row 13 is hidden, and is skipped" in [warning.message for warning in reading.warnings]


def test_a_row_that_a_filter_hides_is_read(book):
    reading = read(book, 'sheet = "Filtered"\n' + SITES)
    assert free(reading) == {("A", "burnUnit"): 1, ("B", "burnUnit"): 2}
    assert [warning.message for warning in reading.warnings] == ["row 5 is hidden, and is skipped"]


def test_a_hidden_column_may_hold_an_id_but_no_count(book):
    reading = read(book, f'sheet = "Columns"\n{SITES}[beds.dialysis]\navailable = "Old"')
    assert free(reading) == {("B", "burnUnit"): 2, ("B", "dialysis"): None}
    assert "row 2, column 'Old' is hidden" in reading.errors[0].message


def fault(name, mapping=""):
    return read((FAULTS / f"{name}.xlsx").read_bytes(), mapping)


def test_workbooks_that_once_gave_beds_which_nobody_saw():
    for name, cause in (("uncalculated_formula", "save it"), ("percent_cell", "'100%'")):
        reading = fault(name)
        assert (reading.facilities, cause in reading.errors[0].message) == ([], True)
    assert list(free(fault("superscript_footnote")).values()) == [3]
    (merged,) = fault("merged_closure").facilities
    assert [service.status.is_ok for service in merged.services] == [False, False]
    (hidden,) = fault("hidden_row", (FAULTS / "hidden_row.toml").read_text()).facilities
    assert [service.beds for service in hidden.services] == [Beds(0)]


def by_xlsxwriter(rows):
    out = io.BytesIO()
    with xlsxwriter.Workbook(out) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
    return out.getvalue()


def by_xlwt(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Beds")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(number, column, xlwt.Formula(cell[1:]) if cell[0] == "=" else cell)
    return saved(book)


def by_odfpy(rows):
    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Beds")
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for cell in row:
            text = {"valuetype": "string", "stringvalue": cell}
            line.addElement(table.TableCell(**({"formula": cell} if cell[0] == "=" else text)))
    document.spreadsheet.addElement(sheet)
    return saved(document)


@pytest.mark.parametrize("write", [as_xlsx, by_xlsxwriter, by_xlwt, by_odfpy])
def test_a_formula_that_was_never_worked_out_refuses_only_where_it_is_needed(write):
    rows = [["Site", "Free", "Note"], ["A", "=1+1", "x"], ["B", "2", "=1+1"], ["Total", "=2+2"]]
    reading = read(write(rows), SITES)
    assert free(reading) == {("B", "burnUnit"): 2}
    (error,) = reading.errors
    assert "row 2, column 'Free' is a formula that was never worked out" in error.message


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_a_formula_may_really_come_to_zero_or_to_nothing(kind):
    """LibreOffice 7.4 worked out =2-2 for A, and =IF(1,"",2) for B."""
    reading = read((FAULTS.parent / "workbooks" / f"calculated.{kind}").read_bytes(), SITES)
    assert free(reading) == {("A", "burnUnit"): 0, ("B", "burnUnit"): None}


def test_an_uncalculated_id_or_title_refuses_the_file():
    with pytest.raises(Refusal, match="row 2, column 'Site' is a formula"):
        read(as_xlsx([["Site", "Free"], ["=Z1", 1], ["B", 1]]), SITES)
    with pytest.raises(Refusal, match="gives updated is a formula"):
        read(as_xlsx([["=NOW()"], ["Site", "Free"], ["B", 1]]), 'updated.cell = "A1"\n' + SITES)


def test_each_cell_of_an_uncalculated_array_is_refused():
    out = io.BytesIO()
    with xlsxwriter.Workbook(out) as book:
        sheet = book.add_worksheet()
        sheet.write_column("A1", ["Site", "A", "B"])
        sheet.write("B1", "Free")
        sheet.write_array_formula("B2:B3", "{=C2:C3}")
    assert [error.facility for error in read(out.getvalue(), SITES).errors] == ["A", "B"]


def test_a_closure_merged_across_wards_closes_each():
    book = openpyxl_book([["Site", "Burns", "Kidneys"], ["A", "closed"]])
    book.active.merge_cells("B2:C2")
    mapping = 'id = "Site"\nbeds.burnUnit.status = "Burns"\nbeds.dialysis.status = "Kidneys"'
    (facility,) = read(saved(book), mapping).facilities
    assert [service.status.is_ok for service in facility.services] == [False, False]


def test_a_percentage_cell_gives_the_occupancy():
    book = openpyxl_book([["id", "service", "baseline", "occupied_percent"], ["A", "x", 100, 0.07]])
    book.active["D2"].number_format = "0%"
    assert free(read(saved(book))) == {("A", "x"): 93}


@pytest.mark.parametrize("error", ["#REF!", "#SPILL!", "#BEZUG!", "#N/A", "#####", "Err:502"])
def test_an_error_in_csv_gives_no_count_and_no_time(error):
    rows = [COLUMNS[:6], ["A", "", "x", error, 9, 1], ["B", error, "x", 1, "", ""]]
    reading = read(as_csv([*rows, ["C²", "", "x¹", "3¹", "", ""]]))
    assert free(reading) == {("A", "x"): None, ("C", "x"): 3}
    assert [finding.facility for finding in reading.errors] == ["B"]


def test_an_error_neither_skips_a_row_nor_lets_it_in():
    for rule in ("skip", "only"):
        reading = read("Site,Free,Kind\nA,1,#REF!\n", f'{rule}.Kind = ["x"]\n{SITES}')
        assert "'Kind' shows an error" in reading.errors[0].message


def test_bed_lists_and_registry_lists_follow_the_same_rules():
    header = ["location", "facility", "service"]
    book = openpyxl_book([header, ["W^1", "A", "burnUnit"], ["W^2"], ["W^3", "A", "dialysis"]])
    for cells in ("B2:B3", "C2:C3"):
        book.active.merge_cells(cells)
    book.active.row_dimensions[4].hidden = True
    same = as_csv([header, ["W^1", "A", "burnUnit"], ["W^2", "A", "burnUnit"]])
    assert read_bed_list(saved(book)).by_key == read_bed_list(same).by_key
    for cell, cause in (("=Z1", "never worked out"), ("#REF!", "shows an error")):
        with pytest.raises(Refusal, match=cause):
            read_bed_list(as_xlsx([header, ["W^1", cell, "burnUnit"]]))
    context, rows = Context(), [["id", "name"], ["A", "=Z1"], ["B", "Mercy"]]
    assert read_registry_table(by_xlsxwriter(rows), None, context, float) == [
        {"id": "B", "name": "Mercy"}
    ]
    assert "never worked out" in context.reading.errors[0].message


def test_a_workbook_cannot_bring_in_another_file(tmp_path):
    (tmp_path / "other").write_text("7")
    doctype = f'<!DOCTYPE x [<!ENTITY e SYSTEM "{(tmp_path / "other").as_uri()}">]>'.encode()
    out = io.BytesIO()
    source = zipfile.ZipFile(io.BytesIO(as_xlsx([["Site", "Free"], ["A", 5]])))
    with source, zipfile.ZipFile(out, "w") as changed:
        for name in source.namelist():
            part = source.read(name)
            if name.endswith("sheet1.xml"):
                part = doctype + part.replace(b"<v>5</v>", b"<v>&e;</v>")
            changed.writestr(name, part)
    assert free(read(out.getvalue(), SITES)) == {("A", "burnUnit"): None}
