import codecs
import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from broker.errors import Code, Refusal, TooLarge
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.model import Text, Translation
from tests.support.samples import FULL_REPORT, facility, report

TEXT = FULL_REPORT.decode()


def only(document, options=None):
    reading = inputs.read(document, options)
    assert reading.errors == []
    (found,) = reading.facilities
    return found


def test_the_full_report_reads_without_findings():
    reading = inputs.read(FULL_REPORT)
    assert (reading.errors, reading.warnings) == ([], [])
    (hospital,) = reading.facilities
    assert hospital.name == Text(
        "Community Hospital", (Translation("Hôpital communautaire", "fr"),)
    )
    assert [s.beds and s.beds.available for s in hospital.services] == [2, -1, None]
    assert hospital.position == (36.578871, -121.913183)
    assert hospital.last_update == datetime(2018, 3, 11, 16, 40, tzinfo=UTC)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + FULL_REPORT,
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode("latin-1"),
        TEXT.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        TEXT.replace("UTF-8", "ISO-8859-1").encode(),
        TEXT.replace("UTF-8", "UTF-16").encode(),
        b"\n\n  " + FULL_REPORT,
        FULL_REPORT.replace(b"\n", b"\r\n"),
        FULL_REPORT.replace(b"\n", b"\r"),
        FULL_REPORT + b"\x1a",
        FULL_REPORT.replace(b"isOK", b"ISOK").replace(b"burnUnit", b"BURNUNIT"),
        FULL_REPORT.replace(b"<remarks>", b"<comment>").replace(b"</remarks>", b"</comment>"),
        FULL_REPORT.replace(b">true<", b">\n  TRUE\n<"),
    ],
    ids=range(15),
)
def test_a_file_as_people_save_it_gives_the_clean_result(saved):
    assert inputs.read(saved).reports == inputs.read(FULL_REPORT).reports


def test_a_guessed_encoding_is_a_warning():
    (warning,) = inputs.read(TEXT.encode("latin-1")).warnings
    assert (warning.line, warning.message) == (21, "the bytes are not UTF-8; read as Windows-1252")


@pytest.mark.parametrize(
    ("text", "beds"), [("0", 0), ("-3", -3), ("+07", 7), ("2.0", 2), ("", None), (" \n", None)]
)
def test_a_count_is_read_and_an_empty_one_is_unknown(text, beds):
    service = only(report(facility(beds=text))).services[0]
    assert (service.beds and service.beds.available) == beds


@pytest.mark.parametrize(
    "text", ["two", "1,146", "1.000", "2.5", "1e2", "1_0", "٣", "9" * 21, "<a>1</a><b>2</b>"]
)
def test_an_unreadable_count_refuses_only_its_facility(text):
    reading = inputs.read(report(facility("A"), facility("B", text)))
    assert [f.id for f in reading.facilities] == ["A"]
    (error,) = reading.errors
    assert (error.facility, error.line) == ("B", 20)
    assert "<availableCount>" in error.message


@pytest.mark.parametrize(
    "text",
    [
        "2018-03-11T16:40:00Z",
        "2018-03-11T08:40:00.000-08:00",
        "2018-03-11 08:40-0800",
        "2018/3/11 16:40:00 UTC",
        "20180311084000-0800",
    ],
)
def test_spellings_of_one_instant(text):
    expected = datetime(2018, 3, 11, 16, 40, tzinfo=UTC)
    assert only(report(facility(updated=text))).last_update == expected


@pytest.mark.parametrize(
    "text", ["03/11/2018 08:40", "2018-03-11", "2018-02-30T00:00:00Z", "0001-01-01T00:00:00Z"]
)
def test_an_ambiguous_or_impossible_time_is_an_error(text):
    (error,) = inputs.read(report(facility(updated=text))).errors
    assert "expected a date and time" in error.message


def test_a_time_with_no_offset_is_read_in_the_configured_zone_with_a_warning():
    options = Options(timezone=ZoneInfo("America/Chicago"))
    reading = inputs.read(report(facility(updated="2018-07-01T12:00:00")), options)
    assert reading.facilities[0].last_update.utcoffset() == timedelta(hours=-5)
    assert "America/Chicago" in reading.warnings[0].message


@pytest.mark.parametrize("at", ["36.6 -121.9", "36.6,-121.9", "36.6, -121.9", "\n36.6\n-121.9\n"])
def test_spellings_of_a_position(at):
    assert only(report(facility(at=at))).position == (36.6, -121.9)


@pytest.mark.parametrize("at", ["-121.9 36.6", "36,6 -121,9", "36.6", "NaN 1"])
def test_a_wrong_position_is_an_error(at):
    assert len(inputs.read(report(facility(at=at))).errors) == 1


def test_unknown_and_missing_things_are_warnings_with_their_line_and_facility():
    text = facility(more="\n<helipad/>").replace("<kind>Hospital", "<kind>ship")
    reading = inputs.read(report(text.replace("<status><isOK>true</isOK></status>", "", 1)))
    assert [str(warning) for warning in reading.warnings] == [
        "facility A, line 5: <kind> has the unknown code 'ship'; kept as it is",
        "facility A, line 13: unknown element <helipad> in <facility> is ignored",
        "facility A, line 4: <facility> has no status",
    ]
    assert (reading.facilities[0].kind, reading.facilities[0].status) == ("ship", None)


def test_a_value_given_twice_is_an_error_only_when_the_two_differ():
    twice = "1</availableCount><availableCount>"
    assert only(report(facility(beds=twice + "1"))).services[0].beds.available == 1
    assert "twice" in inputs.read(report(facility(beds=twice + "2"))).errors[0].message


def test_two_facilities_with_one_id_are_both_refused():
    reading = inputs.read(report(facility("A", 1), facility("A", 2), facility("B")))
    assert [f.id for f in reading.facilities] == ["B"]
    assert reading.errors[0].code == Code.DUPLICATE_KEY_IDENTIFIER


def test_a_facility_with_no_id_gets_a_stable_one_from_its_name_and_place():
    reading = inputs.read(report(facility("", at="1 2"), facility("", at="1 3")))
    # Pinned: stored facilities would double if the recipe changed.
    assert [f.id for f in reading.facilities] == ["HOSPITAL-d4eb8e91", "HOSPITAL-87a81f1d"]
    assert "no id" in reading.warnings[0].message


def test_a_facility_with_neither_id_nor_name_is_refused_alone():
    reading = inputs.read(report(facility(), "<facility><kind>Hospital</kind></facility>"))
    assert [f.id for f in reading.facilities] == ["A"]
    assert "neither id nor name" in reading.errors[0].message


def test_a_period_beside_future_services_applies_to_them():
    period = "<fromDateTime>2018-01-01T00:00:00Z</fromDateTime>"
    more = f"""<futureServices><service><code>burnUnit</code></service>
        <reportingPeriod>{period}</reportingPeriod></futureServices>"""
    assert only(report(facility(more=more))).future_services[0].period.start.year == 2018


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (b"", "is empty"),
        (b"id,beds\n", "expected HAVE XML"),
        (FULL_REPORT[:-30], "not well-formed"),
        (b"<html/>", "<html>"),
        (b"<HAVE/>", "no facility"),
        (FULL_REPORT.replace(b"2018-03-12T00:00:00", b"tomorrow"), "line 16"),
        (b'<!DOCTYPE HAVE [<!ENTITY a "b">]><HAVE>&a;</HAVE>', "DOCTYPE"),
        (b'<!-- x --><!DOCTYPE HAVE SYSTEM "missing.dtd"><HAVE/>', "DOCTYPE"),
        ('<!DOCTYPE HAVE [<!ENTITY a "b">]><HAVE/>'.encode("utf-16"), "DOCTYPE"),
    ],
    ids=range(9),
)
def test_an_unusable_document_is_refused_with_its_cause(document, cause):
    with pytest.raises(Refusal, match=cause):
        inputs.read(document)


@pytest.mark.parametrize("depth", [65, 5000])
def test_deep_nesting_is_refused_with_the_limit_named(depth):
    with pytest.raises(TooLarge, match=r"limits\.xml_depth"):
        inputs.read(b"<HAVE>" * depth + b"</HAVE>" * depth)


def test_a_name_in_several_elements_is_joined():
    parts = "Community</xnl:NameElement><xnl:NameElement>Hospital</xnl:NameElement>"
    split = TEXT.replace("Community Hospital</xnl:NameElement>", parts)
    assert split != TEXT
    assert only(split.encode()) == only(FULL_REPORT)


def test_an_area_is_kept_and_gives_no_position():
    area = "<gml:LineString><gml:posList>36 -121 37 -122</gml:posList></gml:LineString>"
    reading = inputs.read(re.sub("<gml:Point .*?</gml:Point>", area, TEXT, count=1).encode())
    (hospital,) = reading.facilities
    assert hospital.position is None
    assert "36 -121 37 -122" in hospital.location.extended[0].gml
    assert "only a point gives a position" in reading.warnings[0].message
