"""The servers that the broker is compared with. Each runs on a socket that it is handed."""

import asyncio
import socket
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import hl7
import hl7.mllp
import uvloop

_ACCEPTED = b"\x0bMSH|^~\\&|\rMSA|AA|1\r\x1c\r"
_subscribers: list[asyncio.Transport] = []


class Relay(asyncio.Protocol):
    """Passes each frame from a publisher to every subscriber, and drops their ACKs unread."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.subscribed, self.buffer = False, b""

    def data_received(self, data: bytes) -> None:
        if self.subscribed:
            return
        self.buffer += data
        if not self.buffer.endswith(b"\x1c\r"):
            return
        frame, self.buffer = self.buffer, b""
        self.transport.write(_ACCEPTED)
        if b"|QSB^" in frame:
            self.subscribed = True
            _subscribers.append(self.transport)
        else:
            self.publish(frame)

    def publish(self, frame: bytes) -> None:
        for subscriber in _subscribers:
            subscriber.write(frame)


class PythonHl7Relay(Relay):
    """Builds the message once, and serialises it for each subscriber with its own MSH-10."""

    def publish(self, frame: bytes) -> None:
        message = hl7.parse(frame[1:-2].decode())
        for number, subscriber in enumerate(_subscribers):
            message["MSH.10"] = str(number)
            subscriber.write(b"\x0b" + str(message).encode() + b"\x1c\r")


async def _acknowledge(reader: Any, writer: Any) -> None:
    with suppress(EOFError, ConnectionError):
        while True:
            writer.writemessage((await reader.readmessage()).create_ack())
            await writer.drain()


async def _serve(name: str, listening: socket.socket) -> None:
    if name == "acknowledge":
        server = await hl7.mllp.start_hl7_server(_acknowledge, sock=listening, encoding="utf-8")
    else:
        protocol = {"relay": Relay, "python-hl7": PythonHl7Relay}[name]
        server = await asyncio.get_running_loop().create_server(
            protocol, sock=listening, backlog=4096
        )
    await server.serve_forever()


def _copy(listening: socket.socket, file: str) -> None:
    data = Path(file).read_bytes()
    connection, _ = listening.accept()
    while connection.recv(4096):
        connection.sendall(data)


if __name__ == "__main__":
    handed = socket.socket(fileno=int(sys.argv[2]))
    if sys.argv[1] == "copy":
        _copy(handed, sys.argv[3])
    else:
        uvloop.run(_serve(sys.argv[1], handed))
