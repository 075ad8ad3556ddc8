"""A program that turns the workbook on standard input into JSON on standard output.

Calamine makes room for every cell between a sheet's corners, and aborts its process when it cannot.
A file of two cells can claim gigabytes, so it is read here, apart from the broker, within limits.
"""

import io
import json
import sys
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

TOO_LARGE, LOCKED, DAMAGED = 3, 4, 5  # Exit statuses.
_MEMORY = 768 * 2**20


def _limit_memory() -> None:
    if sys.platform == "win32":
        return
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(ValueError, OSError):  # The limit may be lower already.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY, _MEMORY))


def _plain(cell: object) -> object:
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, datetime):
        # Days are stored as fractions, so 08:40 may come back as 08:39:59.999.
        return (cell + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(cell, date | time | timedelta):
        return str(cell)
    return cell


def _sheets(data: bytes, most_cells: int, wanted: str) -> list[dict[str, Any]]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = []
    for about in workbook.sheets_metadata:
        if wanted and about.name.strip().casefold() != wanted.strip().casefold():
            continue
        is_hidden = about.visible != SheetVisibleEnum.Visible
        if about.typ != SheetTypeEnum.WorkSheet or (is_hidden and not wanted):
            continue
        sheet = workbook.get_sheet_by_name(about.name)
        if sheet.end is None:
            continue
        most_cells -= (sheet.end[0] + 1) * (sheet.end[1] + 1)
        if most_cells < 0:
            raise MemoryError
        rows = [list(map(_plain, row)) for row in sheet.to_python(skip_empty_area=False)]
        sheets.append({"rows": rows, "merged": sheet.merged_cell_ranges or []})
    return sheets


def main() -> int:
    from python_calamine import CalamineError, PasswordError

    _limit_memory()
    try:
        sheets = _sheets(sys.stdin.buffer.read(), int(sys.argv[1]), sys.argv[2])
        sys.stdout.write(json.dumps(sheets))
    except MemoryError:
        return TOO_LARGE
    except PasswordError:
        return LOCKED
    except CalamineError as error:
        if "limit exceeded" in str(error).lower():
            return TOO_LARGE
        return DAMAGED
    return 0


if __name__ == "__main__":
    sys.exit(main())
