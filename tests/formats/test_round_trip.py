import re
from datetime import datetime, time
from decimal import Decimal

import msgspec
import pytest
from hypothesis import given, settings
from lxml import etree
from msgspec.structs import replace

from broker import model
from broker.formats import inputs
from broker.formats.have import v2
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.rtb import write_report
from broker.model import Text, Translation, join_texts
from tests.support import strategies
from tests.support.samples import DATA, FULL_REPORT, facility, message, msh, public, report

FIXTURES = [DATA / name for name in ("full-report.xml", "have1.xml", "have1-2006.xml", "draft.xml")]


def read(document):
    reading = inputs.read(document)
    assert reading.errors == []
    (found,) = reading.reports
    return found


def rtb(report):
    return write_report(Sender("X"), report)


def rows(report):
    return rtb(report).partition(b"\rRDF|")[2].split(b"\r")


def same(first, second):
    # As JSON, since equal instants may differ in their offsets.
    assert first == second
    assert msgspec.json.encode(first) == msgspec.json.encode(second)


def test_the_strategies_build_every_class_of_the_model():
    kinds = {*model.Value.__subclasses__(), *model.Dated.__subclasses__()} - {model.Dated}
    classes = {cls for cls in kinds if cls.__module__ == model.__name__}
    # No hospital states a restriction. It travels as a mark, which the relay tests cover.
    assert classes - {model.Restricted} == strategies.USED


@settings(max_examples=150)
@given(strategies.reports)
def test_xml_loses_nothing_an_rtb_only_what_is_listed_and_a_second_rtb_nothing(report):
    # One test, because making the reports takes far longer than checking them.
    from_xml = read(v2.write(report))
    same(from_xml, report)
    relayed = read(rtb(from_xml))
    same(read(v2.write(relayed)), after_an_rtb(report))
    assert rows(relayed) == rows(report)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.name)
def test_every_dialect_survives_the_export_and_a_chain_of_brokers(path):
    report = read(path.read_bytes())
    same(read(v2.write(report)), report)
    same(read(v2.write(read(rtb(report)))), after_an_rtb(report))
    assert rows(read(rtb(report))) == rows(report)


def test_another_publishers_odd_cells_do_not_grow_from_broker_to_broker():
    head = (msh("RTB^Z09^RTB_Z09"), "RDF|2|tableLabel~ID", "RDT|Facility|A")
    rdf = "RDF|2|tableLabel~OrganizationInfo-##other"
    first = read(message(*head, rdf, "RDT|OrganisationInformation|no name"))
    assert read(rtb(first)) == first


def after_an_rtb(report):
    """All that XML -> RTB -> XML changes. docs/reference/dialects.md has the same list in words."""

    def language(tag):
        return match[1].lower() if (match := re.fullmatch(r"(\w{2,3})(-.*)?", tag)) else ""

    def nm(number):  # At most 16 characters, and no exponent.
        exact = format(Decimal(repr(number)), "f")
        return number + 0.0 if len(exact) <= 16 else round(number, 15 - len(f"{number:.0f}")) + 0.0

    def inline(text):  # Three columns: the text, one translation and its language.
        first = text.translations[:1]
        if first and not text.text and not first[0].language:
            return Text(first[0].text)
        return Text(text.text, first)

    def led(lead, text):
        if not (lead and text):
            return text
        translations = tuple(replace(t, text=f"{lead}: {t.text}") for t in text.translations)
        return Text(text.text and f"{lead}: {text.text}", translations)

    def lose(v):
        usage = {"Emergency": "Emergency", "Office": "Work", "Work": "Work"}
        match v:
            case datetime() | time():  # Four decimals of a second.
                return v.replace(microsecond=v.microsecond // 100 * 100)
            case float():
                return nm(v)
            case Translation():
                return replace(v, language=language(v.language))
            case model.Report():
                facilities = (replace(f, period=f.period or v.period) for f in v.facilities)
                facilities = tuple(sorted(facilities, key=lambda f: f.id))
                return replace(v, language=language(v.language), facilities=facilities)
            case model.Facility():
                remarks = join_texts(v.remarks, v.services_remarks, v.future_services_remarks)
                moved = {"services_remarks": None, "future_services_remarks": None}
                return replace(v, remarks=remarks, **moved)
            case model.Resources():
                items = (*v.needs, *v.offers)
                lines = [led(item.kind and item.kind.value, item.remarks) for item in items]
                needs, offers = (
                    tuple(replace(item, remarks=None) for item in each)
                    for each in (v.needs, v.offers)
                )
                return replace(v, needs=needs, offers=offers, remarks=join_texts(v.remarks, *lines))
            case model.Location():
                return replace(v, extended=())
            case model.TriageCount():
                return replace(v, alternate_codes=v.alternate_codes[:1])
            case model.Capacity():
                is_number = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e\d)?", v.value)
                return replace(v, value=f"{float(v.value) + 0.0:.15g}" if is_number else "")
            case model.Offload():
                return replace(v, state=v.state if v.state in ("normal", "delayed") else "")
            case model.OrganizationName():
                id_type = "NPI" if v.id and v.id_type.upper() == "NPI" else ""
                return replace(v, id_type=id_type, subdivisions=())
            case model.Address():
                is_new = not any(v.street in line for line in v.lines)
                lines = (*v.lines, v.street) if v.street and is_new else v.lines
                lines = (*lines[:1], *([", ".join(lines[1:])] if lines[1:] else []))
                return replace(v, lines=lines, street="")
            case model.Phone():
                parts = (model.PhonePart(v.number),) if v.parts else ()
                media = "Fax" if v.media == "Fax" else "Telephone"
                return replace(v, parts=parts, media=media, usage=usage.get(v.usage, ""))
            case model.ElectronicAddress():
                kind = "URL" if v.address.startswith("http") else "EMAIL" * ("@" in v.address)
                kind = v.type if v.type == "X.400" else kind
                return replace(v, type=kind, usage=usage.get(v.usage, ""))
        return v

    def walk(v):
        v = lose(v)
        if isinstance(v, tuple):
            return tuple(item for item in map(walk, v) if item is not None)
        if not isinstance(v, model.Value):
            return v
        fields = {name: walk(getattr(v, name)) for name in v.__struct_fields__}
        for name, held in fields.items():
            if isinstance(held, Text) and (name != "remarks" or isinstance(v, NO_COMMENT_TABLE)):
                fields[name] = inline(held)
        return None if (v := type(v)(**fields)) == type(v)() else v  # What has emptied is gone.

    return walk(report)


NO_COMMENT_TABLE = (model.Beds, model.Traffic, model.Offload, model.TriageCount)


# The parts of the export whose schemas are public. The HAVE 2.0 schema itself is not.


def common_schema(name):
    return etree.XMLSchema(etree.parse(public(f"edxl-common/{name}")))


def exported(document, *names):
    root = etree.fromstring(v2.write(read(document)))
    return list(root.iter(*(f"{{*}}{name}" for name in names)))


SPARSE = report(
    facility("1 & 2").replace("1 & 2", "1 &amp; 2"),
    """<facility ID="B"><organizationInformation><Addresses><Address>
    <AdministrativeArea><SubAdministrativeArea>Midland</SubAdministrativeArea></AdministrativeArea>
    <Locality><SubLocality>North</SubLocality></Locality><Thoroughfare>Main St</Thoroughfare>
    </Address></Addresses><OrganisationInfo ValidFrom="2020-01-01" OperatingHourEndTime="9:00"/>
    </organizationInformation></facility>""",
)
DOCUMENTS = pytest.mark.parametrize(
    "document", [*(path.read_bytes() for path in FIXTURES), SPARSE], ids=range(5)
)


@DOCUMENTS
def test_exported_organisations_are_valid_ciq(document):
    schema, found = common_schema("edxl_xPIL.xsd"), exported(document, "organizationInformation")
    assert found
    for element in found:
        element.tag = f"{{{v2.NAMESPACES['xpil']}}}OrganisationDetails"
        schema.assertValid(element)


@DOCUMENTS
def test_exported_points_are_valid_gml(document):
    schema, found = common_schema("edxl-gsf-base.xsd"), exported(document, "Point")
    assert found
    for element in found:
        schema.assertValid(element)


@pytest.mark.parametrize("path", FIXTURES, ids=lambda path: path.name)
def test_exported_extensions_are_valid(path):
    schema, found = common_schema("edxl-ext-v1.0.xsd"), exported(path.read_bytes(), "extension")
    assert found
    for element in found:
        schema.assertValid(element)


def test_ids_in_the_export_are_valid_and_unique_whatever_senders_chose():
    point_ids = {"7 A&B": "", "A": "A", "B": "p", "C": "p", "D": "1:p", "_x0000_1": ""}
    hospital = read(FULL_REPORT).facilities[0]
    hospitals = tuple(
        replace(hospital, id=id, location=model.Location(point=model.Point((1.0, 2.0), point_id)))
        for id, point_id in point_ids.items()
    )
    document = v2.write(model.Report(facilities=hospitals))
    written = re.findall(r' (?:ID|gml:id)="([^"]*)"', document.decode())
    assert len(set(written)) == 2 * len(hospitals)
    assert all(re.fullmatch(r"[A-Za-z_][\w.-]*", id, re.ASCII) for id in written)
    assert read(document).facilities == hospitals
