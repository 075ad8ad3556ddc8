"""The MSH of a message that we receive."""

from datetime import tzinfo

from broker.errors import Code, Rejection, quoted
from broker.formats.hl7v2.datatypes import read_dtm
from broker.formats.hl7v2.er7 import Message, component
from broker.model import Value

VERSIONS = ("2.4", "2.5", "2.5.1", "2.6", "2.7", "2.7.1", "2.8", "2.8.1", "2.8.2", "2.9", "2.9.1")
OLD_VERSIONS = ("2.3", "2.3.1")  # They have the ORU, but not our queries or their responses.
ACK_CONDITIONS = ("", "AL", "NE", "ER", "SU")
_MAX_FIELD = 256


class Header(Value, frozen=True):
    """MSH-3 to MSH-6 and MSH-10 stay escaped, to be repeated in replies. Stored as JSON."""

    application: str = ""
    facility: str = ""
    receiving_application: str = ""
    receiving_facility: str = ""
    type: str = ""
    trigger: str = ""
    control_id: str = ""
    processing_id: str = ""
    version: str = ""
    accept_ack: str = ""
    application_ack: str = ""
    charset: str = ""

    @classmethod
    def of(cls, message: Message) -> "Header":
        msh = message.msh
        names = [msh.raw(field)[:_MAX_FIELD].strip().rstrip("^") for field in (3, 4, 5, 6)]
        return cls(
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

    @property
    def application_name(self) -> str:
        return component(self.application, 1) or component(self.application, 2)

    @property
    def enhanced(self) -> bool:
        conditions = (self.accept_ack, self.application_ack)
        return any(conditions) and all(c in ACK_CONDITIONS for c in conditions)

    @property
    def drill(self) -> str:
        """What marks the message as training or debugging, if anything does."""
        return f"MSH-11 is {self.processing_id}" if self.processing_id in ("T", "D") else ""

    @property
    def reply_version(self) -> str:
        is_old = self.version in OLD_VERSIONS and self.type not in ("QSB", "QSX", "RTB")
        return self.version if is_old or self.version in VERSIONS else "2.8"

    def check(self) -> None:
        required = (
            (9, "message type", self.type),
            (10, "control id", self.control_id),
            (11, "processing id", self.processing_id),
            (12, "version", self.version),
        )
        for field, name, value in required:
            if not value:
                message = f"MSH-{field} ({name}) is empty"
                raise Rejection(message, Code.REQUIRED_FIELD_MISSING, f"MSH^1^{field}")
        if self.processing_id not in ("P", "T", "D"):
            message = f"MSH-11 is {quoted(self.processing_id)}; send P, T or D"
            raise Rejection(message, Code.UNSUPPORTED_PROCESSING_ID, "MSH^1^11")
        if self.version != self.reply_version:
            accepted = "2.4 and later are accepted, and an ORU from 2.3"
            message = f"MSH-12 is {quoted(self.version, 8)}; send 2.8 ({accepted})"
            raise Rejection(message, Code.UNSUPPORTED_VERSION_ID, "MSH^1^12")
        for field, value in ((15, self.accept_ack), (16, self.application_ack)):
            if value not in ACK_CONDITIONS:
                message = f"MSH-{field} is {quoted(value)}; send AL, NE, ER, SU or nothing"
                raise Rejection(message, Code.TABLE_VALUE_NOT_FOUND, f"MSH^1^{field}")


def sender_zone(message: Message) -> tzinfo | None:
    """MSH-7's offset, which applies to every time in the message that has none."""
    try:
        return read_dtm(message.msh.text(7)).tzinfo
    except ValueError:
        return None
