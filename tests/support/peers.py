"""The other ends of a real broker's sockets. They use python-hl7, and none of our own code."""

import asyncio
import inspect
import socket

import hl7
from hl7.mllp import open_hl7_connection, start_hl7_server

from tests.support.samples import message, msh, oru, report

PATIENCE = 30  # Seconds before a test gives up on an event. No test passes by running them out.
LIMIT = 2**28


class Received:
    def __init__(self, raw):
        self.raw = raw
        self.lines = raw.decode(errors="replace").rstrip("\r").split("\r")

    def segments(self, name):
        return [line.split("|") for line in self.lines if line.startswith(name)]

    def __getitem__(self, place):
        """`received["MSA-1"]`, as python-hl7 reads it."""
        name, field = place.split("-")
        header = [line for line in self.lines if not line.startswith(("RDF", "RDT"))]
        segment = hl7.parse("\r".join(header)).segment(name)
        return str(segment[int(field)]) if int(field) < len(segment) else ""

    @property
    def errors(self):
        """Code, severity and user text of each ERR."""
        return [(err[3].split("^")[0], err[4], err[8]) for err in self.segments("ERR")]

    @property
    def beds(self):
        """Each facility's id, with the free beds of its first service."""
        beds = {}
        for row in self.segments("RDT"):
            if row[1] == "Facility":
                beds[id := row[2]] = None
            elif row[1] == "Service" and beds[id] is None and len(row) > 16 and row[16]:
                beds[id] = int(row[16])
        return beds

    def ack(self, code="AA", *more, control_id=None):
        return message(msh("ACK^Z09^ACK"), f"MSA|{code}|{control_id or self['MSH-10']}", *more)


def is_last_rtb(message, reason):
    """Whether it ends a subscription, and for this reason."""
    names = [line[:3] for line in message.lines]
    is_refusal = names == ["MSH", "MSA", "ERR", "QAK", "QPD"] and message["MSH-9"].startswith("RTB")
    return (
        is_refusal and message["MSA-1"] == message["QAK-2"] == "AE" and reason in message["ERR-8"]
    )


class Peer:
    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer

    @classmethod
    async def connect(cls, port, source="127.0.0.1", **options):
        options = {"limit": LIMIT, "local_addr": (source, 0), **options}
        return cls(*await open_hl7_connection("127.0.0.1", port, encoding="utf-8", **options))

    def send(self, data):
        self.writer.writeblock(data)

    async def receive(self, patience=PATIENCE):
        # Python 3.11's `wait_for` loses a cancellation that comes as the connection ends.
        async with asyncio.timeout(patience):
            return Received(await self.reader.readblock())

    async def ask(self, data):
        self.send(data)
        return await self.receive()

    async def publish(self, *facilities, org="ORG", more="", **header):
        ack = await self.ask(oru(report(*facilities, org=org, more=more), **header))
        assert ack["MSA-1"] == "AA", ack.lines
        return ack

    async def is_quiet(self):
        """Whether nothing was owed: replies keep their order, so a push would come first."""
        # HL7 keeps Z types for local use, so no release of the broker will take this one.
        reply = await self.ask(message(msh("ZZZ^Z99", id="PROBE")))
        return reply["MSH-9"].startswith("ACK") and reply["MSA-2"] == "PROBE"

    async def is_closed(self):
        try:
            async with asyncio.timeout(PATIENCE):
                return await self.reader.read(1) == b""
        except ConnectionError:
            return True

    def close(self):
        self.writer.close()


class Endpoint:
    """A subscriber's own listener. A test takes each connection and answers as it likes."""

    def __init__(self):
        # Bound but not listening, so that the port stays ours and refuses connections.
        self._holder = _bound(0)
        self.port = self._holder.getsockname()[1]
        self.url = f"mllp://127.0.0.1:{self.port}"
        self._connections = asyncio.Queue()
        self._peers = []
        self._server = None

    async def start(self, **options):
        def connected(reader, writer):
            self._peers.append(Peer(reader, writer))
            self._connections.put_nowait(self._peers[-1])

        self._server = await start_hl7_server(
            connected, sock=_bound(self.port), limit=LIMIT, **options
        )

    async def accept(self, patience=PATIENCE):
        async with asyncio.timeout(patience):
            return await self._connections.get()

    def stop(self):
        if self._server:
            self._server.close()
        for peer in self._peers:
            peer.close()

    def close(self):
        self.stop()
        self._holder.close()


def _bound(port):
    bound = socket.socket()
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
    bound.bind(("127.0.0.1", port))
    return bound


async def until(condition):
    """Waits for a state that has no event of its own, and returns what the condition did."""
    async with asyncio.timeout(PATIENCE):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(0.02)
