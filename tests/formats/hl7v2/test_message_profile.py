"""The profiles in profiles/ are current, and describe the messages that we send."""

import re

from lxml import etree

from scripts import message_profile
from tests.support.samples import DATA

PROFILE = etree.parse(message_profile.PATH)


def test_the_profile_is_current():
    stale = "run python scripts/message_profile.py"
    for path, content in message_profile.documents().items():
        assert path.read_bytes() == content, stale


def test_each_message_has_a_file_of_its_own():
    for kind in ("QSB", "RTB", "QSX", "ACK"):
        own = etree.parse(message_profile.PATH.with_name(f"z08-{kind.lower()}.xml"))
        assert own.xpath("//HL7v2xStaticDef/@MsgType") == [kind]
        assert len(own.xpath("//DynamicDef")) == 1


def test_the_ack_may_answer_any_trigger():
    (ack,) = PROFILE.xpath("//HL7v2xStaticDef[@MsgType='ACK']")
    parts = ack.xpath(".//Field[@Name='message type']/Component")
    assert ack.get("EventType") == "ALL"
    assert [part.get("ConstantValue") for part in parts] == ["ACK", None, "ACK"]


def test_each_row_of_the_full_report_has_a_group_with_its_columns():
    for line in (DATA / "full-report.rows").read_text("utf-8").splitlines():
        name, first, *rest = line.split("|")
        if name == "RDF":
            columns = [tuple(column.split("^")) for column in rest[0].split("~")]
        else:
            rdt = PROFILE.xpath(f"//Segment[@Name='RDT'][Field[1]/@ConstantValue='{first}']")[0]
            assert [(field.get("Name"), field.get("Datatype")) for field in rdt] == columns
            for field, cell in zip(rdt, [first, *rest], strict=False):
                assert max(map(len, cell.split("~"))) <= int(field.get("Length"))


def test_fields_keep_their_numbers_across_withdrawn_ones():
    err = PROFILE.xpath("//HL7v2xStaticDef[@MsgType='ACK']/Segment[@Name='ERR']")[0]
    assert [field.get("Usage") for field in err[:4]] == ["X", "O", "R", "R"]


def test_groups_have_distinct_names():
    names = PROFILE.xpath("//SegGroup/@Name")
    assert len(set(names)) == len(names) > 20


def test_elements_have_the_attributes_that_the_format_requires():
    occurs = {"Usage": "R|RE|O|X", "Min": r"\d+", "Max": r"[1-9]\d*|\*"}
    leaf = {"Name": ".+", "Usage": occurs["Usage"], "Datatype": "[A-Z]+", "Length": r"[1-9]\d*"}
    required = {
        "HL7v2xStaticDef": {"MsgType": "[A-Z]{3}", "EventType": "[A-Z0-9]{3}", "EventDesc": ".+"},
        "SegGroup": {"Name": "[A-Z_]+", "LongName": ".+", **occurs},
        "Segment": {"Name": "[A-Z]{3}", **occurs},
        "Field": leaf | occurs,
        "Component": leaf,
    }
    for element in PROFILE.iter(*required):
        for name, pattern in required[element.tag].items():
            assert re.fullmatch(pattern, element.get(name, "")), (element.sourceline, name)
