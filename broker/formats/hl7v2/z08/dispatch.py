"""ZSB and ZST, the two segments that the dispatch view adds to an RTB. They are our extension."""

import math
from datetime import timedelta
from functools import lru_cache

from broker.formats.common.dtm import read_dtm, write_dtm
from broker.formats.hl7v2.er7 import join
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.z08.cells import write_optional_dtm
from broker.rules.ambulances import Ambulances
from broker.rules.messages import PushKind

_WORDS: dict[PushKind, str] = {
    "FULL": "The whole scope",
    "CHANGE": "What has changed",
    "ALIVE": "Nothing has changed",
    "FAILING": "The broker cannot store reports, so every status is unknown",
}
ZSB_LENGTH = 100  # No ZSB has more bytes.


@lru_cache(maxsize=8)
def zsb(kind: PushKind, sent: str, seconds: float) -> bytes:
    """The segment with its CR. `sent` is MSH-7, and the next message is due in `seconds`."""
    # MSH-7 drops the fraction of its second, which the deadline must make up for.
    deadline = read_dtm(sent) + timedelta(seconds=math.ceil(seconds) + 1)
    return f"ZSB|{kind}|{write_dtm(deadline)}|{_WORDS[kind]}\r".encode()


def zst(facility_id: str, ambulances: Ambulances, marks: list[str]) -> str:
    """The segment with its CR."""
    answer = (ambulances.state, ambulances.cause)
    times = (write_optional_dtm(ambulances.since), write_optional_dtm(ambulances.until))
    words = ("~".join(marks), escape(ambulances.reason))
    return join(("ZST", escape(facility_id), *answer, *times, *words), "|") + "\r"
