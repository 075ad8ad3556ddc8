"""A subscriber to the dispatch view that reconnects, and knows when it knows nothing.

    python subscriber.py HOST PORT FILE

It needs only Python. It keeps its picture in FILE: put your own screen in the place of `show`.
docs/how-to/subscribe.md explains each step.
"""

import json
import re
import signal
import socket
import sys
import time
import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

APPLICATION, TAG = "COUNTY-EMS", "CAD"
START, END = b"\x0b", b"\x1c\r"
TIME = "%Y%m%d%H%M%S%z"
ESCAPES = {"F": "|", "S": "^", "T": "&", "R": "~", "E": "\\"}
Segments = list[list[str]]
Picture = dict[str, dict[str, Any]]


class NoSubscription(Exception):
    """The broker refused the subscription, or has ended it."""


def show(picture: Picture) -> None:
    """A hospital or a count that is not in the picture is unknown."""
    draft = Path(f"{sys.argv[3]}.tmp")
    draft.write_text(json.dumps(picture))
    draft.replace(sys.argv[3])


def send(link: socket.socket, kind: str, *segments: str) -> None:
    now, id = datetime.now(UTC).strftime(TIME), uuid.uuid4().hex[:20]
    msh = f"MSH|^~\\&|{APPLICATION}||||{now}||{kind}|{id}|P|2.8"
    link.sendall(START + "\r".join([msh, *segments, ""]).encode() + END)


def messages(link: socket.socket) -> Iterator[Segments]:
    """Raises TimeoutError when one is later than the one before it promised."""
    received, deadline = b"", time.monotonic() + 60
    while True:
        while END not in received:
            if (left := deadline - time.monotonic()) <= 0:
                raise TimeoutError("the next message is late")
            link.settimeout(left)
            if not (data := link.recv(2**20)):
                raise ConnectionError("the broker closed the connection")
            received += data
        frame, _, received = received.partition(END)
        segments = [line.split("|") for line in frame.rpartition(START)[2].decode().split("\r")]
        if zsb := first(segments, "ZSB"):
            # Both times are the broker's, so our own clock need not be right.
            sent, due = (datetime.strptime(t, TIME) for t in (segments[0][6], zsb[2]))  # noqa: DTZ007
            deadline = time.monotonic() + (due - sent).total_seconds()
        yield segments


def first(segments: Segments, name: str) -> list[str]:
    return next((fields for fields in segments if fields[0] == name), [])


def unescape(text: str) -> str:
    return re.sub(r"\\([FSTRE])\\", lambda match: ESCAPES[match[1]], text)


def hospitals(segments: Segments) -> Picture:
    found: Picture = {}
    columns: list[str] = []
    beds: dict[str, int] = {}
    for name, *fields in segments:
        if name == "RDF":
            columns = [column.split("^")[0] for column in fields[1].split("~")]
        elif name == "RDT" and fields[0] == "Service":
            row = dict(zip(columns, fields, strict=False))
            if count := row.get("bedCapacity-availableCount"):  # Empty is unknown, not 0.
                code = unescape(row["Code"])
                beds[code] = beds.get(code, 0) + max(int(count), 0)
        elif name == "ZST":  # It ends the rows of one hospital.
            found[unescape(fields[0])] = {"ambulances": fields[1], "beds": beds}
            beds = {}
    return found


def follow(link: socket.socket) -> None:
    """Serves one connection, and raises when that is of no more use."""
    query = f"QPD|Z08^HAVE 2.0 Subscription^HL70471|{TAG}||||||DISPATCH"
    send(link, "QSB^Z08^QSB_Q16", query, "RCP|I")
    picture: Picture | None = None  # It is None until a FULL has come whole.
    gathered: Picture = {}
    for segments in messages(link):
        if err := first(segments, "ERR"):
            if err[4] == "E":
                raise NoSubscription(unescape(err[8]))
            print("warning:", unescape(err[8]), file=sys.stderr)
        if not (zsb := first(segments, "ZSB")):
            continue  # It is an ACK.
        news = hospitals(segments)
        if picture is not None:
            picture.update(news)
        if zsb[1] == "FAILING":
            picture = None
        elif zsb[1] == "FULL":
            total, here, to_come = map(int, first(segments, "QAK")[4:7])
            if here + to_come == total:
                gathered = {}
            gathered.update(news)
            if to_come == 0:
                picture = gathered
        show(picture or {})
        send(link, "ACK^Z09^ACK", f"MSA|AA|{segments[0][9]}")


def main() -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that `finally` runs.
    show({})
    while True:
        pause = 1
        try:
            with socket.create_connection((sys.argv[1], int(sys.argv[2])), timeout=10) as link:
                follow(link)
        except NoSubscription as reason:
            print("no subscription:", reason, file=sys.stderr)
            pause = 60
        except (OSError, ValueError, LookupError) as error:
            print("every status is unknown:", error, file=sys.stderr)
        finally:
            show({})
        time.sleep(pause)


if __name__ == "__main__":
    main()
