"""The MSH of a message that we send."""

import base64
import secrets
import time
from dataclasses import dataclass, field

from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.er7 import join
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.header import reply_version
from broker.rules.query import Header


class ControlIds:
    """Ids of at most 20 characters: 60 random bits, then a count.

    They are random because a stored counter would repeat itself after a backup is restored.
    """

    def __init__(self) -> None:
        self._restart()

    def _restart(self) -> None:
        self._prefix = base64.b32encode(secrets.token_bytes(10))[:12].decode()
        self._heartbeat_prefix = "0" + self._prefix[1:]  # Base32 has no 0.
        self._count = 0

    def take(self) -> str:
        if self._count == 0xFFFFFFFF:
            self._restart()
        self._count += 1
        return f"{self._prefix}{self._count:X}"

    def take_for_heartbeat(self) -> str:
        """An id by which even a late or unasked ACK is known to answer a heartbeat."""
        id = self.take()
        return self._heartbeat_prefix + id[len(self._prefix) :]

    def is_ours(self, id: str) -> bool:
        """Whether this process made it, for anything but a heartbeat."""
        return id.startswith(self._prefix)

    def is_of_heartbeat(self, id: str) -> bool:
        return id.startswith(self._heartbeat_prefix)


@dataclass
class Sender:
    application: str  # Our MSH-3, unless the peer addressed us by another name.
    drill: bool = False
    control_ids: ControlIds = field(default_factory=ControlIds)
    _now: tuple[float, str] = (0, "")

    def now(self) -> str:
        if (second := time.time() // 1) != self._now[0]:
            self._now = second, time.strftime("%Y%m%d%H%M%S+0000", time.gmtime(second))
        return self._now[1]

    def msh(self, to: Header, kind: str, now: str, control_id: str, charset: str = "") -> str:
        """The MSH of a message of `kind` that answers `to`."""
        fields = (
            *("MSH", "^~\\&", to.receiving_application or escape(self.application)),
            *(to.receiving_facility, to.application, to.facility, now, "", kind, control_id),
            self._processing_id(to),
            reply_version(to),
            *("", "", "", "", "", charset),
        )
        return join(fields, "|")

    def _processing_id(self, to: Header) -> str:
        if self.drill:
            return "T"
        if to.processing_id in ("P", "T", "D"):
            return to.processing_id
        return "P"

    def message(self, to: Header, kind: str, *segments: str, control_id: str = "") -> bytes:
        """A whole message, in the peer's character set."""
        now, control_id = self.now(), control_id or self.control_ids.take()
        body = "".join(f"\r{segment}" for segment in segments) + "\r"
        is_ascii = body.isascii() and self.msh(to, kind, now, control_id).isascii()
        charset = declared_charset(to.charset, is_ascii)
        return charsets.encode(self.msh(to, kind, now, control_id, charset) + body, charset)


def declared_charset(wanted: str, is_ascii: bool) -> str:
    """MSH-18 for a peer that wants this character set: UTF-8 is named only when it is needed."""
    if wanted in ("", charsets.UTF8):
        if is_ascii:
            return ""
        return charsets.UTF8
    return wanted
