"""The memory that one input adds, at three sizes, in each format and of each awkward kind."""

import base64
import gzip
import json
import os
from collections.abc import Callable, Iterator
from functools import partial

import httpx

from benchmarks import samples, servers
from benchmarks.clients import show

_MEGABYTES = [int(each) for each in os.environ.get("HAVE_BENCHMARK_MB", "1 10 100").split()]
_ONLY = os.environ.get("HAVE_BENCHMARK_ONLY", "").split(";")
_MSH = "MSH|^~\\&|HIS||||20260101120000+0000||{}|1|P|2.8\r"
_RTB = _MSH.format("RTB^Z09^RTB_K13") + "RDF|2|tableLabel^ST~ID^ST\rRDT|Facility|A\r"
_WIDE = "\N{AMBULANCE}"  # One such character makes Python hold four bytes for each of a text's.


def _filled(around: str, item: str, most: int = 10**9, *, room: int) -> bytes:
    """`around` with numbered items in place of its `...`, as many as fit or else `most`.

    Long texts fill what room is left, so that this finds the worst case just within a limit.
    """
    head, tail = around.encode().split(b"...")
    each, room = item.encode(), room - len(around)
    number = min(most, room // len(each.replace(b"#", b"0" * 7)))
    items = b"".join(each.replace(b"#", b"%07d" % n) for n in range(number))
    if around.startswith("<"):
        remark = b"<remarks>%b</remarks>" % (b"x" * 2**18)
        items += remark * ((room - len(items)) // len(remark))
    return head + items + tail


def _nation(room: int) -> bytes:
    each = len(samples.facility("F00000", 1, 28, whole=True)) + 8
    return samples.report(
        *(samples.facility(f"F{n:05}", 1, 28, whole=True) for n in range(room // each - 1))
    )


def _in_base64(around: str, document: bytes) -> bytes:
    return around.encode().replace(b"...", base64.b64encode(document))


def _group(facility: str) -> str:
    owner = {"identifier": {"value": facility}}
    group = {"resourceType": "Group", "type": "device", "quantity": 1, "managingEntity": owner}
    return json.dumps({"resource": group}, separators=(",", ":")) + ","


def _long_texts(character: str) -> str:
    """Two facilities. The shorter text has the character, which keeps a report within its limit."""
    facility = '<facility ID="{}#"><remarks>{}</remarks></facility>'
    return facility.format("A", character + "x" * 250_000) + facility.format("B", "x" * 2**18)


def _cases(size: int) -> Iterator[tuple[str, Callable[[], bytes]]]:
    filled = partial(_filled, room=size)
    have, one = "<HAVE>...</HAVE>", '<HAVE><facility ID="A">...</facility></HAVE>'
    wards = "".join(f"<service><code>#-{n}</code></service>" for n in range(400))
    oru = _MSH.format("ORU^R01") + "OBX|1|ED|HAVE||^TEXT^XML^Base64^...\r"
    text = _MSH.format("ORU^R01") + f"OBX|1|TX|HAVE||{have}\r"
    envelope = "<EDXLDistribution><distributionStatus>Actual</distributionStatus>"
    envelope += "<distributionType>Report</distributionType><nonXMLContent><mimeType>text/xml"
    envelope += "</mimeType><contentData>...</contentData></nonXMLContent></EDXLDistribution>"
    v2xml = "<ORU_R01><MSH><MSH.9><MSG.1>ORU</MSG.1></MSH.9></MSH>...</ORU_R01>"
    bundle = '{"resourceType":"Bundle","type":"collection","entry":[...{}]}'
    group = '{"resourceType":"Group","id":null,"extension":[...{}]}'
    hospital = "<Hospital><OrganizationInformation><OrganizationID>#</OrganizationID>"
    hospital += "</OrganizationInformation></Hospital>"
    tags, packed = size // 17, size * 3 // 4

    yield "HAVE, full facilities", partial(_nation, size)
    yield "HAVE, full facilities in gzip", lambda: gzip.compress(_nation(size), 1)
    yield "HAVE, full facilities in an ORU", lambda: _in_base64(oru, _nation(packed))
    yield "HAVE, full facilities in EDXL-DE", lambda: _in_base64(envelope, _nation(packed))
    yield "HAVE, empty elements", lambda: filled(one, "<a/>")
    yield "HAVE, elements within the limit", lambda: filled(one, "<a>x</a>y", tags // 2)
    yield "HAVE, short texts", lambda: filled(one, "<remarks>x</remarks>y", tags // 2)
    yield "HAVE, attributes", lambda: filled(one, '<a b="" c=""/>', tags // 6)
    yield "HAVE, empty facilities", lambda: filled(have, '<facility ID="#"/>', tags // 4)
    yield (
        "HAVE, services",
        lambda: filled(
            have, f'<facility ID="#"><services>{wards}</services></facility>', size // 257 // 400
        ),
    )
    yield (
        "HAVE, one facility's services",
        lambda: filled(
            one.replace("...", "<services>...</services>"),
            "<service><code>#</code></service>",
            tags // 4,
        ),
    )
    yield "HAVE, long texts", lambda: filled(one, f"<remarks>{_WIDE}{'x' * 2**18}</remarks>")
    yield "HAVE, long texts in many facilities", lambda: filled(have, _long_texts(_WIDE))
    yield (
        "HAVE 1.0, empty hospitals",
        lambda: filled("<HospitalStatus>...</HospitalStatus>", hospital, tags // 6),
    )
    yield "ORU, long texts", lambda: filled(text, _long_texts("\N{EM DASH}"))
    yield "ORU, empty segments", lambda: filled(oru.replace("...\r", "\r..."), "OBX|\r")
    yield "RTB, facilities", lambda: filled(_RTB + "...", f"RDT|Facility|#{' ' * 80}\r")
    services = _RTB + "RDF|2|tableLabel~code\r..."
    yield "RTB, one facility's services", lambda: filled(services, "RDT|Service|a\r")
    yield "RTB, tiny segments", lambda: filled(_RTB + "...", "ZZZ|\r")
    yield "RTB, fields", lambda: filled(_RTB + "...", "ZZZ" + "|ab" * 11 + f"{' ' * 64}\r")
    yield "batch", lambda: filled("...", _RTB.replace("|A\r", f"|#{' ' * 1300}\r"))
    yield "v2 XML, fields", lambda: filled(v2xml, "<OBX><OBX.999/></OBX>", tags // 4)
    yield "FHIR, empty entries", lambda: filled(bundle, "{}," + " " * 40)
    yield "FHIR, facilities", lambda: filled(bundle, _group("#") + " " * 150)
    yield "FHIR, one facility's Groups", lambda: filled(bundle, _group("A") + " " * 150)
    yield "FHIR, extensions", lambda: filled(group, '{"a":{}},' + " " * 52)
    yield "table, rows", lambda: filled("id,ed_status\n...", "#,normal\n")
    yield (
        "table, long texts",
        lambda: filled("id,ed_status,remarks\n...", f"#,normal,{_WIDE}{'x' * 1900}\n"),
    )


async def compare() -> None:
    for megabytes in _MEGABYTES:
        for name, make in _cases(megabytes * 10**6):
            if any(words in name for words in _ONLY):
                show(f"{megabytes} MB, {name}", await _try(make(), megabytes))


async def _try(report: bytes, megabytes: int) -> str:
    """A new broker for each report, as a process remembers only its highest peak."""
    headers = {"Authorization": f"Bearer {servers.TOKEN}"}
    async with (
        servers.broker() as broker,
        httpx.AsyncClient(headers=headers, trust_env=False, timeout=600) as http,
    ):
        before, cpu = broker.memory(), broker.cpu
        answer = await http.post(f"{broker.http}/api/reports", content=report)
        assert answer.status_code < 500, answer.text
        added, cpu = broker.memory("VmHWM") - before, broker.cpu - cpu
    outcome = "taken"
    if answer.is_error:
        outcome = answer.json()["refused"][0]["message"][:80]
    return f"{added:.0f} MB, {added / megabytes:.1f}x; {cpu:.1f} s of processor time; {outcome}"
