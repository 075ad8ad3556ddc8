"""The messages that the benchmarks send."""

import base64
import re
from pathlib import Path

from broker.formats.common.profile import CODES

_FULL = (Path(__file__).parents[2] / "tests/data/full-report.xml").read_text(encoding="utf-8")
_START, _END = _FULL.index("  <facility "), _FULL.index("  <remarks>Morning")
_UNDATED = re.sub("<lastUpdate>.*</lastUpdate>", "", _FULL[_START:_END])
_SERVICES = re.search(r"(?s)(?<=<services>).*(?=</services>)", _UNDATED)
assert _SERVICES
_HEAD, _TAIL = _UNDATED[: _SERVICES.start()], _UNDATED[_SERVICES.end() :]


def _service(code: str, beds: int) -> str:
    return f"""
      <service>
        <name><defaultText>Ward for {code}</defaultText></name>
        <code>{code}</code>
        <status><isOK>true</isOK><colourStatus><colourCode>green</colourCode></colourStatus></status>
        <bedCapacity><availableCount>{beds}</availableCount><baselineCount>20000</baselineCount></bedCapacity>
      </service>"""


def facility(id: str, mark: int, services: int = 6, *, whole: bool = False) -> str:
    """Its first ward has `mark` free beds. The default makes a push of 6 KB.

    With `whole`, it has every other section of a report as well.
    """
    codes = CODES["service"]
    wards = "".join(_service(codes[n % len(codes)], 3 if n else mark) for n in range(services))
    number = int(re.sub(r"\D", "", id) or 0)
    place = f"{25 + number % 97 / 4} {-125 + number // 97 % 80 * 0.7:.1f}"
    head = _HEAD.replace("COMM-HOSP", id).replace("36.578871 -121.913183", place)
    return head + wards + (_TAIL if whole else "</services></facility>\n")


def report(*facilities: str) -> bytes:
    return (_FULL[:_START] + "".join(facilities) + _FULL[_END:]).encode()


def nation(size: int, mark: int = 1) -> bytes:
    return oru(report(*(facility(f"F{number:05}", mark) for number in range(size))))


def marked(mark: int) -> bytes:
    """The first ward's free and baseline beds, as a push has them."""
    return b"|%d|20000" % mark


def has_mark(push: bytes, mark: int) -> bool:
    return marked(mark) + b"\r" in push


def _message(application: str, kind: str, *segments: str) -> bytes:
    msh = f"MSH|^~\\&|{application}||||20260101120000+0000||{kind}|1|P|2.8"
    return b"\x0b" + "\r".join((msh, *segments, "")).encode() + b"\x1c\r"


def oru(document: bytes) -> bytes:
    obx = f"OBX|1|ED|HAVE||^TEXT^XML^Base64^{base64.b64encode(document).decode()}||||||F"
    return _message("HIS", "ORU^R01^ORU_R01", "OBR|1|||HAVE", obx)


def change(id: str, mark: int) -> bytes:
    return oru(report(facility(id, mark)))


def qsb(tag: object, filters: str = "", application: str = "EMS") -> bytes:
    qpd = f"QPD|Z08^HAVE 2.0 Subscription^HL70471|{tag}|{filters}"
    return _message(application, "QSB^Z08^QSB_Q16", qpd, "RCP|I||||N")


def qsx(tag: object) -> bytes:
    return _message("EMS", "QSX^J02^QCN_J01", f"QID|{tag}|Z08")


ACK = _message("EMS", "ACK^Z09^ACK", "MSA|AA|%b")
