import base64
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from xml.sax.saxutils import escape

import pytest
from lxml import etree

from broker.errors import Code, Refusal
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.have import v2
from broker.formats.have.envelopes import write_de
from tests.support.samples import DATA, FULL_REPORT, ago, facility, oru, public, report

SENT = "2018-03-11T09:00:00-08:00"
A, B = (report(facility(id)).decode() for id in "AB")
HAVE_1 = (DATA / "have1.xml").read_text(encoding="utf-8").partition("-->")[2]
XS = 'xmlns:xs="http://www.w3.org/2001/XMLSchema"'


def de1(*reports, status="Actual", kind="Report", sent=SENT, more=""):
    content = "".join(
        f"<contentObject><xmlContent><embeddedXMLContent>{each}</embeddedXMLContent></xmlContent>"
        "</contentObject>"
        for each in reports
    )
    return f"""<EDXLDistribution xmlns="urn:oasis:names:tc:emergency:EDXL:DE:1.0">
<dateTimeSent>{sent}</dateTimeSent><distributionStatus>{status}</distributionStatus>
<distributionType>{kind}</distributionType>{content}{more}</EDXLDistribution>"""


def de2(*reports, status="Actual", kind="Report", sent=SENT, more=""):
    content = "".join(
        f"<contentObject><contentXML><embeddedXMLContent>{each}</embeddedXMLContent></contentXML>"
        "</contentObject>"
        for each in reports
    )
    return f"""<edxlDistribution><dateTimeSent>{sent}</dateTimeSent>
<distributionStatus><statusKindDefault><valueListURI>urn:example:Actual</valueListURI>
<value>{status}</value></statusKindDefault></distributionStatus>
<distributionKind><distributionKindDefault><value>{kind}</value></distributionKindDefault>
</distributionKind><content>{content}</content>{more}</edxlDistribution>"""


def soap(body, header=""):
    return f"""<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/">
<s:Header>{header}</s:Header><s:Body><Submit>{body}</Submit></s:Body></s:Envelope>"""


def attached(data, media="application/xml", holder="nonXMLContent"):
    return f"<{holder}><mimeType>{media}</mimeType><contentData>{data}</contentData></{holder}>"


def encoded(text, encoding="utf-8"):
    return base64.encodebytes(text.encode(encoding)).decode()


def read(text, options=None):
    return inputs.read(text.encode(), options)


def ids(reading):
    assert reading.errors == []
    return [found.id for found in reading.facilities]


both = pytest.mark.parametrize("de", [de1, de2])


@both
@pytest.mark.parametrize("wrap", [str, soap, lambda text: soap(escape(text))], ids=range(3))
def test_every_payload_is_found_whatever_is_around_the_envelope(de, wrap):
    reading = read(wrap(de(A, HAVE_1, B, kind="Update")))
    assert (ids(reading), reading.drill, reading.warnings) == (["A", "0412", "B"], "", [])


@pytest.mark.parametrize(
    "document",
    [
        soap(HAVE_1),
        f"<HAVE>{HAVE_1}</HAVE>",
        f"<hospitalStatus>{de1(HAVE_1)}</hospitalStatus>",
        de1(f"<![CDATA[{HAVE_1}]]>"),
        de1(more=attached(encoded(HAVE_1))),
        de2(more=attached(encoded(HAVE_1, "utf-16"), "application/octet-stream", "OtherContent")),
    ],
    ids=range(6),
)
def test_other_ways_to_pack_a_report(document):
    assert read(document).reports == read(HAVE_1).reports


@both
@pytest.mark.parametrize(
    ("status", "said"),
    [
        ("Exercise", "Exercise"),
        ("Test", "Test"),
        ("System", "System"),
        ("", "missing"),
        ("Not actual", "'Not actual'"),
    ],
)
def test_any_status_but_actual_marks_a_drill(de, status, said):
    assert read(soap(de(A, status=status))).drill == f"the EDXL-DE status is {said}"


@pytest.mark.parametrize(
    "document",
    [
        de1(de2(A, status="Test")),
        de1(de2(A), status="Test"),
        soap(de1(A, status="Test") + de1(B)),
        soap(A, header=de2(status="Test")),
        de1(A, more="<distributionStatus>Test</distributionStatus>"),
        de1(A, status="Test").replace("EDXLDistribution", "Package"),
        de1(more=attached(encoded(de2(A, status="Test")))),
    ],
    ids=range(7),
)
def test_one_drill_envelope_anywhere_marks_the_whole_input(document):
    assert read(document).drill == "the EDXL-DE status is Test"


def test_an_actual_envelope_does_not_clear_a_test_message():
    assert inputs.read(oru(de1(A).encode(), mode="T")).drill
    assert inputs.read(oru(de1(A, status="Test").encode())).drill


@both
@pytest.mark.parametrize("kind", ["Cancel", "Request", "Response", "Ack", ""])
def test_only_reports_and_updates_are_applied(de, kind):
    with pytest.raises(Refusal, match=f"kind is '?{kind or 'not given'}") as refused:
        read(de(A, kind=kind))
    assert refused.value.code == Code.UNSUPPORTED_MESSAGE_TYPE


@pytest.mark.parametrize(("minutes", "warnings"), [(5, 1), (-60, 0)])
def test_an_expired_envelope_is_applied_with_a_warning(minutes, warnings):
    reading = read(de2(A, more=f"<dateTimeExpires>{ago(minutes=minutes)}</dateTimeExpires>"))
    assert ids(reading) == ["A"]
    assert ["expired" in warning.message for warning in reading.warnings] == [True] * warnings


@pytest.mark.parametrize(
    "document",
    [de1(A), de2(A), de1(de2(A), sent=ago()), de1(de2(A, sent=ago())), soap(A, header=de2())],
    ids=range(5),
)
def test_an_undated_facility_is_as_old_as_its_oldest_envelope(document):
    assert read(document).facilities[0].last_update.isoformat() == SENT


def test_a_facilitys_own_time_stands_and_an_unreadable_envelope_time_refuses_the_undated():
    own = "2018-03-10T00:00:00+00:00"
    reading = read(de1(report(facility("A", updated=own), facility("B")).decode(), sent="noon"))
    assert [(f.id, f.last_update.isoformat()) for f in reading.facilities] == [("A", own)]
    assert [(e.facility, "age is unknown" in e.message) for e in reading.errors] == [("B", True)]


def test_an_envelope_with_no_time_leaves_its_facilities_undated_with_a_warning():
    reading = read(de1(A, sent=""))
    assert reading.facilities[0].last_update is None
    assert "no dateTimeSent" in reading.warnings[0].message


def test_other_content_is_a_warning_and_key_content_is_not_applied():
    link = "<nonXMLContent><mimeType>text/xml</mimeType><uri>urn:example:b</uri></nonXMLContent>"
    more = link + attached(encoded("GIF"), "image/gif") + f"<keyXMLContent>{B}</keyXMLContent>"
    reading = read(de1(A, "<alert/>", more=more))
    assert ids(reading) == ["A"]
    assert [warning.message for warning in reading.warnings] == [
        "<embeddedXMLContent> holds no facility, and is ignored",
        "'text/xml' content is not included, and never fetched",
        "'image/gif' content is not a HAVE report, and is ignored",
    ]


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        (de1("<alert/>"), "holds no HAVE report"),
        (de1("<HospitalStatus/>"), "names no facility"),
        (soap("<x/>"), "the root element is <Envelope>"),
        (de1(more=attached("%%%")), "is not Base64"),
        (de1(more=attached("é")), "is not Base64"),
        (de1(more=attached(encoded(A[:-9]))), "inside <nonXMLContent> at line 3: not well-formed"),
        (de1(more=attached(encoded("<!DOCTYPE HAVE>" + A))), "DOCTYPE"),
        (de1(more=attached(encoded(de1(more=attached(encoded(A)))))), "encoded twice"),
    ],
    ids=range(8),
)
def test_an_unusable_envelope_is_refused_with_its_cause(document, cause):
    with pytest.raises(Refusal, match=cause):
        read(document)


# Writing.

REPORTS = [inputs.read(document).reports[0] for document in (FULL_REPORT, HAVE_1.encode())]
versions = pytest.mark.parametrize("version", ["1.0", "2.0"])


def written(version, reports=REPORTS, **options):
    defaults = {"sender": "HAVE-BROKER", "distribution_id": "17", "drill": False}
    elements = [v2.build(each) for each in reports]
    return write_de(elements, version=version, sent=datetime.now(UTC), **defaults | options)


@versions
@pytest.mark.parametrize(("drill", "said"), [(False, ""), (True, "the EDXL-DE status is Exercise")])
def test_our_envelope_is_read_back(version, drill, said):
    reading = inputs.read(written(version, drill=drill))
    assert (reading.reports, reading.drill) == (REPORTS, said)


@pytest.mark.parametrize(
    ("sender", "sender_id"),
    [
        ("HAVE-BROKER", "HAVE-BROKER@have-broker.invalid"),
        ("Midland, North & East", "Midland-North-East@have-broker.invalid"),
        ("beds@example.org", "beds@example.org"),
    ],
)
def test_the_sender_is_an_actor_at_a_domain(sender, sender_id):
    assert etree.fromstring(written("1.0", sender=sender)).findtext("{*}senderID") == sender_id


def test_points_of_different_reports_get_different_ids():
    undated = [inputs.read(each.encode()).reports[0] for each in (A, B)]
    points = etree.fromstring(written("2.0", undated)).iter("{*}Point")
    assert len({point.values()[0] for point in points}) == 2


def de2_schema(folder):
    """The DE 2.0 schema with its imports from the common schemas.

    Two imports are not at hand. The default value lists stand in as types that nothing can fit,
    and XLink as the `type` attribute that it demands.
    """
    schema = etree.parse(public("edxl-de/edxl-de-v2.0-wd09.xsd"))
    xlink, gsf, common = schema.getroot().findall("{*}import")
    groups = "".join(
        f'<xs:attributeGroup name="{kind}Attrs"><xs:attribute name="type" form="qualified"'
        f' fixed="{kind}" use="required"/></xs:attributeGroup>'
        for kind in ("extended", "resource", "arc")
    )
    stand_in = folder / "xlink.xsd"
    stand_in.write_text(
        f'<xs:schema {XS} targetNamespace="{xlink.get("namespace")}">{groups}</xs:schema>'
    )
    xlink.set("schemaLocation", stand_in.as_uri())
    gsf.set("schemaLocation", public("edxl-common/edxl-gsf.v1.0.xsd").resolve().as_uri())
    common.set("schemaLocation", public("edxl-common/edxl-ct-v1.0-wd05.xsd").resolve().as_uri())
    for element in schema.iter("{*}element"):
        if element.get("type", "").endswith("DefaultType"):
            element.set("type", "ct:METARType")
    return etree.XMLSchema(schema)


@pytest.mark.parametrize("reports", [REPORTS, []], ids=["two", "none"])
def test_our_de_1_is_valid(reports):
    schema = etree.XMLSchema(file=public("edxl-de/de-1.0.xsd"))
    schema.assertValid(etree.fromstring(written("1.0", reports)))


@pytest.mark.parametrize("reports", [REPORTS, []], ids=["two", "none"])
def test_our_de_2_is_valid(reports, tmp_path):
    root = etree.fromstring(written("2.0", reports))
    de2_schema(tmp_path).assertValid(root)


# The operator's schema.

IDS_ONLY = f"""<xs:schema {XS}><xs:element name="HAVE"><xs:complexType><xs:sequence>
<xs:element name="facility" maxOccurs="unbounded"><xs:complexType>
<xs:attribute name="ID" type="xs:ID"/></xs:complexType></xs:element>
</xs:sequence></xs:complexType></xs:element></xs:schema>"""
STRICT = Options(schema=etree.XMLSchema(etree.fromstring(IDS_ONLY)))


def listing(*ids):
    return '<HAVE xmlns="">' + "".join(f'\n<facility ID="{id}"/>' for id in ids) + "</HAVE>"


def test_the_schema_applies_to_each_payload_and_not_to_the_envelope():
    assert ids(read(de1(listing("A"), listing("B")), STRICT)) == ["A", "B"]
    with pytest.raises(Refusal, match=r"schema: line 5: .*'2' is not a valid"):
        read(de1(listing("A"), listing("2")), STRICT)


def test_a_schema_failure_gives_the_first_errors_with_their_lines():
    with pytest.raises(Refusal, match=r"schema: line 2: .*; line 3: .*; line 4: .*; and 2 more$"):
        read(listing(*"12345"), STRICT)
    with pytest.raises(Refusal, match="and many more"):
        read(listing(*range(300)), STRICT)


def test_threads_that_share_a_schema_each_get_their_own_errors():
    def outcome(number):
        good = (f"F{n}" for n in range(300))
        try:
            return ids(read(listing(*good, number if number % 2 else "last"), STRICT))[-1]
        except Refusal as refusal:
            return str(refusal)

    with ThreadPoolExecutor(4) as pool:
        for number, said in enumerate(pool.map(outcome, range(120))):
            if number % 2:
                assert (f"'{number}' is not" in said, said.count("line")) == (True, 1)
            else:
                assert said == "last"


def test_the_public_have_1_schema_as_the_operators():
    options = Options(schema=etree.XMLSchema(file=public("have1/schema/have.xsd")))
    assert ids(inputs.read(public("have1/EDXL-HAVE1.xml").read_bytes(), options)) != []
    with pytest.raises(Refusal, match=r"line 7: .*OrganizationInformation"):
        inputs.read(public("have1/sample_have.xml").read_bytes(), options)
