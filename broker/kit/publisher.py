"""Sends one report, over MLLP or HTTP."""

import asyncio
from collections.abc import Callable, Iterator

from broker.errors import ApplicationError, PeerError, quoted
from broker.formats.common.context import Options
from broker.formats.common.decoding import is_xml, without_mark
from broker.formats.common.recognition import Format, format_of
from broker.formats.common.unpacking import unpacked
from broker.formats.hl7v2 import batches
from broker.formats.hl7v2.acks import Ack, read_ack
from broker.formats.hl7v2.oru import write_oru
from broker.formats.hl7v2.sender import Sender
from broker.formats.inputs import REPORT_MESSAGES, header_of
from broker.kit.client import Target, connect

OnSent = Callable[[float], None]  # Takes the share of an upload that is sent, from 0 to 1.
_CHUNK = 256 * 2**10


def publish(
    target: Target, report: bytes, mapping: bytes = b"", on_sent: OnSent | None = None
) -> Ack:
    """`mapping` is the TOML for a table. It is sent along, and the broker applies it."""
    report = unpacked(report, Options.max_size)
    _check_is_report(report)
    if target.is_http:
        return _over_http(target, report, mapping, on_sent)
    return asyncio.run(_over_mllp(target, report))


def _check_is_report(report: bytes) -> None:
    """A broker would accept a subscription or a cancel too, and act on it."""
    header = header_of(report)
    if (
        header
        and header.type not in (*REPORT_MESSAGES, "ADT")
        and not batches.is_batch(without_mark(report))
    ):
        kind = quoted(f"{header.type}^{header.trigger}")
        raise ApplicationError(
            f"MSH-9 is {kind}, which holds no report; use `have-broker send` for it"
        )


async def _over_mllp(target: Target, report: bytes) -> Ack:
    if is_xml(report) and header_of(report):
        message = without_mark(report)  # HL7's XML encoding needs no ORU around it.
    elif is_xml(report):
        message = write_oru(Sender(target.application), target.header(), report)
    elif batches.is_er7(text := without_mark(report)):
        message = b"".join(piece + b"\r" for piece in batches.pieces(text))
    elif format_of(without_mark(report)) is Format.JSON:
        raise ApplicationError(
            "FHIR JSON does not go over MLLP; give --broker an http:// or https:// URL"
        )
    else:
        raise ApplicationError(
            "neither HAVE XML nor an HL7 message; "
            "for a table, give --broker an http:// or https:// URL"
        )
    sent = header_of(message)
    async with connect(target) as connection:
        ack = read_ack(await connection.ask(message))
        if ack.code == "CA" and sent and sent.application_ack == "AL":
            ack = read_ack(await connection.receive(target.timeout))
    return ack


def _over_http(target: Target, report: bytes, mapping: bytes, on_sent: OnSent | None) -> Ack:
    from broker.kit.http import call

    query = {}
    if mapping:
        query["mapping"] = without_mark(mapping).decode()
    body: bytes | Iterator[bytes] = report
    if on_sent:
        body = _in_chunks(report, on_sent)
    length = {"Content-Length": str(len(report))}
    status, answer = call(target, "POST", "/api/reports", length, content=body, params=query)
    if not isinstance(answer, dict) or not {"accepted", "error"} & answer.keys():
        raise PeerError(f"the server answered {status}, and not as a broker does")
    refused, warnings = (list(map(_line, answer.get(key, ()))) for key in ("refused", "warnings"))
    if status == 200:
        return Ack("AA", "", [], warnings)
    return Ack("AE", "", refused or [answer["error"]], warnings)


def _in_chunks(report: bytes, on_sent: OnSent) -> Iterator[bytes]:
    for start in range(0, len(report), _CHUNK):
        yield report[start : start + _CHUNK]
        on_sent(min((start + _CHUNK) / len(report), 1))


def _line(finding: dict[str, object]) -> str:
    place = ", ".join(f"{key} {finding[key]}" for key in ("facility", "line") if finding.get(key))
    if place:
        return f"{place}: {finding['message']}"
    return str(finding["message"])
