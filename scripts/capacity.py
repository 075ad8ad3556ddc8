"""Turns public bed-count files into a HAVE 2.0 report on standard output.

    python scripts/capacity.py hifld-hospitals.csv > nation.xml
    python scripts/capacity.py ICU_BedsHospital1_crosstab_2020-07-18.csv > florida.xml

HIFLD gives each hospital's total beds and never its free ones, so those stay unknown. Florida's
AHCA files give free and total ICU beds, and their date only in their name.
"""

import csv
import io
import re
import sys
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from broker import model
from broker.errors import ApplicationError, Refusal
from broker.formats import plausible, values
from broker.formats.have import v2
from broker.formats.have.document import without_mark
from broker.model import Text

Row = dict[str, str]
_UNKNOWN = ("", "-999", "NOT AVAILABLE")


def _count(text: str) -> int | None:
    if text in _UNKNOWN:
        return None
    thousands = re.fullmatch(r"-?[0-9]{1,3}(,[0-9]{3})+", text)
    return values.count(text.replace(",", "") if thousands else text)


def _organization(name: str, id: str, *addresses: model.Address) -> model.Organization:
    return model.Organization((model.OrganizationName(name, id),), addresses)


def _hifld(row: Row, _: Path) -> model.Facility:
    known = {key: "" if value in _UNKNOWN else value for key, value in row.items()}
    address = model.Address(
        lines=(known["ADDRESS"],) if known["ADDRESS"] else (),
        city=known["CITY"],
        county=known["COUNTY"],
        state=known["STATE"],
        postcode=known["ZIP"],
        country=known["COUNTRY"],
    )
    point = model.Point((values.number(row["LATITUDE"]), values.number(row["LONGITUDE"])))
    beds = model.Beds(baseline=_count(row["BEDS"]))
    return model.Facility(
        id=row["ID"],
        name=Text(row["NAME"]),
        kind="longTermCare" if row["TYPE"] == "LONG TERM CARE" else "Hospital",
        last_update=values.moment(row["SOURCEDATE"]),
        organization=_organization(row["NAME"], row["ID"], address),
        location=model.Location(model.WGS84, point),
        status=model.Status({"OPEN": True, "CLOSED": False}.get(row["STATUS"].upper())),
        services=(model.Service(Text("All beds"), "allBeds", beds=beds),),
    )


def _florida(row: Row, file: Path) -> model.Facility | None:
    if {"all", "total"} & {row["COUNTY"].lower(), row["FILENUMBER"].lower()}:
        return None
    if not row["FILENUMBER"]:
        raise ValueError("a FileNumber")
    if not (day := re.search(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", file.name)):
        raise ValueError("the date in the file's name, as in ..._2020-07-18.csv")
    services = []
    for age in ("Adult", "Pediatric"):
        free, total = (row[c.upper()] for c in (f"Available {age} ICU", f"Total {age}ICU Capacity"))
        beds = model.Beds(_count(free), _count(total))
        services.append(
            model.Service(Text(f"{age} ICU"), f"intensiveCare.{age.lower()}", beds=beds)
        )
    address = model.Address(county=row["COUNTY"], state="FL", country="USA")
    return model.Facility(
        id=f"FL-{row['FILENUMBER']}",
        name=Text(row["PROVIDERNAME"]),
        kind="Hospital",
        # The start of that day: the count is no older.
        last_update=values.in_zone(datetime.fromisoformat(day[0]), ZoneInfo("America/New_York")),
        organization=_organization(row["PROVIDERNAME"], row["FILENUMBER"], address),
        services=tuple(services),
    )


# By a column that only that source has.
_SOURCES: dict[str, tuple[model.Organization, Callable[[Row, Path], model.Facility | None]]] = {
    "SOURCEDATE": (_organization("Homeland Infrastructure Foundation-Level Data", "HIFLD"), _hifld),
    "FILENUMBER": (
        _organization("Florida Agency for Health Care Administration", "AHCA"),
        _florida,
    ),
}


def convert(file: Path) -> model.Report:
    text = without_mark(file.read_bytes()).decode()
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    columns = [name.strip().upper() for name in next(lines, [])]
    if not (marker := next((name for name in _SOURCES if name in columns), None)):
        raise ApplicationError("line 1 is not the header of a HIFLD or Florida file")
    who, read = _SOURCES[marker]
    facilities = []
    for cells in lines:
        if not any(cell.strip(" \x1a") for cell in cells):
            continue
        try:
            if len(cells) != len(columns):
                raise ValueError(f"{len(columns)} cells")
            facilities.append(read(dict(zip(columns, map(str.strip, cells), strict=True)), file))
        except ValueError as expected:
            raise ApplicationError(f"line {lines.line_num}: expected {expected}") from None
        except KeyError as column:
            raise ApplicationError(f"there is no column {column}") from None
    if not any(facilities):
        raise ApplicationError("there is no hospital in it")
    return model.Report("en", who, facilities=tuple(map(_checked, filter(None, facilities))))


def _checked(facility: model.Facility) -> model.Facility:
    def warn(message: str) -> None:
        print(f"warning: facility {facility.id}: {message}", file=sys.stderr)

    return plausible.checked(facility, warn)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        sys.stdout.buffer.write(v2.write(convert(Path(sys.argv[1]))))
    except UnicodeError:
        sys.exit(f"error: {sys.argv[1]} is not UTF-8; save it as UTF-8")
    except (OSError, csv.Error, Refusal) as error:
        sys.exit(f"error: {sys.argv[1]}: {error}")
