"""Lists as CSV files, in which no typed text can become a formula or a number."""

from collections.abc import Iterable, Sequence
from datetime import UTC

from fastapi import Response

from broker.formats.table.csv_writer import Cell, write_csv


def csv_file(name: str, columns: Sequence[str], rows: Iterable[Sequence[Cell]]) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return Response(write_csv(columns, rows, UTC), media_type="text/csv", headers=headers)
