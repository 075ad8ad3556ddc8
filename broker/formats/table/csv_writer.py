"""Writes every CSV file of ours, so that no text in one can become a formula or a number."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo

Cell = str | float | datetime | None


def write_csv(
    columns: Sequence[str],
    rows: Iterable[Sequence[Cell]],
    zone: tzinfo | None = None,
    *,
    quote_header: bool = True,
) -> bytes:
    """Times are written in `zone`, or else each with its own offset."""
    out = io.StringIO()
    # Quoted, a semicolon or tab in a name cannot start a cell where Excel expects those.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    (writer if quote_header else csv.writer(out)).writerow(columns)
    writer.writerows([_written(cell, zone) for cell in row] for row in rows)
    # Without the byte-order mark, Excel assumes a local code page.
    return out.getvalue().encode("utf-8-sig", errors="replace")


def _written(cell: Cell, zone: tzinfo | None) -> Cell:
    if isinstance(cell, datetime):
        return cell.astimezone(zone or cell.tzinfo).isoformat(timespec="seconds")
    if isinstance(cell, str) and cell and not cell[0].isalpha():
        # The apostrophe keeps a spreadsheet from running a formula, or dropping an id's zeros.
        return f"'{cell}"
    return cell
