"""A program that turns the workbook on standard input into JSON on standard output.

A file of two cells can claim gigabytes, so it is read here, apart from the broker, within limits.
"""

import io
import json
import sys
from collections.abc import Iterator
from contextlib import suppress
from zipfile import ZipFile

from broker.formats.table.workbook import LOCKED, MAX_CELLS, TOO_LARGE, ods, xls, xlsx
from broker.formats.table.workbook.cells import IsWanted, Locked, VisibleSheet

_MEMORY = 768 * 2**20


def _limit_memory() -> None:
    if sys.platform == "win32":
        return
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError, OSError):  # The limit may be lower already.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))


def _sheets(data: bytes, is_wanted: IsWanted) -> Iterator[VisibleSheet]:
    if not data.startswith(b"PK"):
        return xls.sheets(data, is_wanted)
    archive = ZipFile(io.BytesIO(data))
    if "content.xml" in archive.namelist():
        return ods.sheets(archive, is_wanted)
    return xlsx.Workbook(archive).sheets(is_wanted)


def main(wanted: str) -> int:
    def is_wanted(name: str, is_hidden: bool) -> bool:
        if wanted:
            return name.strip().casefold() == wanted.strip().casefold()
        return not is_hidden

    _limit_memory()
    found, cells = [], 0
    try:
        for sheet in _sheets(sys.stdin.buffer.read(), is_wanted):
            cells += len(sheet.rows) * sheet.width
            if cells > MAX_CELLS:
                return TOO_LARGE
            if sheet.rows:
                found.append(vars(sheet))
        sys.stdout.write(json.dumps(found))
    except MemoryError:
        return TOO_LARGE
    except Locked:
        return LOCKED
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
