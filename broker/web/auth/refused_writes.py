"""Lists the writes that are refused for their token or role, so that an admin can see why.

Anyone can cause these, so only so many are listed. The body and the token are never looked at.
"""

from collections import Counter

from fastapi import Request

from broker import logs
from broker.config.units import host_and_port
from broker.core.clock import Clock
from broker.core.commit.message_record import MessageRecord

PERIOD = 60.0  # Seconds.
MAX_PER_SENDER, MAX_IN_ALL = 10, 100  # In one period, on one node.


class RefusedWrites:
    def __init__(self, record: MessageRecord, clock: Clock) -> None:
        self._record, self._clock = record, clock
        self._began = clock.monotonic()
        self._listed = Counter[tuple[str, str]]()  # In this period, by address and client.

    def note(self, request: Request, client: str, reason: str) -> None:
        """`client` is empty if the caller is not known."""
        if (now := self._clock.monotonic()) - self._began >= PERIOD:
            self._began, self._listed = now, Counter()
        address, port = request.client or ("", 0)
        sender = (address, client)
        if self._listed[sender] >= MAX_PER_SENDER or self._listed.total() >= MAX_IN_ALL:
            self._record.count("in", "refused")
            return
        self._listed[sender] += 1
        if self._listed[sender] == MAX_PER_SENDER or self._listed.total() == MAX_IN_ALL:
            reason += "; for up to a minute, further refusals are not listed"
        route = f"{request.method} {request.url.path[:200]}"
        logs.warning("http.refused", address=address, client=client, route=route, reason=reason)
        peer = host_and_port(address, port)
        self._record.add("in", peer, b"", "refused", client=client, type=route, reason=reason)
