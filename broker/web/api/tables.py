"""Lists as CSV files, in which no typed text can become a formula or a number."""

import csv
import io
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime

from fastapi import Response

CsvCell = str | float | datetime | None


def csv_file(name: str, columns: Sequence[str], rows: Iterable[Sequence[CsvCell]]) -> Response:
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows(map(_written, row) for row in rows)
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    # Without the byte order mark, Excel assumes a local code page.
    return Response(out.getvalue().encode("utf-8-sig"), media_type="text/csv", headers=headers)


def _written(cell: CsvCell) -> str | float | None:
    if isinstance(cell, datetime):
        return cell.astimezone(UTC).isoformat(timespec="seconds")
    if isinstance(cell, str) and cell and not cell[0].isalpha():
        return f"'{cell}"
    return cell
