"""The mappings that we ship, on the files that they were written for."""

import pytest

from tests.support.samples import ROOT, public
from tests.support.tables import free, read


def mapped(name, file):
    return read(public(file).read_bytes(), (ROOT / f"profiles/mappings/{name}.toml").read_text())


def test_quebec():
    reading = mapped("quebec", "tables/quebec-emergency-rooms.csv")
    counts = [count for count in free(reading).values() if count is not None]
    assert (len(reading.facilities), reading.errors, len(reading.warnings)) == (115, [], 16)
    assert (sum(n < 0 for n in counts), sum(n for n in counts if n > 0)) == (49, 191)
    matane = next(each for each in reading.facilities if each.id == "51218980")
    assert matane.name.text == "HÔPITAL DE MATANE"
    assert matane.last_update.isoformat() == "2025-12-30T20:45:00-05:00"


def test_bengaluru():
    reading = mapped("bengaluru", "tables/bengaluru-beds.csv")
    assert len(reading.facilities) == 322
    assert ["disagree" in error.message for error in reading.errors] == [True, True]
    akash = next(each for each in reading.facilities if each.name.text == "Akash Hospital")
    beds = [(service.beds.available, service.beds.baseline) for service in akash.services]
    assert beds == [(14, 450), (129, 150), (4, 5), (8, 20)]


def test_nhsn():
    reading = mapped("nhsn-2020", "tables/nhsn-2020-import.csv")
    assert (reading.errors, str(reading.facilities[3].last_update.date())) == ([], "2020-06-01")
    assert list(free(reading).values()) == [None, 5, 3]


def test_florida():
    reading = mapped("florida", "capacity/ICU_BedsHospital1_crosstab_2020-07-18.csv")
    adult = [count for (_, code), count in free(reading).items() if code == "intensiveCare.adult"]
    assert (sum(adult), reading.errors, reading.facilities[0].id) == (1146, [], "FL-100113")


def test_hifld():
    reading = mapped("hifld", "capacity/hifld-hospitals.csv")
    assert (len(reading.facilities), reading.errors) == (7581, [])
    assert set(free(reading).values()) == {None}
    assert reading.facilities[0].position == pytest.approx((32.9758, -80.0700), abs=1e-4)
