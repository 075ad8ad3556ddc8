"""Turns public bed-count files into a HAVE 2.0 report on standard output.

    python scripts/capacity.py hifld-hospitals.csv > nation.xml
    python scripts/capacity.py ICU_BedsHospital1_crosstab_2020-07-18.csv > florida.xml

It reads them by the mappings in profiles/mappings/, and adds what a whole report needs. Florida's
files give their date only in their name.
"""

import re
import sys
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from msgspec.structs import replace

from broker import model
from broker.errors import ApplicationError, Refusal
from broker.formats import inputs
from broker.formats.common import values
from broker.formats.common.context import Options
from broker.formats.have import v2
from broker.formats.table.grid import MissingColumn

MAPPINGS = Path(__file__).parents[1] / "profiles" / "mappings"
_SOURCES = {
    "hifld": model.OrganizationName("Homeland Infrastructure Foundation-Level Data", "HIFLD"),
    "florida": model.OrganizationName("Florida Agency for Health Care Administration", "AHCA"),
}


def convert(file: Path) -> model.Report:
    data, problems = file.read_bytes(), []
    for source, who in _SOURCES.items():
        try:
            reading = inputs.read(data, Options(mapping=(MAPPINGS / f"{source}.toml").read_bytes()))
        except MissingColumn as problem:
            problems.append(f"as {who.id}'s, {problem}")
            continue
        if reading.errors:
            raise ApplicationError(str(reading.errors[0]))
        for warning in reading.warnings:
            if warning.facility:
                warning = replace(warning, line=None)
            print(f"warning: {warning}", file=sys.stderr)
        facilities = tuple(_whole(facility, file) for facility in reading.facilities)
        return model.Report("en", model.Organization((who,)), facilities=facilities)
    raise ApplicationError(f"it is not a HIFLD or Florida file: {'; and '.join(problems)}")


def _whole(facility: model.Facility, file: Path) -> model.Facility:
    name = (facility.name or model.Text()).text
    names = (model.OrganizationName(name, facility.id.removeprefix("FL-")),)
    organization = replace(facility.organization or model.Organization(), names=names)
    as_of = facility.last_update or _day_in_name(file)
    return replace(facility, organization=organization, last_update=as_of)


def _day_in_name(file: Path) -> datetime:
    """The start of that day: the count is no older."""
    try:
        day = datetime.fromisoformat(re.findall(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", file.name)[0])
    except (IndexError, ValueError):
        expected = "the date in the file's name, as in ..._2020-07-18.csv"
        raise ApplicationError(f"expected {expected}") from None
    return values.in_zone(day, ZoneInfo("America/New_York"))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    try:
        sys.stdout.buffer.write(v2.write(convert(Path(sys.argv[1]))))
    except (OSError, Refusal) as error:
        sys.exit(f"error: {sys.argv[1]}: {error}")
