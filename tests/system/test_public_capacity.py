"""Real national and state data, from the published files to a subscriber."""

import csv
import re
import runpy
import sys

import hl7
import pytest

from tests.support.harness import run
from tests.support.samples import ROOT, oru, public, qsb


async def received(broker, file):
    """Every RDT that a subscriber is sent for the file, and the number of parts."""
    status, xml, errors = await run(file, program=(sys.executable, ROOT / "scripts/capacity.py"))
    assert (status, errors) == (0, "")
    ems = await broker.connect()
    ems.send(oru(xml.encode()))
    assert (await ems.receive(patience=150))["MSA-1"] == "AA"  # A nation is slow on a busy host.
    parts = [await ems.ask(qsb())]
    while parts[-1]["QAK-6"] != "0":
        parts.append(await ems.receive())
    assert all(len(part.raw) <= 2**20 for part in parts)
    return [row + [""] * 20 for part in parts for row in part.segments("RDT")], len(parts)


def table(file):
    with file.open(encoding="utf-8-sig", newline="") as lines:
        return list(csv.DictReader(lines))


async def test_a_subscriber_receives_every_hifld_hospital_in_parts(broker):
    file = public("capacity/hifld-hospitals.csv")
    rows, parts = await received(broker, file)
    unescape = hl7.parse("MSH|^~\\&|").unescape
    names = [(row[2], unescape(row[4])) for row in rows if row[1] == "Facility"]
    beds = [(row[16], row[17]) for row in rows if row[1] == "Service"]
    hospitals = sorted(table(file), key=lambda hospital: hospital["ID"])
    assert (len(names), parts > 1) == (7581, True)
    # Some names hold a control character, which XML cannot.
    assert names == [
        (h["ID"], re.sub("[\0-\x08\x0e-\x1f]", "\ufffd", h["NAME"].strip())) for h in hospitals
    ]
    assert beds == [("", "" if h["BEDS"] == "-999" else h["BEDS"]) for h in hospitals]


@pytest.mark.parametrize("day", ["17", "18", "22"])
async def test_floridas_icu_counts_arrive_unchanged(broker, day):
    file = public(f"capacity/ICU_BedsHospital1_crosstab_2020-07-{day}.csv")
    rows, _ = await received(broker, file)
    totals, *hospitals = table(file)
    hospitals.sort(key=lambda hospital: hospital["FileNumber"])
    for age in ("Adult", "Pediatric"):
        code, free = f"intensiveCare.{age.lower()}", f"Available {age} ICU"
        beds = [(row[16], row[17]) for row in rows if row[1] == "Service" and row[5] == code]
        assert beds == [(h[free], h[f"Total {age}ICU Capacity"]) for h in hospitals]
        assert sum(int(count) for count, _ in beds) == int(totals[free].replace(",", ""))


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_a_file_saved_from_a_spreadsheet_gives_its_hospitals_and_not_its_totals(
    tmp_path, delimiter
):
    counts = [
        f"{w} {age}{kind}"
        for age in ("Adult", "Pediatric")
        for w, kind in (("Available", " ICU"), ("Total", "ICU Capacity"))
    ]
    file = tmp_path / "icu_2020-07-18.csv"
    with file.open("w", encoding="utf-16", newline="") as saved:
        csv.writer(saved, delimiter=delimiter).writerows(
            [
                ["County", "FileNumber", "ProviderName", *counts],
                ["Midland", "7", "General", "1,146", "2000", "", "0"],
                ["Total", "", "", "1,146", "2000", "", "0"],
            ]
        )
    (hospital,) = runpy.run_path(ROOT / "scripts/capacity.py")["convert"](file).facilities
    assert [(s.beds.available, s.beds.baseline) for s in hospital.services] == [
        (1146, 2000),
        (None, 0),
    ]


async def test_a_hidden_count_is_left_out_with_a_warning(tmp_path):
    file = tmp_path / "beds_2020-07-18.csv"
    file.write_text(
        "County,FileNumber,ProviderName,Available Adult ICU,Total AdultICU Capacity,"
        "Available Pediatric ICU,Total PediatricICU Capacity\n"
        'Lee,1,Mercy,"-999,999",20,-2,6\n'
    )
    status, xml, errors = await run(file, program=(sys.executable, ROOT / "scripts/capacity.py"))
    assert (status, re.findall("<availableCount>(.*)<", xml)) == (0, ["-2"])
    assert "facility FL-1: the available count of 'intensiveCare.adult' is '-999,999'" in errors
