"""The kit's one MLLP client and listener. They use python-hl7, not the server's own framer."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hl7.mllp import open_hl7_connection, start_hl7_server

from broker import network
from broker.config.units import MllpAddress, host_and_port, mllp_address
from broker.errors import ConfigError, PeerError, Refusal, quoted
from broker.formats.hl7v2 import er7
from broker.formats.hl7v2.escapes import escape
from broker.formats.hl7v2.framing import COMMIT_ACK, END, START, frame
from broker.rules.query import Header

LIMIT = 256 * 2**20  # Bytes in a frame. python-hl7's default of 64 KiB is too few for a report.


@dataclass(frozen=True)
class Target:
    """Where a command connects, and who it says it is."""

    url: str
    application: str = "HAVE-CLI"
    facility: str = ""
    token: str = ""
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    timeout: float = 60

    @property
    def is_http(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    @property
    def address(self) -> MllpAddress:
        try:
            return mllp_address(self.url)
        except ValueError as expected:
            raise ConfigError(f"HAVE_BROKER_URL or --broker: {expected}") from None

    def tls(self) -> ssl.SSLContext:
        return network.client_tls(self.ca, self.cert, self.key)

    def unreachable(self, name: str, error: BaseException) -> PeerError:
        """Says why no connection was made, and which flag would help."""
        cause = network.cause(error)
        if isinstance(network.root_error(error), ssl.SSLCertVerificationError) and not self.ca:
            cause += "; if it is from a private authority, give that as --ca"
        return PeerError(f"cannot reach {name}: {cause}")

    def header(self, addressee: str = "") -> Header:
        """The MSH as the peer would send it, because our writers swap sender and receiver."""
        return Header(escape(addressee), "", escape(self.application), escape(self.facility))


class ReceiveTimeout(PeerError):
    """No message arrived in time, and the connection is still open."""


class ClientConnection:
    def __init__(self, name: str, reader: Any, writer: Any, timeout: float) -> None:
        self.name = name
        self._reader, self._writer, self._timeout = reader, writer, timeout
        self._unread_at_close = b""
        self.advice = ""  # What to add to the error if the peer hangs up before its first frame.

    async def send(self, message: bytes) -> None:
        await self.write(frame(message))

    async def write(self, data: bytes) -> None:
        """Sends bytes as they are, with no framing."""
        try:
            self._writer.write(data)
            async with asyncio.timeout(self._timeout):
                await self._writer.drain()
        except OSError as error:
            raise PeerError(f"cannot send to {self.name}: {network.cause(error)}") from None

    async def block(self, timeout: float | None = None) -> bytes:
        """Every byte up to the end of the next frame. Without a `timeout`, it waits for ever."""
        try:
            async with asyncio.timeout(timeout):
                while True:
                    # Not `readblock`, which loses the frame after a stray byte.
                    block: bytes = await self._reader.readuntil(END)
                    self.advice = ""
                    if payload(block) != COMMIT_ACK:
                        return block
        except TimeoutError as error:
            if error.errno:  # TCP timed out, not our own timer, so the connection is gone.
                raise PeerError(f"the connection to {self.name} timed out") from None
            raise ReceiveTimeout(self._with_unframed(f"no answer from {self.name}")) from None
        except asyncio.LimitOverrunError:
            raise PeerError(f"{self.name} sent a frame of over {LIMIT} bytes") from None
        except (OSError, EOFError) as error:
            problem = f"{self.name} closed the connection"
            if isinstance(error, ssl.SSLError):
                problem += f": {network.cause(error)}"
            self._unread_at_close = getattr(error, "partial", self._unread_at_close)
            raise PeerError(self._with_unframed(problem) + self.advice) from None

    async def frame(self, timeout: float | None = None) -> bytes:
        """The next frame's payload."""
        return payload(await self.block(timeout))

    @property
    def unframed(self) -> str:
        """Describes any received bytes that are not a whole frame, for an error message."""
        # asyncio has no public way to look into a reader's buffer.
        data = self._unread_at_close or self._reader._buffer
        data = bytes(data.rpartition(END)[2][:200])  # Whole frames may still wait to be read.
        text = data.strip(b"\r\n \0").decode(errors="replace")
        if not text:
            return ""
        return f"{quoted(text)} came, which is not a whole MLLP frame"

    def _with_unframed(self, problem: str) -> str:
        if self.unframed:
            return f"{problem}; {self.unframed}"
        return problem

    def close(self) -> None:
        self._writer.close()

    async def receive(self, timeout: float | None = None) -> er7.Message:
        try:
            return er7.parse(await self.frame(timeout))
        except Refusal as refusal:
            raise PeerError(f"{self.name} sent something that is not HL7: {refusal}") from None

    async def ask(self, message: bytes) -> er7.Message:
        await self.send(message)
        return await self.receive(self._timeout)


@asynccontextmanager
async def connect(target: Target) -> AsyncIterator[ClientConnection]:
    address = target.address
    tls = target.tls() if address.tls else None
    try:
        opening = open_hl7_connection(
            address.host, address.port, limit=LIMIT, encoding="utf-8", ssl=tls
        )
        async with asyncio.timeout(min(target.timeout, 10)):
            reader, writer = await opening
    except OSError as error:
        raise target.unreachable(str(address), error) from None
    network.tune(writer.get_extra_info("socket"))
    connection = ClientConnection(str(address), reader, writer, target.timeout)
    if not address.tls:
        connection.advice = "; if it uses TLS, write mllps://"
    try:
        yield connection
    finally:
        writer.close()


@asynccontextmanager
async def serve(
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
    timeout: float,
    handle: Callable[[ClientConnection], Awaitable[None]],
) -> AsyncIterator[MllpAddress]:
    """Gives each connection to `handle`, until that returns or raises PeerError."""
    listener = network.listen(host, port, "MLLP")

    async def handle_quietly(connection: ClientConnection) -> None:
        with suppress(PeerError):
            await handle(connection)

    def connected(reader: Any, writer: Any) -> None:
        peer = host_and_port(*(writer.get_extra_info("peername") or ("unknown", 0))[:2])
        task = group.create_task(handle_quietly(ClientConnection(peer, reader, writer, timeout)))
        tasks.add(task)
        task.add_done_callback(tasks.discard)
        task.add_done_callback(lambda _: writer.close())

    tasks: set[asyncio.Task[None]] = set()
    try:
        async with asyncio.TaskGroup() as group:
            server = await start_hl7_server(connected, sock=listener, limit=LIMIT, ssl=tls)
            try:
                yield MllpAddress(host, listener.getsockname()[1], tls is not None)
            finally:
                server.close()
                for task in tasks:
                    task.cancel()
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


def payload(block: bytes) -> bytes:
    return block.removesuffix(END).rpartition(START)[2]
