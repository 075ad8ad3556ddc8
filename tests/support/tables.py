"""Tables as other programs write them."""

import csv
import io
from pathlib import Path

from broker.formats import inputs
from broker.formats.common.context import Options

FAULTS = Path(__file__).parents[1] / "data" / "faults"
HEADER = "id,name,updated,ed_status,service,available"
AT = "2026-03-11T08:40:00-07:00"


def read(data, mapping="", **options):
    if isinstance(data, str):
        data = data.encode()
    return inputs.read(data, Options(mapping=mapping.encode(), **options))


def free(reading):
    return {
        (facility.id, service.code): service.beds.available
        for facility in reading.facilities
        for service in facility.services
    }


def as_csv(rows, delimiter=",", encoding="utf-8"):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows(rows)
    return out.getvalue().encode(encoding)


def saved(workbook):
    out = io.BytesIO()
    workbook.save(out)
    return out.getvalue()


def openpyxl_book(rows):
    import openpyxl

    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    return workbook


def as_xlsx(rows):
    return saved(openpyxl_book(rows))


def as_xls(rows):
    import xlwt

    workbook, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="M/D/YY h:mm")
    sheet = workbook.add_sheet("Beds")
    for number, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(number, column, cell, *([dated] if hasattr(cell, "year") else []))
    return saved(workbook)


def as_ods(rows, repeat=1):
    from odf import opendocument, table, text

    document, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="Beds")
    for row in rows:
        line = table.TableRow(numberrowsrepeated=repeat)
        for cell in row or [""]:
            if hasattr(cell, "year"):
                made = table.TableCell(valuetype="date", datevalue=cell.isoformat())
            elif isinstance(cell, str):
                made = table.TableCell(valuetype="string", numbercolumnsrepeated=repeat)
                made.addElement(text.P(text=cell))
            else:
                made = table.TableCell(valuetype="float", value=cell)
            line.addElement(made)
        sheet.addElement(line)
    document.spreadsheet.addElement(sheet)
    return saved(document)
