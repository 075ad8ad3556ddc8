"""What may be stored or recorded of an input. We hold no patient data and no credentials.

Input is kept only where it is recognised as ours. Of any other HL7 message we keep the header and
the segments' names, and of anything else only the size. The input may be broken or cut short.
"""

import base64
import re
import sys
from collections.abc import Sequence
from contextlib import suppress

from broker.errors import Refusal
from broker.formats.common import scanning, unpacking
from broker.formats.common.context import Context, Options
from broker.formats.common.decoding import without_mark
from broker.formats.common.recognition import DOCUMENTS, Format, format_of
from broker.formats.fhir.measures.subjects import are_all_of_facilities
from broker.formats.have import document
from broker.formats.hl7v2 import acks, adt, batches, charsets, er7, oru, v2xml
from broker.formats.hl7v2.z08.tables import foreign_lines
from broker.formats.json.update import MAX_UPDATE_SIZE, read_update
from broker.formats.json.validation import read_object
from broker.rules.query import Header

_NOTE = b"(%d bytes are not kept: they are not plainly a report, and may hold patient data)"
_OWN_NOTE = re.escape(_NOTE).replace(b"%d", b"[0-9]+")
_HARMLESS = re.compile(_OWN_NOTE + rb"|[\s\0]*|GET|HEAD|POST|PUT|OPTIONS")

_HAVE_WORDS = (b":have", b"<have", b"lt;have", b"hospitalstatus")
_HAVE_ELEMENT = re.compile(
    rb"(?:<|&lt;)(?:[\w.-]+:)?(?:have|hospitalstatus|hospital|facility|edxl-?have)[\s>/&]"
)
# Clinical documents call their subject by these names. HAVE's own, such as patientCount, are
# longer, and do not match.
_PATIENT_WORDS = (b"patient", b"clinicaldocument", b"tepmessage", b"pid")
_PATIENT_ELEMENT = re.compile(
    rb"(?:<|&lt;)(?:[\w.-]+:)?(?:patient(?:role|name|id|info\w*)?|clinicaldocument|tepmessage|pid)"
    rb"(?:[\s>/]|&gt;)|\bpid\|[0-9]*\|"
)
_MSH_ELEMENT = re.compile(rb"(?:<|&lt;)(?:[\w.-]+:)?msh[\s>&]")
_ATTACHMENT = re.compile(rb"<(?:[\w.-]+:)?contentdata[^<>]*>([^<]*)", re.IGNORECASE)
_EMBEDDED = re.compile(rb"<(/?)(?:[\w.-]+:)?embeddedxmlcontent[^<>]*>")
_RESOURCE_TYPE = re.compile(rb'"resourceType"\s*:\s*"(\w*)')
_OUR_RESOURCES = {b"Bundle", b"Group", b"Location", b"Organization", b"Device", b"OperationOutcome"}
_PEOPLE = re.compile(rb'"(?:member"\s*:|person"|Patient\\?/)')

_HEADER = re.compile(rb"(?:MSH|FHS|BHS)([^\w\s\x00-\x1f])(?:(?!\1)[^\w\s]){2,5}\1")
_LINE = re.compile(rb"([^\r\n\x0b\x1c]+)([\r\n\x0b\x1c]*)")
# MSH-12 to MSH-18. Where line ends were lost, the fields after these belong to other segments.
_LATE_FIELDS = [
    re.compile(pattern)
    for pattern in (
        *(rb"[0-9.]*(?:\^[A-Z]{0,3})?", rb"-?[0-9]*", rb"", rb"(?:AL|NE|ER|SU)?"),
        *(rb"(?:AL|NE|ER|SU)?", rb"[A-Z]{0,3}", rb"(?:ASCII|8859/[0-9]+|UNICODE UTF-8)?"),
    )
]
# The names of HL7's segments, from v2.3 to v2.8.
_NAMES = """
    ABS ACC ADD ADJ AFF AIG AIL AIP AIS AL1 APR ARQ ARV AUT BHS BLC BLG BPO BPX BTS BTX BUI CDM CDO
    CER CM0 CM1 CM2 CNS CON CSP CSR CSS CTD CTI DB1 DG1 DMI DON DRG DSC DSP ECD ECR EDU EQL EQP EQU
    ERQ ERR EVN FAC FHS FT1 FTS GOL GP1 GP2 GT1 IAM IAR IIM ILT IN1 IN2 IN3 INV IPC IPR ISD ITM IVC
    IVT LAN LCC LCH LDP LOC LRL MFA MFE MFI MRG MSA MSH NCK NDS NK1 NPU NSC NST NTE OBR OBX ODS ODT
    OM1 OM2 OM3 OM4 OM5 OM6 OM7 ORC ORG OVR PAC PCE PCR PD1 PDA PDC PEO PES PID PKG PMT PR1 PRA PRB
    PRC PRD PRT PSG PSH PSL PSS PTH PV1 PV2 PYE QAK QID QPD QRD QRF QRI RCP RDF RDT REL RF1 RFI RGS
    RMI ROL RQ1 RQD RXA RXC RXD RXE RXG RXO RXR RXV SAC SCD SCH SCP SDD SFT SGH SGT SHP SID SLT SPM
    SPR STF STZ TCC TCD TQ1 TQ2 TXA UAC UB1 UB2 URD URS VAR VND VTQ
"""
_STANDARD_SEGMENTS = frozenset(_NAMES.split())
_ANY_MESSAGE = {"MSH", "SFT", "UAC", "DSC"}
_ACK = _ANY_MESSAGE | {"MSA", "ERR"}
_OUR_SEGMENTS = {
    "ORU^R01": _ANY_MESSAGE | {"OBR", "OBX"},
    "RTB^Z09": _ACK | {"QAK", "QPD", "RDF", "RDT"},
    "QSB^Z08": _ANY_MESSAGE | {"QPD", "RCP"},
    **{f"QSX^{trigger}": _ANY_MESSAGE | {"QID"} for trigger in ("J01", "J02", "J99")},
    **{f"ACK^{trigger}": _ACK for trigger in ("", "Z08", "Z09", "R01", "J01", "J02", "J99")},
    "^": _ACK,  # Some peers' ACKs have no MSH-9.
}
_TRAILER = re.compile(rb"[BF]TS(?:\W[0-9]{0,10}(?=\W|$))?")
_TRAILER_LINE = re.compile(rb"(?<=[\r\n])[BF]TS(?:\|[0-9]{1,10}(?=\W|$))?")


def storable(data: bytes, limit: int = Options.max_size, *, has_beds: bool = False) -> bytes:
    """The part of an input that may be stored. It never raises, and is idempotent.

    At most `limit` bytes are unpacked. With `has_beds`, an ADT keeps its event and locations too.
    """
    data = unpacking.start_of(data, limit)
    if _HARMLESS.fullmatch(data) or _is_usual_oru(data):
        return data
    plain = _plain(data)
    if format_of(plain) not in DOCUMENTS:
        kept = _of_er7(plain, has_beds)
    elif messages := _from_v2xml(plain, limit):
        kept = _of_er7(messages, has_beds)
    elif is_our_document(plain) or _is_update(plain):
        kept = plain
    else:
        kept = b""
    if not kept:
        return _NOTE % len(data)
    if kept == plain:
        return data
    return kept


def of_adt(message: er7.Message) -> bytes:
    """What may be stored of an ADT: its header, event and locations."""
    header, _ = _LINE.findall(charsets.encode(str(message.msh), message.charset))[0]
    return er7.redact(_bare_header(header, b"|")) + b"\r" + adt.recorded(message)


def of_answer(answer: bytes, to: Header, problems: Sequence[acks.Problem]) -> bytes:
    """An answer of ours, with these problems in place of those that it gave."""
    header, msa, *rest = answer.split(b"\r")
    errors = [charsets.encode(each, to.charset) for each in acks.err_segments(to, problems)]
    fields = msa.split(b"|")
    fields[3:4] = [b""]  # For an old peer, MSA-3 repeats the first problem.
    msa = b"|".join(fields).rstrip(b"|")
    return b"\r".join([header, msa, *errors, *(each for each in rest if each[:3] != b"ERR")])


def is_our_document(data: bytes) -> bool:
    """Whether XML or JSON is a report, or the start of one, with nothing about a patient in it."""
    plain = _plain(data).lstrip()
    if format_of(plain) is Format.JSON:
        found = _RESOURCE_TYPE.findall(plain)
        types = set(found)
        if reports := found.count(b"MeasureReport"):
            is_plain = types - {b"MeasureReport"} <= _OUR_RESOURCES and not _PEOPLE.search(plain)
            return is_plain and are_all_of_facilities(plain, reports)
        return b"Group" in types and types <= _OUR_RESOURCES and not _PEOPLE.search(plain)
    if format_of(plain) is not Format.XML:
        return False
    text = scanning.lowered(plain)
    # An envelope's Base64 may hold anything, so we look inside it.
    attachments = []
    if scanning.contains(text, b"contentdata"):
        attachments = _ATTACHMENT.findall(plain)
    if not all(map(_is_our_attachment, attachments)):
        return False
    if _embeds_foreign_xml(text):
        return False
    # Clinical documents have a <facility> or a <hospital> too.
    is_have = any(scanning.contains(text, word) for word in _HAVE_WORDS)
    if not attachments and not ((is_have or b"edxl" in text) and _HAVE_ELEMENT.search(text)):
        return False
    if v2xml.may_hold_message(plain) and _MSH_ELEMENT.search(text):
        return False
    may_name_one = any(scanning.contains(text, word) for word in _PATIENT_WORDS)
    return not (may_name_one and scanning.has_match(text, _PATIENT_ELEMENT))


def _is_usual_oru(data: bytes) -> bool:
    """Whether it is an ORU with one report in Base64, which may be stored whole."""
    usual = oru.split_usual(data)
    if usual is None:
        return False
    # It has only an MSH, an OBR and an OBX, unless another segment has run into one of them.
    outline = usual.outline
    if b"PID|" in outline or len(_header_starts(outline)) > 1 or er7.redact(outline) != outline:
        return False
    return _kind(outline) == "ORU^R01" and is_our_document(usual.document)


def _is_update(data: bytes) -> bool:
    """Whether it is JSON that a PATCH would take, which has no field but the model's own."""
    try:
        given = read_object(data, MAX_UPDATE_SIZE)
        read_update(data, Options(), str(given.get("id", "any")))
    except Refusal:
        return False
    # A person's record could have just these fields too.
    return not ("name" in given and given.keys() <= {"id", "name", "remarks", "last_update"})


def _embeds_foreign_xml(text: bytes) -> bool:
    """Whether an envelope has a payload that is no report. It could be about a patient."""
    if not scanning.contains(text, b"embeddedxmlcontent"):
        return False
    _, *parts = _EMBEDDED.split(text)
    for slash, content in zip(parts[::2], parts[1::2], strict=True):
        if slash or not content.strip():
            continue
        if not _HAVE_ELEMENT.search(content) and b"edxldistribution" not in content:
            return True
    return False


def _is_our_attachment(encoded: bytes) -> bool:
    try:
        decoded = base64.b64decode(encoded + b"==")
    except ValueError:
        return False
    return b"contentdata" not in decoded.lower() and is_our_document(decoded)


def _plain(data: bytes) -> bytes:
    try:
        return without_mark(data)
    except Refusal:
        # Damaged UTF-16 is still legible without its zeros.
        return data.replace(b"\0", b"").lstrip(b"\xff\xfe")


def _from_v2xml(data: bytes, limit: int) -> bytes:
    if not v2xml.may_hold_message(data):
        return b""
    context = Context(Options(max_size=limit))
    try:
        return v2xml.as_er7(document.parse(data, context), context.budget)
    except Refusal:
        return v2xml.first_header(data[:65536])


def _of_er7(data: bytes, has_beds: bool) -> bytes:
    """Whatever comes before the first header belongs to no message, and is left out."""
    starts = _header_starts(data)
    ends = [*starts[1:], len(data)]
    keep = _with_locations if has_beds else _of_message
    messages = (keep(data[start:end]) for start, end in zip(starts, ends, strict=False))
    return er7.redact(b"".join(messages))


def _header_starts(data: bytes) -> list[int]:
    # Looking for the names first is several times as quick as the regular expression alone.
    named = (at for name in batches.HEADERS for at in scanning.places(data, name))
    return sorted(at for at in named if _HEADER.match(data, at))


def _lines(message: bytes) -> list[tuple[bytes, bytes]]:
    """Each line, with the line ends after it."""
    if any(end in message for end in (b"\n", b"\x0b", b"\x1c", b"\r\r")):
        return _LINE.findall(message)
    # With the standard's line ends alone, splitting gives the same far sooner.
    *ended, last = message.split(b"\r")
    lines = [(line, b"\r") for line in ended]
    if last:
        lines.append((last, b""))
    return lines


def _with_locations(data: bytes) -> bytes:
    with suppress(Refusal):
        message = er7.parse(data.rstrip(b"\x0b\x1c\r\n"))
        if message.msh.text(9).upper() == "ADT":
            trailers = _TRAILER_LINE.findall(data)
            return of_adt(message) + b"".join(trailer + b"\r" for trailer in trailers)
    return _of_message(data)


def _of_message(data: bytes) -> bytes:
    separator = data[3:4]
    (header, header_end), *lines = _lines(data)
    if not _HEADER.match(header):
        return b""  # A frame's end cuts its delimiters short, so it is no message.
    if header == _bare_header(header, separator) and adt.is_recorded(data[len(header) + 1 :]):
        return data
    names = [_name(line, separator) for line, _ in lines]
    allowed = _allowed(data)
    others = set(names) - allowed - {"", "ADD"}
    foreign = set()
    if "QPD" in allowed:
        foreign = foreign_lines(header, names, [line for line, _ in lines])
    if allowed and not (others or foreign or scanning.contains(data, b"PID" + separator)):
        return data
    if others - {"BTS", "FTS"}:
        allowed = allowed - {"OBR"}  # Beside a PID, an OBR describes an order for that patient.
    if not allowed or b"PID" + separator in header:
        header = _bare_header(header, separator)
    kept, is_kept = bytearray(header + header_end), False
    for number, (name, (line, end)) in enumerate(zip(names, lines, strict=True)):
        if name not in ("", "ADD"):  # These continue the previous segment, and are kept if it is.
            is_kept = name in allowed and number not in foreign
        if is_kept and b"PID" + separator not in line:
            kept += line + end
        elif name and (trailer := _TRAILER.match(line)):
            kept += trailer[0] + end
        elif name:
            kept += name.encode() + end
    return bytes(kept)


def _name(line: bytes, separator: bytes) -> str:
    name = line.lstrip()[:4].removesuffix(separator).decode("latin-1").upper()
    is_z_segment = len(name) == 3 and name.startswith("Z") and name.isalnum()
    if name in _STANDARD_SEGMENTS or is_z_segment:
        return sys.intern(name)
    return ""


def _kind(data: bytes) -> str:
    start = er7.parse_msh(data)
    if start is None:
        return ""
    return f"{start.msh.text(9)}^{start.msh.text(9, 2)}".upper().removesuffix('""')


def _allowed(data: bytes) -> set[str]:
    """The segments to keep whole. There are none in a message that is not ours."""
    kind = _kind(data)
    if kind == "ORU^R01" and not _holds_only_reports(data):
        return set()
    return _OUR_SEGMENTS.get(kind, set())


def _holds_only_reports(data: bytes) -> bool:
    with suppress(Refusal):
        contents = oru.contents(er7.parse(data.rstrip(b"\x0b\x1c\r\n")))
        return bool(contents) and all(map(is_our_document, contents))
    return False


def _bare_header(header: bytes, separator: bytes) -> bytes:
    fields = header.partition(b"PID" + separator)[0].split(separator)
    if not header.startswith(b"MSH"):
        return separator.join(fields[:7])  # A batch's name and comment are free text.
    kept = fields[:11]
    for field, pattern in zip(fields[11:], _LATE_FIELDS, strict=False):
        if not pattern.fullmatch(field):
            break
        kept.append(field)
    return separator.join(kept)
