"""A drop folder. Each file ends in done/, or in failed/ with the reason beside it."""

import asyncio
import os
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from broker import network
from broker.errors import Code, ConfigError, Malformed, PeerError, Refusal, TooLarge, Unavailable
from broker.feeds import uploads
from broker.feeds.base import Feed
from broker.feeds.processed import ProcessedFolders
from broker.feeds.uploads import Ending, State
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.common.unpacking import unpacked
from broker.rules.reading import ParsedInput

_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")
_NOT_REPORTS = ("thumbs.db", "desktop.ini")
# A file with no end mark must stay unchanged for this many times `settle`.
_WAIT, _WAIT_IN_A_ROW = 6, 30
# The rest of a message cannot cure what its header was refused for.
_HEADER_FAULTS = (
    Code.UNSUPPORTED_MESSAGE_TYPE,
    Code.UNSUPPORTED_EVENT_CODE,
    Code.UNSUPPORTED_PROCESSING_ID,
    Code.UNSUPPORTED_VERSION_ID,
)


@dataclass
class _Waiting:
    """A file in the folder, for as long as it does not change."""

    file: Path
    state: State
    seen: float
    due: float
    written: float
    is_stalled: bool = False
    reasons: list[str] = field(default_factory=list)  # Why it was refused, if it stays even so.


class _NotYet(Exception):
    """The file may still be growing."""


class FolderFeed(Feed):
    def set_up(self) -> None:
        feed = self.settings
        assert feed.path
        self._folder = feed.path
        self._waiting: dict[str, _Waiting] = {}
        self._folder_failed = True
        try:
            self._processed = ProcessedFolders(feed.path)
        except OSError as error:
            raise ConfigError(f"feed {feed.name}: {feed.path}: {network.cause(error)}") from None

    async def run(self) -> None:
        self._folder_failed = True
        await self.repeat(min(self.settings.settle / 2, 1), self._scan)

    async def _scan(self) -> None:
        try:
            present = await asyncio.to_thread(self._list)
        except OSError as error:
            self._folder_failed = True
            raise PeerError(f"cannot read {self._folder}: {network.cause(error)}") from None
        if self._folder_failed:  # A refused file shows as a failure until a good one follows.
            self._folder_failed = False
            self.succeed()
        now = self.clock.monotonic()
        self._update(present, now)
        # Reports are dated in whole seconds, so within one the order of handling decides.
        held_second = None
        for waiting in self._waiting.values():
            if waiting.due <= now and int(waiting.written) != held_second:
                await self._try(waiting, now)
            if waiting.due > now and not waiting.is_stalled:
                held_second = int(waiting.written)

    def _list(self) -> dict[str, State]:
        self._processed.bring_back_grown()
        present = {}
        with os.scandir(self._folder) as entries:
            # Not links, which could lead to any file that the broker may read.
            for entry in entries:
                if entry.is_file(follow_symlinks=False) and _may_be_report(entry.name):
                    with suppress(FileNotFoundError):
                        present[entry.name] = State.of(entry.stat())
        if self._folder_failed:  # This is also true on the first scan.
            self._processed.find_copies(present)
        return present

    def _update(self, present: dict[str, State], now: float) -> None:
        known, self._waiting = self._waiting, {}
        for name, written in uploads.written_times(present).items():
            waiting = known.pop(name, None)
            if waiting is None or waiting.state != present[name]:
                due = now + self.settings.settle
                waiting = _Waiting(self._folder / name, present[name], now, due, written)
            waiting.written = min(waiting.written, written)
            self._waiting[name] = waiting
        for name in known:
            self._processed.keep_copy(name)

    async def _try(self, waiting: _Waiting, now: float) -> None:
        try:
            if waiting.reasons:
                await asyncio.to_thread(self._file_away, waiting, waiting.reasons, may_grow=True)
            else:
                await self._handle(waiting, now)
        except _NotYet:
            pass
        except (OSError, PeerError) as error:
            waiting.due = now + _WAIT * self.settings.settle
            waiting.is_stalled = True
            self.fail(f"{_shown(waiting.file)}: {network.cause(error)}")

    async def _handle(self, waiting: _Waiting, now: float) -> None:
        try:
            data, ending = await asyncio.to_thread(self._load, waiting)
        except TooLarge as refusal:
            self.fail(f"{_shown(waiting.file)}: {refusal}")
            reasons = [f"refused: {refusal}"]
            await asyncio.to_thread(self._file_away, waiting, reasons, may_grow=False)
            return

        def read(data: bytes, options: Options) -> ParsedInput:
            try:
                return inputs.read(data, options)
            except Refusal as refusal:
                if ending is not Ending.CLOSED or isinstance(refusal, Malformed):
                    self._await_end(waiting, ending, now)
                raise

        may_grow = ending is not Ending.CLOSED
        if may_grow and not data.startswith(b"<"):  # Reading XML shows whether it is whole.
            self._await_end(waiting, ending, now)
        written = datetime.fromtimestamp(waiting.written, UTC)
        try:
            receipt = await self.receive(data, _shown(waiting.file), written, read)
            reasons = [f"refused: {finding}" for finding in receipt.refused]
            if reasons and receipt.accepted:
                reasons.append(f"accepted: {', '.join(receipt.accepted)}")
        except Unavailable:
            raise  # The file stays for a later turn.
        except Refusal as refusal:
            reasons = [f"refused: {refusal}"]
            if isinstance(refusal, Malformed):
                may_grow = True
            elif ending is Ending.LINE and refusal.code in _HEADER_FAULTS:
                may_grow = False
        if reasons and may_grow:
            await asyncio.to_thread(self._processed.copy, waiting.file, reasons)
            waiting.reasons, waiting.is_stalled = reasons, True
            waiting.due = now + uploads.RESUME_WITHIN
        else:
            await asyncio.to_thread(self._file_away, waiting, reasons, may_grow=may_grow)

    def _load(self, waiting: _Waiting) -> tuple[bytes, Ending]:
        most = self.config.limits.message_size
        if waiting.state.size > most:
            raise TooLarge(f"the file is over {most} bytes (limits.message_size)")
        data = waiting.file.read_bytes()
        if len(data) != waiting.state.size or _has_changed(waiting):
            raise _NotYet
        try:
            data = unpacked(data, most)
        except Malformed:
            return data, Ending.OPEN  # Reading it gives the reason.
        return data, uploads.ending(data)

    def _await_end(self, waiting: _Waiting, ending: Ending, now: float) -> None:
        """Raises unless a file with no end mark has been left alone long enough."""
        wait = _WAIT_IN_A_ROW if ending is Ending.IN_A_ROW else _WAIT
        waiting.due = waiting.seen + wait * self.settings.settle
        if now < waiting.due:
            raise _NotYet
        if uploads.is_open_for_writing(waiting.file):
            raise PeerError("its upload has stalled: it is still open for writing")
        if _has_changed(waiting):
            raise _NotYet

    def _file_away(self, waiting: _Waiting, reasons: list[str], *, may_grow: bool) -> None:
        if not _has_changed(waiting):  # Otherwise the new content gets its own turn.
            self._processed.move(waiting.file, reasons, may_grow=may_grow, size=waiting.state.size)


def _has_changed(waiting: _Waiting) -> bool:
    return State.of(waiting.file.stat()) != waiting.state


def _may_be_report(name: str) -> bool:
    name = name.lower()
    return not (name.startswith((".", "~$")) or name.endswith(_UNFINISHED) or name in _NOT_REPORTS)


def _shown(file: Path) -> str:
    return file.name.encode(errors="replace").decode()  # A file's name need not be valid text.
