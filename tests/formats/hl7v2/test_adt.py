"""What each ADT event does to a bed, in whatever order it comes, and what is kept of it."""

import json
import random
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest

from broker.cli.conversion import add_counts
from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.table.bed_list import read_bed_list
from broker.kit.validation import validate
from broker.rules import beds
from tests.formats.test_fuzz import damaged
from tests.support.beds import BED_LIST, PID, SECRETS, A, B, adt, dtm, location

LISTED = read_bed_list(BED_LIST.encode())
OPTIONS = Options(beds=LISTED)


def replayed(*messages):
    states, now = {}, datetime.now(UTC)
    for each in inputs.read(b"".join(messages), OPTIONS).bed_messages:
        for event in each.events:
            key, effect = beds.key_of(event.location), beds.effect_of(event, {}) or "unknown"
            states[key] = beds.after(states.get(key), effect, each, now) or states[key]
    return [beds.status_of(states.get(beds.key_of(bed)), None, now) for bed in (A, B)]


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("A01 A04 A13", ["occupied", "free"]),
        ("A02 A06 A07", ["occupied", "housekeeping"]),
        ("A03 A11", ["housekeeping", "free"]),
        ("A12", ["occupied", "unknown"]),
        ("A17", ["occupied", "occupied"]),
        ("A08 A10 A22", ["unknown", "free"]),
        ("A05 A15 A21 A34", ["free", "free"]),
    ],
)
def test_each_event(events, expected):
    for event in events.split():
        free = [adt("A20", bed, "U", at=dtm(-9)) for bed in (A, B)]
        assert replayed(*free, adt(event, f"{A.lower()}^HOSP^^B", B)) == expected


def test_a_transfer_to_the_same_bed_vacates_nothing():
    assert replayed(adt("A02", A, "icu^1^a^HOSP"))[0] == "occupied"


def test_order_and_repeats_make_no_difference():
    story = [
        *(adt("A20", A, "U", at=dtm(-50)), adt("A01", A, at=dtm(-40))),
        *(adt("A02", B, A, at=dtm(-30)), adt("A20", A, "U", at=dtm(-20))),
    ]
    chance = random.Random(1)
    for _ in range(30):
        assert replayed(*chance.sample(story * 2, 8)) == ["free", "occupied"]
    free, taken = adt("A20", A, "U", at=(at := dtm())), adt("A01", A, at=at)
    assert replayed(free, taken, free)[0] == "occupied"


def test_an_event_from_the_future_shuts_out_no_other_and_a_fast_clock_keeps_its_order():
    assert replayed(adt("A20", A, "U", at=dtm(10**8)), adt("A01", A, at=dtm(2)))[0] == "occupied"
    for ahead in (120, 8 * 3600):
        free, taken = adt("A20", A, "U", at=dtm(ahead)), adt("A01", A, at=dtm(ahead + 5))
        assert replayed(free, taken, free)[0] == "occupied"


def test_the_time_is_evn_6_then_evn_2_then_msh_7():
    def time(evn):
        sent = f"MSH|^~\\&|ADT||||202601011200-0800||ADT|1|P|2.3\r{evn}\rPV1|1|I|{A}\r"
        return inputs.read(sent.encode(), OPTIONS).bed_messages[0].time

    noon = datetime(2026, 1, 1, 20, tzinfo=UTC)
    assert time("EVN|A01|202601011100||||202601011000") == noon - timedelta(hours=2)
    assert time("EVN|A01|202601011100||||20260101") == noon - timedelta(hours=1)
    assert time("EVN|A01") == noon


def test_a_discharge_with_no_evn_6_occurred_at_pv1_45():
    def times(event, **more):
        sent = adt(event, A, at="202601011200+0000", discharged="202601011000", **more)
        return [time.hour for time in inputs.read(sent, OPTIONS).bed_messages[0].times]

    assert times("A03") == [10, 12]
    assert times("A03", occurred="202601011100") == [11, 12]
    assert times("A13") == [12, 12]


def test_the_record_has_the_pending_bed_and_the_time_of_discharge():
    for sent, visit in (
        (adt("A15", A, pending=B), f"PV1{'|' * 42}{B}|||"),
        (adt("A03", A, discharged="202601011000"), f"PV1|||{A}{'|' * 42}202601011000"),
    ):
        kept = inputs.storable(sent, has_beds=True)
        assert kept.decode().split("\r")[2] == visit
        assert inputs.storable(kept) == kept


def test_a_field_that_ends_in_msh_begins_no_message_in_the_record():
    sent = adt("A03", A, pending="MSH", discharged="|Zyxwvu")
    assert b"Zyxwvu" not in inputs.storable(sent, has_beds=True)


def test_a_message_with_no_time_leaves_no_bed_free():
    assert replayed(adt("A20", A, "U"), adt("A01", A, at="soon"))[0] == "unknown"
    assert validate(adt("A01", A, at="soon")).errors == 1
    assert validate(adt("A01", A)).findings == []


def test_the_record_holds_the_header_event_and_locations_and_is_scrubbed_no_further():
    sent = adt("A02", f"{A}^H^^^^^9 Xanadu Crescent", B, at="202601011200")
    kept = inputs.storable(sent, has_beds=True)
    assert kept.decode().split("\r")[1:] == ["EVN|A02|202601011200||||", f"PV1|||{A}|||{B}", ""]
    batch = inputs.storable(b"BHS|^~\\&\r" + sent + adt("A20", A, "U") + b"BTS|2\r", has_beds=True)
    assert kept in batch
    assert (inputs.storable(kept), inputs.storable(batch)) == (kept, batch)
    assert A.encode() not in inputs.storable(sent)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("location,facility\nA,H\n", "no column 'service'"),
        ("location,facility,service\n", "lists no bed"),
        ("location,facility,service\nA,,x\n", "row 2: the facility is empty"),
        (f"location,facility,service\n{'A' * 201},H,x\n", "over 200 characters"),
    ],
)
def test_a_bad_list_is_refused_with_its_cause(text, cause):
    with pytest.raises(Refusal, match=cause):
        read_bed_list(text.encode())


def test_a_list_as_people_save_it():
    text = "Our beds\r\n\r\n" + BED_LIST.replace(",", " ; ").replace("burnUnit", "Burn Unit.")
    assert read_bed_list(text.encode("utf-16")).by_key == LISTED.by_key


def test_a_location_matches_in_any_unicode_form():
    assert beds.key_of("Re\u0301a^\uff11") == beds.key_of("R\u00c9A ^1^")


def test_damaged_input_raises_only_our_errors_and_repeats_nothing_of_a_patient(request):
    chance = random.Random(request.config.getoption("--seed"))
    at = "20260101120000-0800"
    samples = [adt(event, A, B, at=at) for event in ("A01", "A02", "A17", "A20")]
    samples += [adt("A08", A, at=at, pending="Zyxwvu"), adt("A03", A, at=at, discharged="Zyxwvu")]
    samples += [adt("A01", "Zyxwvu^Qponml", at=at), adt("A02", A, PID, at=at)]
    samples += [json.dumps(location(A, "U", name="Zyxwvu")).encode()]
    for _ in range(request.config.getoption("--fuzz-rounds")):
        data = damaged(sample := chance.choice(samples), chance)
        kept = inputs.storable(data, has_beds=True)
        if b"\rEVN|" in kept:
            assert inputs.storable(kept) == kept, data
        try:
            reading = inputs.read(data, OPTIONS)
            add_counts(reading, LISTED)
            said = str([reading.errors, reading.warnings])
        except Refusal as refusal:
            said = str(refusal)
            assert all(m.is_refused for m in inputs.refused_beds(data, OPTIONS, is_drill=False))
        # The header is kept as it is, and a name in a location is known only by its PID.
        has_header = data.startswith(sample.partition(b"\r")[0])
        if has_header and (data == sample or f"\r{PID}\r".encode() in data):
            shown = said + kept.decode("latin-1")
            assert not any(secret in shown for secret in SECRETS), data
        with suppress(Refusal):
            read_bed_list(damaged(BED_LIST.encode(), chance))
