"""Several messages in one file or frame."""

import gzip

import pytest

import broker as library
from broker.formats.hl7v2 import batches
from broker.kit.validation import validate
from tests.formats.messages import BHS, FHS, A, B, beds, held
from tests.support.harness import client
from tests.support.samples import facility, message, msh, oru, report

BATCHES = {
    "bare": A + B,
    "joined": A.rstrip() + B,
    "batch": BHS + A + B + b"BTS|2\r",
    "file": FHS + BHS + A + b"BTS|1\r" + BHS + B + b"BTS\rFTS|2\r",
    "framed": b"\x0b" + A + b"\x1c\r\x0b" + B + b"\x1c\r",
    "marked": b"\xef\xbb\xbf" + A + b"\xef\xbb\xbf" + B,
    "utf-16": (A + B).decode().encode("utf-16"),
    "gzip": gzip.compress(A + B),
}


@pytest.mark.parametrize("name", BATCHES)
def test_each_message_of_a_file_is_read_and_validated(name):
    assert beds(library.read(BATCHES[name]).report) == {"A": 1, "B": 2}
    verdict = validate(BATCHES[name])
    assert (verdict.contents, verdict.errors) == (["ORU^R01"] * 2, 0)


async def test_a_batch_is_applied_without_its_test_and_foreign_messages(broker):
    test, foreign = oru(report(facility("T")), mode="T"), message(msh("ADT^A01", app="HIS"))
    ack = await (await broker.connect()).ask(BHS + A + test + foreign + B + b"BTS|4\r")
    assert (ack["MSA-1"], ack["MSA-2"], held(broker)) == ("AE", "1", {"A": 1, "B": 2})
    assert [(code, text[:9]) for code, severity, text in ack.errors if severity == "E"] == [
        ("202", "message 2"),
        ("200", "message 3"),
    ]


async def test_a_batch_does_not_lend_one_clients_rights_to_another(start):
    rights = {"networks": ["127.0.0.1"], "application": "HIS"}
    broker = await start(clients=[client("his", "publish", **rights)])
    peer = await broker.connect()
    ack = await peer.ask(A + oru(report(facility("B")), app="OTHER"))
    assert (ack["MSA-1"], held(broker)) == ("AR", {})
    assert (await peer.ask(A + B))["MSA-1"] == "AA"


@pytest.mark.parametrize("header", [b"\rBTS", b"\r" + b" " * 50 + b"MSH#", b"MSH|^~\\&|"])
def test_a_header_is_found_wherever_it_lies_after_a_long_document(header):
    for length in range(2**17 - 80, 2**17 + 10):
        first = b"MSH|^~\\&|\rOBX|".ljust(length, b"A")
        assert not batches.is_batch(first + b"BTSMSH")
        assert len(batches.pieces(first + header)) == 2
