"""A drop folder. Each file ends in done/, or in failed/ with the reason beside it."""

import asyncio
import os
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from broker import logs, network
from broker.errors import Code, ConfigError, Malformed, PeerError, Refusal, TooLarge, Unavailable
from broker.feeds import uploads
from broker.feeds.base import Feed
from broker.feeds.processed import ProcessedFolders
from broker.feeds.uploads import Ending, FileState
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.common.unpacking import unpacked
from broker.rules.reading import ParsedInput

_UNFINISHED = (".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".swp", "~")
_NOT_REPORTS = ("thumbs.db", "desktop.ini")
_TRIES = 3
# A file with no end mark must stay unchanged for this many times `settle`.
_SETTLE_FACTOR, _SETTLE_FACTOR_IN_A_ROW = 6, 30
# A file with one of these faults in its header is refused however much more of it arrives.
_HEADER_FAULTS = (
    Code.UNSUPPORTED_MESSAGE_TYPE,
    Code.UNSUPPORTED_EVENT_CODE,
    Code.UNSUPPORTED_PROCESSING_ID,
    Code.UNSUPPORTED_VERSION_ID,
)


@dataclass
class _PendingFile:
    """A file in the folder, for as long as it does not change."""

    file: Path
    state: FileState
    seen: float
    due: float
    written: float
    is_stalled: bool = False
    failures: int = 0  # Tries that the broker failed on, though its store was working.
    reasons: list[str] = field(default_factory=list)  # Set if it was refused, but may still grow.


class _StillUploading(Exception):
    """The file may still be growing."""


class FolderFeed(Feed):
    def set_up(self) -> None:
        feed = self.settings
        assert feed.path
        self._folder = feed.path
        self._pending: dict[str, _PendingFile] = {}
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
        # Reports are dated in whole seconds, and within one second the last one read wins.
        # So a file waits for any earlier file of the same second.
        blocked_second = None
        for pending in self._pending.values():
            if pending.due <= now and int(pending.written) != blocked_second:
                await self._process(pending, now)
            if pending.due > now and not pending.is_stalled:
                blocked_second = int(pending.written)

    def _list(self) -> dict[str, FileState]:
        self._processed.bring_back_grown()
        present = {}
        with os.scandir(self._folder) as entries:
            # Links are skipped, as they could lead to any file that the broker may read.
            for entry in entries:
                if entry.is_file(follow_symlinks=False) and _may_be_report(entry.name):
                    with suppress(FileNotFoundError):
                        present[entry.name] = FileState.of(entry.stat())
        if self._folder_failed:  # This is also true on the first scan.
            self._processed.find_copies(present)
        return present

    def _update(self, present: dict[str, FileState], now: float) -> None:
        known, self._pending = self._pending, {}
        for name, written in uploads.written_times(present).items():
            pending = known.pop(name, None)
            if pending is None or pending.state != present[name]:
                due = now + self.settings.settle
                pending = _PendingFile(self._folder / name, present[name], now, due, written)
            pending.written = min(pending.written, written)
            self._pending[name] = pending
        for name in known:
            self._processed.keep_copy(name)

    async def _process(self, pending: _PendingFile, now: float) -> None:
        was_store_healthy = not self.context.committer.failure
        try:
            if pending.failures >= _TRIES:
                await self._set_aside(pending)
            elif pending.reasons:
                await asyncio.to_thread(self._move, pending, pending.reasons, may_grow=True)
            else:
                await self._receive_file(pending, now)
        except _StillUploading:
            pass
        except (OSError, PeerError) as error:
            pending.due = now + _SETTLE_FACTOR * self.settings.settle
            pending.is_stalled = True
            self.fail(f"{_printable_name(pending.file)}: {network.cause(error)}")
        except Unavailable:
            # A store that is failing would fail any file, so that is not held against this one.
            pending.failures += was_store_healthy
            raise
        except Exception:
            logs.bug("feed.bug", feed=self.settings.name)
            pending.failures += 1
            raise Unavailable("the broker failed on a file; its log has the cause") from None

    async def _set_aside(self, pending: _PendingFile) -> None:
        """The files behind it are waiting, and one of them may hold a closure."""
        reason = f"the broker failed on it {_TRIES} times, and its log has the cause"
        self.fail(f"{_printable_name(pending.file)}: {reason}")
        await asyncio.to_thread(self._move, pending, [f"set aside: {reason}"], may_grow=False)

    async def _receive_file(self, pending: _PendingFile, now: float) -> None:
        try:
            data, ending = await asyncio.to_thread(self._load, pending)
        except TooLarge as refusal:
            self.fail(f"{_printable_name(pending.file)}: {refusal}")
            reasons = [f"refused: {refusal}"]
            await asyncio.to_thread(self._move, pending, reasons, may_grow=False)
            return

        def read(data: bytes, options: Options) -> ParsedInput:
            try:
                return inputs.read(data, options)
            except Refusal as refusal:
                if ending is not Ending.CLOSED or isinstance(refusal, Malformed):
                    self._check_upload_ended(pending, ending, now)
                raise

        may_grow = ending is not Ending.CLOSED
        if may_grow and not data.startswith(b"<"):  # Reading XML shows whether it is whole.
            self._check_upload_ended(pending, ending, now)
        written = datetime.fromtimestamp(pending.written, UTC)
        try:
            receipt = await self.receive(data, _printable_name(pending.file), written, read)
            reasons = [f"refused: {finding}" for finding in receipt.refused]
            if reasons and receipt.accepted:
                reasons.append(f"accepted: {', '.join(receipt.accepted)}")
        except Unavailable:
            raise  # The file stays for a later scan.
        except Refusal as refusal:
            reasons = [f"refused: {refusal}"]
            if isinstance(refusal, Malformed):
                may_grow = True
            elif ending is Ending.LINE and refusal.code in _HEADER_FAULTS:
                may_grow = False
        if reasons and may_grow:
            await asyncio.to_thread(self._processed.copy, pending.file, reasons)
            pending.reasons, pending.is_stalled = reasons, True
            pending.due = now + uploads.RESUME_WITHIN
        else:
            await asyncio.to_thread(self._move, pending, reasons, may_grow=may_grow)

    def _load(self, pending: _PendingFile) -> tuple[bytes, Ending]:
        limit = self.config.limits.message_size
        if pending.state.size > limit:
            raise TooLarge(f"the file is over {limit} bytes (limits.message_size)")
        data = pending.file.read_bytes()
        if len(data) != pending.state.size or _has_changed(pending):
            raise _StillUploading
        try:
            data = unpacked(data, limit)
        except Malformed:
            return data, Ending.OPEN  # Reading it gives the reason.
        return data, uploads.ending(data)

    def _check_upload_ended(self, pending: _PendingFile, ending: Ending, now: float) -> None:
        """Raises unless a file with no end mark has been left alone long enough."""
        wait = _SETTLE_FACTOR_IN_A_ROW if ending is Ending.IN_A_ROW else _SETTLE_FACTOR
        pending.due = pending.seen + wait * self.settings.settle
        if now < pending.due:
            raise _StillUploading
        if uploads.is_open_for_writing(pending.file):
            raise PeerError("its upload has stalled: it is still open for writing")
        if _has_changed(pending):
            raise _StillUploading

    def _move(self, pending: _PendingFile, reasons: list[str], *, may_grow: bool) -> None:
        if not _has_changed(pending):  # Otherwise a later scan reads the new content.
            self._processed.move(pending.file, reasons, may_grow=may_grow, size=pending.state.size)


def _has_changed(pending: _PendingFile) -> bool:
    return FileState.of(pending.file.stat()) != pending.state


def _may_be_report(name: str) -> bool:
    name = name.lower()
    return not (name.startswith((".", "~$")) or name.endswith(_UNFINISHED) or name in _NOT_REPORTS)


def _printable_name(file: Path) -> str:
    return file.name.encode(errors="replace").decode()  # A file's name need not be valid text.
