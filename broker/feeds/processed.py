"""A drop folder's done/ and failed/. Nothing in them is overwritten."""

import filecmp
import itertools
import os
import shutil
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from broker.feeds import uploads


class ProcessedFolders:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._copies: dict[str, Path] = {}  # By name: the copy of a file that may yet be finished.
        self._may_grow: dict[Path, tuple[str, int, float]] = {}  # Its name, size and until when.
        for outcome in ("done", "failed"):
            (folder / outcome).mkdir(parents=True, exist_ok=True)

    def move(self, file: Path, reasons: list[str], *, may_grow: bool, size: int) -> None:
        self._drop_copy(file)
        target = self._prepare_target(file, reasons)
        file.rename(target)
        if may_grow:
            self._may_grow[target] = (file.name, size, time.monotonic() + uploads.RESUME_WITHIN)

    def copy(self, file: Path, reasons: list[str]) -> None:
        """Shows a file as failed, but leaves it where its uploader can resume it."""
        with suppress(KeyError, FileNotFoundError):
            if filecmp.cmp(self._copies[file.name], file, shallow=False):
                return
        self._drop_copy(file)
        target = self._prepare_target(file, reasons)
        partial = target.with_name(f".{target.name}.part")
        partial.unlink(missing_ok=True)
        shutil.copy2(file, partial, follow_symlinks=False)
        partial.rename(target)
        self._copies[file.name] = target

    def find_copies(self, names: Iterable[str]) -> None:
        """Finds the copies in failed/ that were made before a restart, or by another node."""
        with suppress(FileNotFoundError):
            failed = sorted(each.name for each in (self._folder / "failed").iterdir())
            for name in names:
                file, stem = self._folder / name, f"{Path(name).stem[:100]}."
                for other in failed:
                    is_namesake = other == name or other.startswith(stem)
                    if is_namesake and _is_prefix_of(self._folder / "failed" / other, file):
                        self._copies[name] = self._folder / "failed" / other

    def keep_copy(self, name: str) -> None:
        """The file has been removed, so a later one of the same name must not replace its copy."""
        self._copies.pop(name, None)

    def bring_back_grown(self) -> None:
        """Moves back a file that has grown since we moved it, because its upload had not ended."""
        for target, (name, size, until) in list(self._may_grow.items()):
            with suppress(FileNotFoundError):
                if target.lstat().st_size != size:
                    target.rename(_free_name(self._folder, Path(name)))
                    _reason_file(target).unlink(missing_ok=True)
                elif time.monotonic() < until:
                    continue
            del self._may_grow[target]

    def _prepare_target(self, file: Path, reasons: list[str]) -> Path:
        folder = self._folder / ("failed" if reasons else "done")
        folder.mkdir(exist_ok=True)
        target = _free_name(folder, file)
        if reasons:
            reason = _reason_file(target)
            reason.unlink(missing_ok=True)  # Not through a link that someone left there.
            reason.write_text("".join(f"{line}\n" for line in reasons), encoding="utf-8")
        return target

    def _drop_copy(self, file: Path) -> None:
        """Removes our copy of the start of this file, but not a copy of an earlier file."""
        copy = self._copies.pop(file.name, None)
        if copy is None:
            return
        if _is_prefix_of(copy, file):
            copy.unlink(missing_ok=True)
            _reason_file(copy).unlink(missing_ok=True)


def _is_prefix_of(copy: Path, file: Path) -> bool:
    with suppress(OSError), file.open("rb") as whole:
        if copy.is_file() and copy.stat().st_size <= file.stat().st_size:
            beginning = copy.read_bytes()
            return whole.read(len(beginning)) == beginning
    return False


def _free_name(folder: Path, file: Path) -> Path:
    stem = file.stem[:100]
    stamp = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}"
    others = (f"{stem}.{stamp}.{number}{file.suffix[:20]}" for number in itertools.count(1))
    names = itertools.chain([file.name] if stem == file.stem else [], others)
    return next(folder / name for name in names if not os.path.lexists(folder / name))


def _reason_file(file: Path) -> Path:
    return file.with_name(f"{file.name}.reason.txt")
