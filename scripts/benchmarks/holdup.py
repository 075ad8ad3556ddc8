"""Another hospital's closures while one awkward input is taken, and what past rows cost."""

import asyncio
import io
import json
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

import httpx
import openpyxl

from benchmarks import samples, servers
from benchmarks.clients import Client, show
from broker.formats import inputs
from broker.formats.common.profile import CODES
from broker.formats.fhir.groups import writer as groups
from broker.formats.fhir.measures import writer as measures
from tests.support.postgres import Postgres

_STORES = os.environ.get("HAVE_BENCHMARK_STORES", "SQLite PostgreSQL").split()
_ONLY = os.environ.get("HAVE_BENCHMARK_ONLY", "").split(";")
_NATION, _BEDS = 7500, 1000
_SERVICES = CODES["service"][:30]
_SETTINGS = """
[[clients]]
name = "adt"
roles = ["publish"]
networks = ["127.0.0.1"]
application = "ADT"
beds = "{folder}/beds.csv"
[[feeds]]
name = "drop"
type = "folder"
path = "{folder}/drop"
settle = "0.1s"
"""
_MSH = "MSH|^~\\&|{}||||20260101120000+0000||{}|1|P|2.8\r"
_RTB = _MSH.format("HIS", "RTB^Z09^RTB_K13") + "RDF|2|tableLabel^ST~ID^ST\rRDT|Facility|A\r"
_Make = Callable[[], bytes]


class _Case(NamedTuple):
    name: str
    route: str  # "mllp", "folder", or the path of a POST.
    make: _Make
    held: _Make | None = None  # A report that the broker has taken before.


def _ago(minutes: float) -> str:
    return (datetime.now(UTC) - timedelta(minutes=minutes)).strftime("%Y-%m-%dT%H:%M:%SZ")


def _past_rows(count: int) -> bytes:
    """Each row has a time of its own, and one of the 30 services."""
    rows = (f"A,{_ago(count - n)},{_SERVICES[n % 30]},{n % 9}\n" for n in range(count))
    return ("id,updated,service,available\n" + "".join(rows)).encode()


def _wards_at_their_own_times(count: int) -> bytes:
    rows = (f"A,{_ago(count - n)},ward{n},{n % 9}\n" for n in range(count))
    return ("id,updated,service,available\n" + "".join(rows)).encode()


def _ed_rows(count: int, status: str = "normal") -> bytes:
    return ("id,ed_status\n" + "".join(f"F{n:05},{status}\n" for n in range(count))).encode()


def _workbook(count: int) -> bytes:
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    sheet.append(["id", "service", "available", "baseline"])
    for n in range(count):
        sheet.append([f"F{n // 10:05}", _SERVICES[n % 10], n % 9, 20])
    book.save(file)
    return file.getvalue()


def _have(count: int, services: int = 6, mark: int = 1) -> bytes:
    return samples.report(*(samples.facility(f"F{n:05}", mark, services) for n in range(count)))


def _large_facility(services: int) -> bytes:
    beds = "<bedCapacity><availableCount>1</availableCount></bedCapacity>"
    wards = "".join(f"<service><code>w{n}</code>{beds}</service>" for n in range(services))
    return f'<HAVE><facility ID="A"><services>{wards}</services></facility></HAVE>'.encode()


def _tiny_segments(count: int, kind: str = "RTB^Z09^RTB_K13") -> bytes:
    return (_MSH.format("HIS", kind) + "ZZZ|\r" * count).encode()


def _adt(count: int) -> bytes:
    def message(n: int) -> str:
        event = ("A01", "A03")[n // _BEDS % 2]
        at = (datetime.now(UTC) - timedelta(seconds=count - n)).strftime("%Y%m%d%H%M%S+0000")
        return f"{_MSH.format('ADT', f'ADT^{event}')}EVN|{event}|{at}\rPV1|1|I|W^{n % _BEDS}\r"

    return "".join(map(message, range(count))).encode()


def _groups(count: int) -> bytes:
    facilities = inputs.read(_have(count)).facilities
    found = (group for each in facilities for group in groups.groups(each, None, drill=False))
    return groups.batch(found, drill=False)


def _measure_reports(count: int) -> bytes:
    return measures.collection(inputs.read(_have(count)).facilities, drill=False)


def _registry(count: int) -> bytes:
    entries = [{"id": f"F{n:05}", "name": f"N{n}", "regions": [f"R{n % 50}"]} for n in range(count)]
    return json.dumps(entries).encode()


def _cases() -> Iterator[_Case]:
    post, nation = "/api/reports", partial(_have, _NATION)
    yield _Case("CSV, 5,000 past rows", post, partial(_past_rows, 5000))
    yield _Case("CSV, 50,000 past rows", "folder", partial(_past_rows, 50_000))
    yield _Case("CSV, 600 wards at their own times", post, partial(_wards_at_their_own_times, 600))
    yield _Case("CSV, 1,000 facilities in 14 KB", post, partial(_ed_rows, 1000))
    held = partial(_have, 1000, 30)
    yield _Case("CSV, updates of 1,000 x 30 services", post, partial(_ed_rows, 1000), held)
    yield _Case("CSV, 1,000 refused facilities", post, partial(_ed_rows, 1000, "clsoed"), held)
    yield _Case("XLSX, 20,000 rows", post, partial(_workbook, 20_000))
    yield _Case("HAVE, 1,000 facilities of 30 services", post, partial(_have, 1000, 30, 2), held)
    yield _Case("HAVE, one facility of 5,000 services", post, partial(_large_facility, 5000))
    yield _Case("ORU, a nation of 7,500", "mllp", lambda: samples.oru(nation())[1:-2])
    yield _Case("HL7, 100,000 tiny segments", "mllp", partial(_tiny_segments, 100_000))
    yield _Case("HL7, 200,000 tiny segments", post, partial(_tiny_segments, 200_000))
    yield _Case("HL7, 1,300,000 tiny segments", "mllp", partial(_tiny_segments, 1_300_000))
    yield _Case("QSB, 100,000 tiny segments", "mllp", partial(_tiny_segments, 100_000, "QSB^Z08"))
    yield _Case("RTB, 20,000 messages of one facility", "mllp", (_RTB * 20_000).encode)
    yield _Case("ADT, a batch of 50,000", "mllp", partial(_adt, 50_000))
    yield _Case("FHIR, Groups of 2,000 facilities", "/fhir", partial(_groups, 2000))
    yield _Case("FHIR, 2,000 MeasureReports", "/fhir", partial(_measure_reports, 2000))
    yield _Case("registry, 1,000 that report", "/api/registry", partial(_registry, 1000), held)
    yield _Case("registry, 7,500 that report", "/api/registry", partial(_registry, _NATION), nation)
    yield _Case("registry, 20,000 new", "/api/registry", partial(_registry, 20_000))


async def _post(broker: servers.Server, path: str, data: bytes) -> str:
    headers = {"Authorization": f"Bearer {servers.TOKEN}", "Content-Type": "application/json"}
    async with httpx.AsyncClient(headers=headers, trust_env=False, timeout=600) as http:
        answer = await http.post(broker.http + path, content=data)
    assert answer.status_code < 500, answer.text
    return str(answer.status_code)


async def _send(broker: servers.Server, route: str, data: bytes, drop: Path) -> str:
    """Returns the broker's verdict."""
    if route == "mllp":
        client = await Client.connect(broker.port)
        answer = await client.ask(b"\x0b%b\x1c\r" % data)
        return answer.partition(b"\rMSA|")[2][:2].decode()
    if route != "folder":
        return await _post(broker, route, data)
    file = drop / "input"
    file.write_bytes(data)
    while file.exists():
        await asyncio.sleep(0.05)
    return "failed" if any((drop / "failed").iterdir()) else "done"


async def _close_and_open(broker: servers.Server, waits: list[tuple[float, float]]) -> None:
    """Notes each wait from report to push: by the clock, and in the broker's processor time."""
    hospital, dispatch = await Client.connect(broker.port), await Client.connect(broker.port)
    pushes: asyncio.Queue[bytes] = asyncio.Queue()
    dispatch.on_push = pushes.put_nowait
    report = samples.oru(samples.report(samples.facility("OTHER", 1, whole=True)))
    await hospital.accepted(report)
    await dispatch.accepted(samples.qsb("T", "OTHER"))
    while True:
        state = ("closed", "normal")[len(waits) % 2]
        facility = samples.facility("OTHER", 1, whole=True).replace("advisory", state)
        report = samples.oru(samples.report(facility))
        start, cpu = time.perf_counter(), broker.cpu
        hospital.transport.write(report)
        assert f"|{state}|".encode() in await pushes.get()
        waits.append((time.perf_counter() - start, broker.cpu - cpu))
        await asyncio.sleep(0.02)


async def _try(case: _Case, db: str) -> str:
    data, waits = case.make(), list[tuple[float, float]]()
    with tempfile.TemporaryDirectory() as folder:
        drop = Path(folder, "drop")
        drop.mkdir()
        beds = (f"W^{n},BEDS{n % 2},{_SERVICES[n % 5]}\n" for n in range(_BEDS))
        Path(folder, "beds.csv").write_text("location,facility,service\n" + "".join(beds))
        async with servers.broker(_SETTINGS.format(folder=folder), db) as broker:
            if case.held:
                await _post(broker, "/api/reports", case.held())
            closing = asyncio.create_task(_close_and_open(broker, waits))
            while len(waits) < 3 and not closing.done():
                await asyncio.sleep(0.05)
            start, first = time.perf_counter(), len(waits)
            verdict = await _send(broker, case.route, data, drop)
            took = time.perf_counter() - start
            await asyncio.sleep(1.5)  # The input's entry in the message record is saved later.
            closing.cancel()
            with suppress(asyncio.CancelledError):
                await closing
    longest, cpu = (max(each) * 1e3 for each in zip(*waits[first:], strict=True))
    figure = f"a closure waits up to {longest:.0f} ms ({cpu:.0f} ms of processor time)"
    return f"{figure}; {len(data) / 1e6:.2f} MB by {case.route}: {verdict} after {took:.1f} s"


def _databases() -> Iterator[tuple[str, Callable[[], str]]]:
    if "SQLite" in _STORES:
        yield "SQLite", str
    if "PostgreSQL" in _STORES:
        with Postgres() as postgres:
            yield "PostgreSQL", postgres.new_database


async def _holdup() -> None:
    for store, new_database in _databases():
        for case in _cases():
            if any(words in case.name for words in _ONLY):
                show(f"{store}, {case.name}", await _try(case, new_database()))


async def _past() -> None:
    for store, new_database in _databases():
        for count in (5000, 50_000):
            table = _past_rows(count)
            async with servers.broker(db=new_database()) as broker:
                start, cpu = time.perf_counter(), broker.cpu
                assert await _post(broker, "/api/reports", table) == "200"
                took, cpu = time.perf_counter() - start, broker.cpu - cpu
            figure = f"{took:.2f} s; {cpu:.2f} s of processor time"
            show(f"{store}, {count} past rows, {len(table) // 1000} KB", figure)


PARTS = {"holdup": servers.for_each_checkout(_holdup), "past": servers.for_each_checkout(_past)}
