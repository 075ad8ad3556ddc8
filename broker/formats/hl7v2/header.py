"""The MSH of a message that we receive."""

from datetime import tzinfo

from broker.errors import ApplicationReject, Code, quoted
from broker.formats.common.dtm import read_dtm
from broker.formats.hl7v2.er7 import Message, component
from broker.rules.query import Header

VERSIONS = ("2.4", "2.5", "2.5.1", "2.6", "2.7", "2.7.1", "2.8", "2.8.1", "2.8.2", "2.9", "2.9.1")
# These versions have the ORU, but not our queries or their responses.
OLD_VERSIONS = ("2.3", "2.3.1")
OLD_ADT_VERSION = "2.2"  # It has the fields of PV1 that we read, and such feeds still exist.
ACK_CONDITIONS = ("", "AL", "NE", "ER", "SU")
_MAX_FIELD = 256


def read_header(message: Message) -> Header:
    msh = message.msh
    names = [msh.raw(field)[:_MAX_FIELD].strip().rstrip("^") for field in (3, 4, 5, 6)]
    return Header(
        application=names[0],
        facility=names[1],
        receiving_application=names[2],
        receiving_facility=names[3],
        type=msh.text(9)[:_MAX_FIELD].upper(),
        trigger=msh.text(9, 2)[:_MAX_FIELD].upper(),
        control_id=msh.raw(10)[:_MAX_FIELD],
        processing_id=msh.text(11).upper(),
        version=msh.text(12),
        accept_ack=msh.text(15).upper(),
        application_ack=msh.text(16).upper(),
        charset=message.charset,
    )


def application_name(header: Header) -> str:
    return component(header.application, 1) or component(header.application, 2)


def is_enhanced(header: Header) -> bool:
    conditions = (header.accept_ack, header.application_ack)
    return any(conditions) and all(c in ACK_CONDITIONS for c in conditions)


def reply_version(header: Header) -> str:
    is_old = header.version in OLD_VERSIONS and header.type not in ("QSB", "QSX", "RTB")
    is_old_adt = (header.type, header.version) == ("ADT", OLD_ADT_VERSION)
    if is_old or is_old_adt or header.version in VERSIONS:
        return header.version
    return "2.8"


def check_header(header: Header) -> None:
    required = (
        (9, "message type", header.type),
        (10, "control id", header.control_id),
        (11, "processing id", header.processing_id),
        (12, "version", header.version),
    )
    for field, name, value in required:
        if not value:
            message = f"MSH-{field} ({name}) is empty"
            raise ApplicationReject(message, Code.REQUIRED_FIELD_MISSING, f"MSH^1^{field}")
    if header.processing_id not in ("P", "T", "D"):
        message = f"MSH-11 is {quoted(header.processing_id)}; send P, T or D"
        raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, "MSH^1^11")
    if header.version != reply_version(header):
        accepted = "2.4 and later are accepted, and an ORU from 2.3"
        if header.type == "ADT":
            accepted = f"ADT is accepted from {OLD_ADT_VERSION} to {VERSIONS[-1]}"
        message = f"MSH-12 is {quoted(header.version, 8)}; send 2.8 ({accepted})"
        raise ApplicationReject(message, Code.UNSUPPORTED_VERSION_ID, "MSH^1^12")
    for field, value in ((15, header.accept_ack), (16, header.application_ack)):
        if value not in ACK_CONDITIONS:
            message = f"MSH-{field} is {quoted(value)}; send AL, NE, ER, SU or nothing"
            raise ApplicationReject(message, Code.TABLE_VALUE_NOT_FOUND, f"MSH^1^{field}")


def sender_zone(message: Message) -> tzinfo | None:
    """MSH-7's offset, which applies to every time in the message that has none."""
    try:
        return read_dtm(message.msh.text(7)).tzinfo
    except ValueError:
        return None
