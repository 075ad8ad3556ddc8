"""Plays the test cases to a subscriber, and asks it after each step what it now holds."""

import asyncio
import json
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import httpx
import msgspec

from broker import network
from broker.errors import PeerError, quoted
from broker.formats.hl7v2.framing import frame
from broker.kit.checks import cases
from broker.kit.checks.cases import Case, Step
from broker.kit.checks.results import Results
from broker.kit.checks.rules import CASE, Rule
from broker.kit.checks.subscriber import SubscriberCheck
from broker.rules.views import View

MAX_PICTURE = 2**20  # Bytes.
_BETWEEN_LOOKS = 0.02  # Seconds.


class Held(msgspec.Struct):
    """What a subscriber says of one hospital. It may say more than this."""

    ambulances: str | None = None
    beds: dict[str, int | None] | None = None


async def read_picture(place: str, timeout: float) -> dict[str, Held]:
    """From a URL or a file. Raises PeerError."""
    name = place
    try:
        if place.lower().startswith(("http://", "https://")):
            name = network.shown_url(place)
            async with asyncio.timeout(timeout):
                data = await _fetch(place)
        else:
            with Path(place).open("rb") as file:
                data = file.read(MAX_PICTURE + 1)
        if len(data) > MAX_PICTURE:
            raise ValueError(f"it is over {MAX_PICTURE} bytes")
        # Programs on Windows may write UTF-16, or a byte-order mark.
        return msgspec.json.decode(data.decode(json.detect_encoding(data)), type=dict[str, Held])
    except (OSError, httpx.HTTPError, httpx.InvalidURL) as error:
        problem = network.cause(error)
    except (ValueError, msgspec.MsgspecError) as error:
        problem = str(error)
    raise PeerError(f"cannot read the picture at {name}: {problem}")


async def _fetch(url: str) -> bytes:
    # Loading the system's authorities for each look is slow, and plain HTTP needs none.
    is_tls = url.lower().startswith("https://")
    plain, data = {"Accept-Encoding": "identity"}, b""
    async with (
        httpx.AsyncClient(verify=is_tls, trust_env=False, timeout=None, headers=plain) as http,
        http.stream("GET", url) as response,
    ):
        if response.status_code != 200:
            raise ValueError(f"the answer is HTTP {response.status_code}")
        async for chunk in response.aiter_raw():
            data += chunk
            if len(data) > MAX_PICTURE:
                break
    return data


class PictureCheck(SubscriberCheck):
    def __init__(
        self,
        results: Results,
        application: str,
        timeout: float,
        wait: float,
        place: str,
        view: View | None = None,
    ) -> None:
        super().__init__(results, application, timeout, wait, view)
        self._place = place  # Where the subscriber keeps its picture.
        # While all must be unknown, a new QSB waits, as its answer would fill the picture again.
        self._may_answer = asyncio.Event()
        self._may_answer.set()

    async def run(self, notify: Callable[[str], None]) -> None:
        results = self._results
        if not await self._first_query():
            return
        results.not_seen("acks", "it sent none, and Appendix B asks for none")
        played = cases.cases(self._view)
        for case in played:
            results.add_rule(Rule(case.name, CASE, case.text))
        notify(f"playing {len(played)} cases of the {self._view} view")
        try:
            # If no picture can be read at all, the check has not run, and no case has failed.
            await self._look(cases.opening(), self._timeout, any_picture=True)
            for case in played:
                await self._play(case)
        except PeerError as error:
            results.abort_reason = str(error)

    async def _first_report(self) -> bytes:
        await self._may_answer.wait()
        return self._messages(cases.opening())[0]

    async def _play(self, case: Case) -> None:
        for number, step in enumerate(case.steps, 1):
            self._may_answer.set()
            await self._until(lambda: self._connection, self._timeout)
            if self._connection is None or self._has_ended:
                raise PeerError(f"the subscriber had gone before step {number} of {case.name}")
            if not step.picture:
                self._may_answer.clear()
            with suppress(PeerError):  # If it has hung up, its picture will show that.
                await self._connection.write(b"".join(map(frame, self._messages(step))))
            await asyncio.sleep(step.silence)
            try:
                wrong = await self._look(step, self._wait)
            except PeerError as error:
                wrong = [str(error)]
            for difference in wrong:
                self._results.judge(case.name, False, f"step {number}: {difference}")
            if wrong:
                return
        self._results.judge(case.name, True, "")

    def _messages(self, step: Step) -> list[bytes]:
        assert self._query
        return list(
            map(self._noted, cases.messages_of(step, self._sender, self._query, self._view))
        )

    async def _look(self, step: Step, seconds: float, *, any_picture: bool = False) -> list[str]:
        """Looks until the picture is right, as the subscriber may still be reading the pushes."""
        end = time.monotonic() + seconds
        while True:
            is_last_look = time.monotonic() >= end
            try:
                found = list(differences(await read_picture(self._place, self._timeout), step))
                if not found or any_picture or is_last_look:
                    return found
            except PeerError:
                if is_last_look:
                    raise
            await asyncio.sleep(_BETWEEN_LOOKS)


def differences(picture: dict[str, Held], step: Step) -> Iterator[str]:
    """To leave a hospital or a count out is the same as to call it unknown."""
    for id in sorted(picture.keys() | step.picture.keys()):
        if id in step.may_be_absent and id not in picture:
            continue
        held, due = picture.get(id, Held()), Held(**step.picture.get(id, {}))
        values = {"ambulances": (held.ambulances or "unknown", due.ambulances or "unknown")}
        held_beds, due_beds = held.beds or {}, due.beds or {}
        for code in sorted(held_beds.keys() | due_beds.keys()):
            values[f"{code[:60]} beds"] = (_count(held_beds.get(code)), _count(due_beds.get(code)))
        for name, (shown, right) in values.items():
            if shown != right:
                yield f"{quoted(id)} has {name} {shown[:60]}; expected {right}"


def _count(free: int | None) -> str:
    if free is None:
        return "unknown"
    return str(free)
