"""The checks read standard segments with python-hl7, and not with the server's parser."""

import pytest

from broker.formats.hl7v2 import er7
from broker.kit.checks.received import Received
from tests.support.samples import message, msh

REPLY = message(
    msh("RTB^Z09", to="Łódź^1.2.3^ISO", charset="UNICODE UTF-8"),
    "MSA|AE|42",
    "ERR|||207&x^Error|E||||A \\T\\ E",
    "ERR|||202",
    "QAK|T\\F\\1~other|OK",
)


@pytest.mark.parametrize(
    "data",
    [
        REPLY,
        REPLY.replace(b"\r", b"\n"),
        REPLY.replace(b"\r", b"\r\n"),
        b"\xef\xbb\xbf\n" + REPLY,
        REPLY.replace(b"AE|42", b"AE|4\rADD|2"),
        REPLY.replace(b"MSA|", b"msa|"),
        REPLY.replace(b"^~\\&", b"^~\\&#"),
        REPLY.replace(b"^", b"$").replace(b"\\", b"!"),
    ],
    ids=["CR", "LF", "CRLF", "BOM", "ADD", "lower case", "truncation", "other delimiters"],
)
def test_each_spelling_of_a_message_gives_the_same_fields(data):
    reply = Received(data)
    assert (reply.is_report, reply.acknowledged_id) == (True, "42")
    assert (reply.text("MSH", 5), reply.raw("MSH", 9)) == ("Łódź", "RTB^Z09")
    assert (reply.text("QAK", 1), reply.texts("ERR", 3)) == ("T|1", ["207", "202"])
    assert reply.refusal.startswith("refused with AE: A & E")
    assert (reply.text("QAK", 6), reply.text("QPD", 2), reply.raw("QID", 1)) == ("", "", "")


def test_a_mistake_in_the_servers_parser_does_not_reach_the_fields(monkeypatch):
    monkeypatch.setattr(er7.Segment, "raw", lambda *_: "")
    monkeypatch.setattr(er7.Segment, "text", lambda *_: "")
    reply = Received(REPLY)
    assert (reply.text("MSA", 1), reply.raw("MSA", 2)) == ("AE", "42")
