import pytest
from msgspec.structs import replace

from broker.formats import inputs
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08 import rows
from broker.formats.hl7v2.z08.rtb import write_report
from broker.model import Beds, Text
from tests.support.samples import DATA, FULL_REPORT, facility, message, msh, report

(FULL,) = inputs.read(FULL_REPORT).reports
HEAD = (msh("RTB^Z09^RTB_Z09"), "MSA|AA|1", "QAK|T|OK")
FACILITY = ("RDF|2|tableLabel^ST~ID^ST", "RDT|Facility|A")


def rendered(document, **options):
    (header,) = inputs.read(document).reports
    text = rows.facility_rows(header.facilities[0], header, **options)
    return [row for row in text.split("\r") if row.startswith("RDT")]


def test_the_full_report_gives_the_expected_rows_exactly():
    text = write_report(Sender("X"), FULL).decode().replace("\r", "\n")
    assert text[text.index("RDF|") :] == (DATA / "full-report.rows").read_text(encoding="utf-8")


def test_a_bare_facility_has_its_two_fixed_rows_and_nothing_invented():
    assert rendered(report('<facility ID="A"/>')) == [
        "RDT|Facility|A",
        "RDT|OrganisationInformation",
        "RDT|GeoLocation",
    ]


def test_what_has_no_column_becomes_lines_of_a_comment():
    more = """<remarks><defaultText>Own</defaultText><alternateText language="fr">Un</alternateText>
        <alternateText language="de-CH">Eins</alternateText></remarks>
        <futureServices><remarks>Later</remarks></futureServices>
        <staffing><needs><resourceNeed><resourceKind>Nurse</resourceKind><remarks>Nights</remarks>
        </resourceNeed></needs></staffing>"""
    got = rendered(report(facility(updated="2018-03-11T08:40:00.25Z", more=more)), overdue=True)
    assert [row for row in got if "Comment" in row] == [
        r"RDT|Comment|OVERDUE: no update since 20180311084000.25+0000\X0A\Own\X0A\Later|Un|fr",
        "RDT|Comment||Eins|de",
        "RDT|Comment|Nurse: Nights",
    ]


def test_the_full_report_comes_back_from_its_rtb():
    reading = inputs.read(write_report(Sender("X"), FULL))
    assert (reading.errors, reading.warnings, reading.relayed) == ([], [], True)
    expected = replace(FULL.facilities[0], period=FULL.period)
    assert reading.reports == [replace(FULL, language="en", facilities=(expected,))]


def test_other_column_orders_subsets_and_extra_columns_are_read():
    rdf = "RDF|5|BEDCAPACITY-AVAILABLECOUNT^NM~ward^ST~@code^ST~tableLabel~bedCapacity-comment"
    reading = inputs.read(message(*HEAD, *FACILITY, rdf, "RDT|0|7B|BurnUnit|Service|Full"))
    (service,) = reading.facilities[0].services
    assert (service.code, service.beds) == ("burnUnit", Beds(0, None, Text("Full")))
    assert [w.message for w in reading.warnings] == ["Service column 'ward' is ignored"]


def test_a_time_with_no_offset_takes_msh_7s():
    data = message(*HEAD, "RDF|3|tableLabel~ID~lastUpdate", "RDT|Facility|A|202601011100")
    (found,) = inputs.read(data.replace(b"+0000", b"-0500")).facilities
    assert found.last_update.isoformat() == "2026-01-01T11:00:00-05:00"


def test_the_comment_of_an_unknown_table_is_not_given_to_the_row_before():
    tail = ("RDF|2|tableLabel~defaultText", "RDT|Helipad|x", "RDT|Comment|Closed")
    assert inputs.read(message(*HEAD, *FACILITY, *tail)).facilities[0].remarks is None


def rdf(label):
    return rows.TABLES[label].rdf


@pytest.mark.parametrize(
    ("segments", "cause"),
    [
        # Appendix B's printed rows, whose values stand in the wrong columns.
        ((rdf("Service"), "RDT|Service|Burn|||burnUnit|Y|yellow||Stable||||2|5|"), "comment-alt"),
        ((rdf("GeoLocation"), "RDT|GeoLocation|||36.578871 -121.913183|"), "Point-srsName"),
        ((rdf("ED"), "RDT|ED", rdf("Triage"), "RDT|Triage|red|many"), "column Count"),
        ((rdf("ED"), "RDT|ED|open"), "column status-isOK"),
        (("RDF|2|tableLabel~Code", "RDT|Triage|red"), "cannot stand here"),
        (("RDF|2|tableLabel~Code", "RDT|Service|burnUnit|2"), "past its last column, Code"),
        (("RDF|3|tableLabel~Code", "RDT|Service|burnUnit"), "RDF-1 says 3"),
        (("RDF|3|tableLabel~Code~code", "RDT|Service|a|b"), "twice"),
    ],
    ids=range(8),
)
def test_a_row_that_contradicts_its_rdf_refuses_its_facility(segments, cause):
    reading = inputs.read(message(*HEAD, *FACILITY, *segments, FACILITY[0], "RDT|Facility|B"))
    assert [f.id for f in reading.facilities] == ["B"]
    assert any(cause in e.message and e.facility == "A" for e in reading.errors), reading.errors
