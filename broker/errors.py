"""Every error that the broker raises on purpose."""

import re
from collections.abc import Sequence
from enum import IntEnum

# What `quoted` writes, and any words before it which show that it is a name and not a value.
# An apostrophe within a word, or at the start of a facility's id, opens no quotation.
_QUOTATION = re.compile(
    r"""(?P<name>(?:column|sheet|expected) )?(?<!\w)(?<!facility )(?P<mark>['"])"""
    r"""(?P<text>(?:\\.|(?!(?P=mark)(?!\w)).)*+)(?P=mark)?""",
    re.DOTALL,
)


class Code(IntEnum):
    """HL7 table 0357."""

    MESSAGE_ACCEPTED = 0
    SEGMENT_SEQUENCE_ERROR = 100
    REQUIRED_FIELD_MISSING = 101
    DATA_TYPE_ERROR = 102
    TABLE_VALUE_NOT_FOUND = 103
    VALUE_TOO_LONG = 104
    UNSUPPORTED_MESSAGE_TYPE = 200
    UNSUPPORTED_EVENT_CODE = 201
    UNSUPPORTED_PROCESSING_ID = 202
    UNSUPPORTED_VERSION_ID = 203
    UNKNOWN_KEY_IDENTIFIER = 204
    DUPLICATE_KEY_IDENTIFIER = 205
    APPLICATION_RECORD_LOCKED = 206
    APPLICATION_INTERNAL_ERROR = 207

    @property
    def text(self) -> str:
        return self.name.replace("_", " ").capitalize()


class BrokerError(Exception):
    """Its text is one line for a person, and names the cause."""


class ConfigError(BrokerError):
    """A setting, file or port that the operator must fix."""


class PeerError(BrokerError):
    """The other end is unreachable, or made no sense."""


class Refusal(BrokerError):
    """A message that we will not take, with its HL7 error code and its ERR-2 `location`."""

    default_code = Code.DATA_TYPE_ERROR

    def __init__(self, message: str, code: Code | None = None, location: str = "") -> None:
        super().__init__(message)
        self.code = self.default_code if code is None else code
        self.location = location


class ApplicationError(Refusal):
    """AE: the content is wrong, so sending it again will not help."""


class Malformed(ApplicationError):
    """It cannot be parsed, perhaps only because it is cut short."""


class ApplicationReject(Refusal):
    """AR: it is refused whatever its content."""


class Forbidden(ApplicationReject):
    """The sender may not do this."""

    default_code = Code.APPLICATION_INTERNAL_ERROR


class TooLarge(ApplicationReject):
    """It is past one of the limits."""

    default_code = Code.VALUE_TOO_LONG


class Unavailable(ApplicationReject):
    """The fault is ours, and a retry may work."""

    default_code = Code.APPLICATION_INTERNAL_ERROR


def quoted(value: str, limit: int = 60) -> str:
    """A peer's text, short and printable enough to stand inside an error message."""
    return repr(value if len(value) <= limit else value[:limit] + "...")


def listed(names: Sequence[str], most: int) -> str:
    """The first few names, and how many more there are."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text


def unquoted(message: str, kept: bytes = b"") -> str:
    """The message without the values that it quotes, which may be about a patient.

    A quotation stays if it is also in `kept`, the part of the input that is stored anyway.
    """

    def blank(quotation: re.Match[str]) -> str:
        if quotation["name"] or quotation["text"].encode(errors="replace") in kept:
            return quotation[0]
        return "(not kept)"

    return _QUOTATION.sub(blank, message)
