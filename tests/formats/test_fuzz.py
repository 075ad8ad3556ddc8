"""Damaged input only ever raises our own errors. `--fuzz-rounds` sets the length of the run."""

import random
import re
from contextlib import suppress
from datetime import UTC

import msgspec
import pytest

from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.have import v2
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.acks import read_ack, write_ack
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.framing import Framer, frame
from broker.formats.hl7v2.header import read_header
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.queries import read_cancel, read_query
from broker.formats.hl7v2.z08.rtb import Envelope, qak_counts, write_report
from broker.model import Report
from tests.support.samples import CANCEL, DATA, FULL_REPORT, message, msh, oru, qsb, report

SENDER = Sender("FUZZ")
XML = [file.read_bytes() for file in sorted(DATA.rglob("*.xml"))]
HL7 = [
    qsb(filters="A~B|surgery|36.6^-121.9^50|60|2999", rcp="D|5^RD|R|2998|M", charset="8859/1"),
    CANCEL.translate(bytes.maketrans(b"|^~\\&", b"!@%$*")),
    oru(report()),
    message(msh("ORU^R01", charset="BIG-5"), f"OBX|1|TX|HAVE||{escape(report().decode())}"),
    message(msh("ACK"), "MSA|AE|1", "ERR||MSH^1|207^x|E||||why"),
    write_report(SENDER, inputs.read(FULL_REPORT).reports[0]),
]
JUNK = [
    *b'| ^ ~ & \\ "" % < > / " &#0; &#x85; &amp; <a/> </ - . , 0 e NaN 1e999 +2400 MSH UAC'.split(),
    *(b"", b"\r", b"\n", b"\x0b", b"\x1c", b"\0", b"\xff", b"\xc3", b"\xef\xbb\xbf", b"9" * 5000),
    *(
        b"\\X00\\",
        b"\\XFF\\",
        b"\\X0B\\",
        "٣漢😀".encode(),
        b"_xD800_",
        b"9999-12-31T23:59:59-14:00",
    ),
]


def damaged(data, chance):
    for _ in range(chance.choice((1, 1, 2, 6))):
        # Mostly whole values, which get past the syntax to the code behind it.
        values = list(re.finditer(rb'(?<=[>|^"])[^<>|^"\r]*', data))
        if values and chance.random() < 0.7:
            start, end = chance.choice(values).span()
            new = chance.choice((chance.choice(JUNK), chance.choice(values)[0]))
        else:
            start = chance.randrange(len(data) + 1)
            end, source = start + chance.choice((0, 1, 40)), chance.randrange(len(data) + 1)
            new = chance.choice((chance.choice(JUNK), data[source : source + 80]))
        data = data[:start] + new + data[end:]
    return data


def read_and_pass_on(data):
    for read in inputs.read(data).reports:
        assert msgspec.json.decode(msgspec.json.encode(read), type=Report) == read
        assert not re.search(rb"[\x00-\x0c\x0e-\x1f]", write_report(SENDER, read))
        v2.write(read)


def answer(data):
    er7.redact(data)
    if start := er7.parse_msh(data):
        write_ack(SENDER, read_header(start), "AR")
    parsed = er7.parse(data)
    write_ack(SENDER, read_header(parsed), "AA")
    for read in (read_ack, read_cancel):
        with suppress(Refusal):
            read(parsed)
    Envelope(SENDER, read_query(parsed, UTC)).header("1", qak_counts(0, 0, 0), True)


@pytest.mark.parametrize("samples", [XML, HL7], ids=["xml", "hl7"])
def test_damaged_input_only_raises_our_own_errors(request, samples):
    chance = random.Random(request.config.option.seed)
    refused = 0
    for _ in range(rounds := request.config.option.fuzz_rounds):
        data = damaged(chance.choice(samples), chance)
        try:
            for payload in Framer(2**20).feed(frame(data)):
                with suppress(Refusal):
                    answer(payload if isinstance(payload, bytes) else payload.sample)
            read_and_pass_on(data)
        except Refusal:
            refused += 1
        except Exception as error:
            error.add_note(f"input: {data!r}")
            raise
    assert 0 < refused < rounds


async def test_a_real_broker_answers_damaged_messages_and_stays_up(request, broker):
    chance = random.Random(request.config.option.seed)
    peer = await broker.connect()
    for number in range(request.config.option.fuzz_rounds // 5):
        peer.send(damaged(chance.choice(HL7), chance))
        peer.send(message(msh("ZZZ^Z99", id=f"PROBE-{number}")))
        while f"PROBE-{number}".encode() not in (reply := await peer.receive()).raw:
            assert b"its log has the cause" not in reply.raw
    await broker.restart()  # All that it accepted must load again.
    assert (await (await broker.connect()).ask(qsb()))["MSA-1"] == "AA"
