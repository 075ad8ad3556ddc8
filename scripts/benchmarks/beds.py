"""ADT that moves beds, beside a server that only parses and acknowledges the same messages."""

import asyncio
import itertools
import statistics
import tempfile
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from benchmarks import rates, samples, servers
from benchmarks.clients import Client, show

BEDS, FACILITIES = 1000, 2
_RUNS = 3
_SERVICES = ("intensiveCare", "burnUnit", "pediatrics", "surgery")
_CLIENT = """
[[clients]]
name = "adt"
roles = ["publish"]
networks = ["127.0.0.1"]
application = "ADT"
beds = "{beds}"
"""
_PATIENT = (
    "PID|1||{number}^^^HOSP^MR~9{number}^^^STATE^PI||Example^Patient^A^^^^L||19700101|F|||"
    "1 Example Street^^Monterey^CA^93940^USA^H||^PRN^PH^^^831^5550100|||||8{number}\r"
    "PV1|1|I|{bed}^HOSP^^B^Main^4|E|||1234^Example^Doctor^^^Dr^^^HOSP|||MED||||7|||||"
    "7{number}^^^HOSP^VN|||||||||||||||||||||||||{time}\r"
)


def _location(bed: int) -> str:
    return f"W{bed // 40}^{bed % 40 // 2}^{'AB'[bed % 2]}"


def _message(event: str, number: int, bed: int) -> bytes:
    time = datetime.now(UTC).strftime("%Y%m%d%H%M%S+0000")
    rest = f"NPU|{_location(bed)}|U\r"
    if event != "A20":
        rest = _PATIENT.format(number=1_000_000 + number, bed=_location(bed), time=time)
    header = f"MSH|^~\\&|ADT|HOSP|||{time}||ADT^{event}|{number}|P|2.5.1"
    return f"\x0b{header}\rEVN|{event}|{time}\r{rest}\x1c\r".encode()


def _stays() -> Iterator[bytes]:
    """Each bed in turn is cleaned, filled, has its patient's details changed, and is vacated."""
    for number in itertools.count():
        bed, lap = number % BEDS, number // BEDS
        yield _message(("A20", "A01", "A08", "A03")[(bed + lap) % 4], number, bed)


async def compare() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = (f"{_location(n)},F{n * FACILITIES // BEDS},{_SERVICES[n % 4]}" for n in range(BEDS))
        beds = Path(folder, "beds.csv")
        beds.write_text("\n".join(["location,facility,service", *rows]))
        settings = _CLIENT.format(beds=beds.as_posix())
        async with servers.broker(settings) as broker, servers.baseline("acknowledge") as plain:
            await _compare(broker, plain)


async def _compare(broker: servers.Server, plain: servers.Server) -> None:
    ours, theirs = await rates.connections(broker), await rates.connections(plain)
    to_us, to_them = _stays(), _stays()
    each, others = [], []
    for _ in range(_RUNS):
        each.append(await rates.answer_rate(ours, to_us, lambda ack: b"\rERR" not in ack))
        await asyncio.sleep(1.5)
        others.append(await rates.answer_rate(theirs, to_them, lambda ack: b"|ACK^" in ack))
    rate, other = statistics.median(each), statistics.median(others)
    show("hl7.mllp, parsing and acknowledging", f"{other:.0f} a second")
    show(f"broker, ADT for {BEDS} beds, synced", f"{rate:.0f} a second; {rate / other:.2f}x")

    subscriber, pushes = await Client.connect(broker.port), list[bytes]()
    await ours[0].accepted(_message("A01", 0, 0))
    assert b"RDT|Facility|F0|" in await subscriber.accepted(samples.qsb("T", "F0"))
    subscriber.on_push = pushes.append
    for number in range(1, 201):
        await ours[0].accepted(_message(("A08", "A01")[number % 2], number, 0))
    show("pushes for 200 messages that change no count", str(len(pushes)))
