"""The way in for every route: reads an input by its format, and hands the result to the core."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import datetime
from functools import partial

from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.facilities.beds import SingleBeds
from broker.core.facilities.intake import Intake
from broker.core.facilities.submission import Arrival, Submission
from broker.errors import Refusal
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.rules.reading import ParsedInput, Receipt, RejectedReport

# A report up to this size never waits for one of the two threads that read the larger ones.
SMALL = 64 * 1024
Read = Callable[[bytes, Options], ParsedInput]


class Inbox:
    def __init__(
        self, intake: Intake, beds: SingleBeds, options: Options, clock: Clock, *, is_drill: bool
    ) -> None:
        self.options = options
        self._intake, self._clock, self._is_drill = intake, clock, is_drill
        self._beds = beds
        self._readers = ThreadPoolExecutor(2, "reader")

    def close(self) -> None:
        self._readers.shutdown(wait=False, cancel_futures=True)

    async def receive(
        self,
        data: bytes,
        reporter: Principal,
        read: Read = inputs.read,
        written: datetime | None = None,
        redacted: bytes = b"",
        charset: str = "",
    ) -> Receipt:
        """Returns once what was accepted is on disk. Raises Refusal if nothing could be read.

        `redacted` is what may be stored of `data`, from a caller that has made that already.
        """
        arrival = Arrival(self._clock.now(), written)
        options = self._options(reporter, arrival, charset)
        if reporter.beds:
            options = replace(options, beds=reporter.beds)

        def prepare() -> Submission:
            parsed = read(data, options)
            stored = redacted or inputs.storable(data, options.max_size)
            return self._intake.prepare(parsed, stored, reporter, arrival)

        try:
            submission = await self._run(prepare, data)
        except RejectedReport as refusal:
            # Nothing of it is taken, but its facilities are marked as having a newer report.
            if self._is_drill or not refusal.reading.drill:
                refused = partial(self._intake.prepare, refusal.reading, b"", reporter, arrival)
                await self._intake.commit(await self._run(refused, data))
            await self.note_refused(data, reporter, charset)
            raise
        except Refusal:
            await self.note_refused(data, reporter, charset)
            raise
        if submission.parsed.bed_messages:
            return await self._beds.commit(submission)
        return await self._intake.commit(submission)

    async def note_refused(self, data: bytes, reporter: Principal, charset: str = "") -> None:
        """The beds that a refused input names become unknown, as it may have filled them."""
        if not reporter.beds:
            return
        options = self._options(reporter, Arrival(self._clock.now()), charset)
        options = replace(options, beds=reporter.beds)
        read = partial(inputs.refused_beds, data, options, is_drill=self._is_drill)
        if refused := await asyncio.get_running_loop().run_in_executor(self._readers, read):
            await self._beds.doubt(reporter, refused)

    async def preview(self, data: bytes, reporter: Principal, charset: str = "") -> Submission:
        """What `receive` would hand to the core. Raises Refusal if nothing could be read."""
        arrival = Arrival(self._clock.now())

        def prepare() -> Submission:
            parsed = inputs.read(data, self._options(reporter, arrival, charset))
            return self._intake.prepare(parsed, b"", reporter, arrival)

        return await asyncio.get_running_loop().run_in_executor(self._readers, prepare)

    async def _run(self, prepare: Callable[[], Submission], data: bytes) -> Submission:
        if inputs.is_quick(data):
            return prepare()
        if len(data) <= SMALL and not inputs.is_packed(data):
            return await asyncio.to_thread(prepare)
        return await asyncio.get_running_loop().run_in_executor(self._readers, prepare)

    def _options(self, reporter: Principal, arrival: Arrival, charset: str) -> Options:
        return replace(
            self.options,
            charset=charset,
            arrived=arrival.arrived,
            mapping=reporter.mapping,
            timezone=reporter.timezone or self.options.timezone,
        )
