"""The model as US SAFR, judged by fhir.resources."""

import re
from datetime import datetime
from pathlib import Path

import pytest
from hypothesis import given, settings

from broker import model
from broker.formats import inputs
from broker.formats.fhir.measures import codes, writer
from broker.formats.have import v2
from tests.support import strategies
from tests.support.harness import run
from tests.support.measure_samples import beds, encoded, figures, safr
from tests.support.saner_samples import ICU, hospital, only, resources, valid, ward

FREE, TAKEN = "112574-9", "112575-6"


def written(facility):
    return writer.collection([facility], drill=False)


@pytest.mark.parametrize(
    ("services", "expected"),
    [
        ([ward(ICU, 2, 5)], {FREE: 2, TAKEN: 3}),
        ([ward(ICU, -2, 10)], {FREE: 0, TAKEN: 12}),
        ([ward(ICU, 4, 10, ok=False)], {FREE: 0, TAKEN: 6}),
        ([ward(ICU, 2, 5), ward(ICU, 1)], {FREE: 3}),
        ([ward(ICU, 2), ward("burnUnit", None, 9, ok=False), ward("dialysis", 1)], {FREE: 2}),
    ],
)
def test_a_report_has_the_known_counts_and_offers_only_free_beds(services, expected):
    assert figures(resources(valid(written(hospital(*services))))[-1]) == expected


def test_every_mapped_count_survives_a_round_trip():
    # They fall, so that each is within the totals that are listed before it.
    numbers = {meaning.name: 500 - n for n, meaning in enumerate(codes.MEANINGS) if meaning.loinc}
    original = only(encoded(safr(at="2026-01-01T12:00:00Z", **numbers)))
    assert len(figures(resources(valid(written(original)))[-1])) == len(numbers)
    assert only(written(original)) == original


def test_a_report_is_dated_by_its_oldest_count_and_a_broker_gets_each_time():
    early = datetime.fromisoformat("2026-01-01T09:00:00+00:00")
    original = hospital(
        ward(ICU, 1), model.Service(code="burnUnit", beds=model.Beds(2, as_of=early))
    )
    assert resources(valid(written(original)))[-1]["date"] == early.isoformat()
    copy = only(written(original))
    assert copy.last_update == original.last_update
    assert [each.beds for each in copy.services] == [each.beds for each in original.services]


@settings(max_examples=25)
@given(strategies.reports)
def test_any_report_is_valid_fhir(original):
    facilities = inputs.read(v2.write(original)).facilities
    assert valid(writer.collection(facilities, drill=True))["type"] == "collection"


async def test_the_manuals_file_is_valid_and_converts():
    page = (Path(__file__).parents[4] / "docs" / "how-to/feeds.md").read_text()
    sample = re.search(r"```json\n(.*?)```", page, re.DOTALL)[1].encode()
    valid(sample)
    assert (await run("validate", "-", stdin=sample))[0] == 0
    status, out, err = await run("convert", "-", "--to", "safr", stdin=sample)
    assert (status, err) == (0, "")
    assert beds(only(out.encode())) == {ICU: (3, 20)}
