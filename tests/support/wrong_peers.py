"""A publisher and a subscriber for `check` to judge. Each is right but for one named `fault`.

They are written as text, and use none of our own code.
"""

import asyncio
import itertools
from contextlib import asynccontextmanager, suppress

from hl7.mllp import start_hl7_server

from tests.support.peers import LIMIT, Peer, Received
from tests.support.samples import DATA, Z08, message, msh

_ROWS = (DATA / "full-report.rows").read_text("utf-8").replace("ô", "o").splitlines()
_FIRST = next(n for n, line in enumerate(_ROWS) if line.startswith("RDT|Facility")) - 1
OPENING, FACILITY = _ROWS[:_FIRST], _ROWS[_FIRST:]


class Publisher:
    """With `conventions=False`, it knows Appendix B and HL7, and nothing of this project."""

    def __init__(self, fault="", *, conventions=True):
        self.fault, self.conventions = fault, conventions
        self.subscriptions, self.ended = [], set()
        self.subscribed = asyncio.Event()
        self._ids = itertools.count(1)

    @asynccontextmanager
    async def running(self):
        server = await start_hl7_server(self._attend, "127.0.0.1", 0, limit=LIMIT)
        async with server:
            yield f"mllp://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    async def _attend(self, reader, writer):
        self.peer = peer = Peer(reader, writer)
        with suppress(EOFError, OSError):
            while not writer.is_closing():
                request = await peer.receive()
                (self._subscribe if request["MSH-9"].startswith("QSB") else self._cancel)(request)
                if self.fault == "hangs up after each reply":
                    break
        peer.close()

    def _send(self, kind, request, *segments):
        id = 1 if self.fault == "control-ids" else next(self._ids)
        to = "SOMEONE" if self.fault == "addressed" else request["MSH-3"]
        data = message(msh(kind, app="HOSPITAL", to=to, id=id), *segments)
        if self.fault == "segments":
            data = data.replace(b"20260101120000", b"2026-01-01")
        if self.fault == "no frames":
            return self.peer.writer.write(data)
        return self.peer.send(data.replace(b"\r", b"\r\n") if self.fault == "framing" else data)

    def _ack(self, request, code="AA"):
        has_reason = code != "AA" and self.conventions and self.fault != "reason"
        errs = ["ERR|||207^Error^HL70357|E||||It cannot \x1b[2J be done"] * has_reason
        trigger = request["MSH-9"].split("^")[1]
        self._send(f"ACK^{trigger}^ACK", request, f"MSA|{code}|{request['MSH-10']}", *errs)

    def _subscribe(self, request):
        fault, tag = self.fault, request["QPD-2"]
        is_known = any(tag == other["QPD-2"] for other in self.subscriptions)
        if fault == "report" or (is_known and fault == "same-query"):
            return self._ack(request, "AE")
        if request["QPD-1"] != Z08 and fault != "wrong-query":
            return self._ack(request, "AE")
        if not (is_known and self.conventions):
            self.subscriptions.append(request)
        self.subscribed.set()
        if fault in ("one-frame", "reports elsewhere"):
            self._ack(request)
        if fault in ("reports elsewhere", "silent"):
            return None
        is_split = request["RCP-2"] == "1^RD" and self.conventions and fault != "parts"
        for ids, left in (("A", 1), ("B", 0)) if is_split else (("AB", 0),):
            self._report(request, "OTHER" if fault == "tag" else tag, ids, left)
        return None

    def _report(self, request, tag, ids="AB", left=0):
        counts = f"|2|{len(ids)}|{left}" if self.conventions else ""
        rows = [row.replace("|COMM-HOSP||", f"|{id}||") for id in ids for row in FACILITY]
        if self.fault == "tables":
            rows = [row.replace("|burnUnit|Y|", "|burnUnit||Y|") for row in rows]
        control_id = "WRONG" if self.fault == "acknowledged" else request["MSH-10"]
        header = (f"MSA|AA|{control_id}", f"QAK|{tag}|OK|{Z08}{counts}", f"QPD|{Z08}|{tag}")
        if request["QPD-8"] == "DISPATCH" and self.conventions:
            header += ("ZSB|FULL|20260101120046+0000",)
            state = "open" if self.fault == "dispatch-view" else "advisory"
            size, whole, rows = len(FACILITY), rows, []
            for n, id in enumerate(ids):
                rows += [*whole[n * size : (n + 1) * size], f"ZST|{id}|{state}|reported"]
        self._send("RTB^Z09^RTB_Z09", request, *header, *OPENING, *rows)

    def _cancel(self, request):
        fault, tag, is_example = self.fault, request["QID-1"], "J99" in request["MSH-9"]
        if is_example and (fault == "example-cancel" or not self.conventions):
            return self._ack(request, "AR")
        if fault == "never cancels" or (fault == "cancel" and not is_example):
            return self._ack(request, "AE")
        found = next((other for other in self.subscriptions if other["QPD-2"] == tag), None)
        if not found:
            is_repeat = tag in self.ended and self.conventions and fault != "same-cancel"
            return self._ack(request, "AA" if is_repeat or fault == "unknown-cancel" else "AE")
        self.subscriptions.remove(found)
        self.ended.add(tag)
        self._ack(request)
        if len(self.ended) == 1:  # Now is when a check watches for later reports.
            for other in self.subscriptions + [found] * (fault == "stops"):
                self._report(other, "OTHER" if fault == "pushes" else other["QPD-2"])
        return None


class Subscriber:
    """Acknowledges each push, subscribes again after a drop, and then cancels."""

    def __init__(self, fault=""):
        self.fault = fault
        self.seen = []
        self._ids = itertools.count(1)

    async def run(self, port):
        for tag in ("T", "T2" if self.fault == "reconnect" else "T"):
            self.peer = await Peer.connect(port)
            try:
                with suppress(EOFError, OSError):
                    await self._follow(tag)
            finally:
                self.peer.close()
            if self.fault == "never returns":
                break

    async def _follow(self, tag):
        name = "Z08^HAVE" if self.fault == "query" else Z08
        self._send("QSB^Z08^QSB_Q16", f"QPD|{name}|{tag}", "RCP|I")
        first = await self.peer.receive()
        if self.seen:
            self._send("QSX^J02^QCN_J01", f"QID|{'X' if self.fault == 'cancel' else tag}|{Z08}")
            await self.peer.receive()
            return
        self.seen.append(first)
        while self.fault != "stays":
            push = await self._receive()
            if self.fault != "never acknowledges":
                self._acknowledge(push)
            self.seen.append(push)

    async def _receive(self):
        if self.fault not in ("split-frame", "joined-frames") or len(self.seen) > 4:
            return await self.peer.receive()
        # The common mistakes: to take one read for one frame, or to look only at its first.
        data = await self.peer.reader.read(LIMIT)
        while not data.endswith(b"\x1c\r"):
            if self.fault == "split-frame":
                raise EOFError
            data += await self.peer.reader.readuntil(b"\r")
        return Received(data[1:].partition(b"\x1c")[0])

    def _acknowledge(self, push):
        refuses = {
            "push": len(self.seen) == 1,
            "escapes": b"\\T\\" in push.raw,
            "non-ascii": not push.raw.isascii(),
            "no-data": push["QAK-2"] == "NF",
            "parts": len(push.raw) > 2**16,
            "repeat": push.raw == self.seen[-1].raw,
            "live only": push["MSH-11"] != "P",
        }.get(self.fault)
        code = 202 if self.fault == "live only" else 207
        errs = [f"ERR|||{code}^Error^HL70357|E||||No"] if refuses else []
        id = "WRONG" if self.fault == "acks" else push["MSH-10"]
        self._send("ACK^Z09^ACK", f"MSA|{'AE' if refuses else 'AA'}|{id}", *errs)

    def _send(self, kind, *segments):
        id = 1 if self.fault == "control-ids" else next(self._ids)
        data = message(msh(kind, id=id), *segments)
        if self.fault == "no frames":
            self.peer.writer.write(data)
        else:
            self.peer.send(data.replace(b"\r", b"\n") if self.fault == "framing" else data)
