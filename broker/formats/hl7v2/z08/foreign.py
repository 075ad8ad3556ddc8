"""Finds the segments of an RTB^Z09 or QSB^Z08 that are another application's.

Each site gives its own meaning to a Z trigger, so a list of patients may have the same MSH-9.
"""

from collections.abc import Sequence
from functools import lru_cache

from broker.formats.common.profile import LABEL_COLUMN, TABLES
from broker.formats.hl7v2.z08.tables import SLIPS, column_key

_LABEL = column_key(LABEL_COLUMN)
_LABELS = set(map(column_key, TABLES))
_COLUMNS = {column_key(column.name) for table in TABLES.values() for column in table.columns}
_COLUMNS |= {_LABEL, *SLIPS}


def foreign_lines(header: bytes, names: Sequence[str], lines: Sequence[bytes]) -> set[int]:
    """The positions of other queries, and of rows that have a table or column that is not ours.

    The message may be broken, so this works on its lines and their segment names.
    """
    separator, delimiters = header[3:4], header[4:6]
    foreign = set()
    label_at, is_ours = None, False
    for position, (name, line) in enumerate(zip(names, lines, strict=True)):
        fields = line.split(separator)
        if name == "QPD" and any(fields[3:]) and b"Z08" not in fields[1].upper():
            foreign.add(position)
        elif name == "RDF":
            label_at, is_ours = _layout(b"".join(fields[2:3]), delimiters)
            if label_at is None:
                foreign.add(position)  # A row may have run into it, or stand in for its header.
        elif name == "RDT":
            label = b"".join(fields[label_at : label_at + 1]) if label_at else b""
            if not (is_ours and _key(label) in _LABELS):
                foreign.add(position)
    return foreign


@lru_cache(maxsize=32)
def _layout(declared: bytes, delimiters: bytes) -> tuple[int | None, bool]:
    """The field that holds a row's label, and whether every column is one of ours."""
    component, repetition = delimiters[:1], delimiters[1:]
    keys = [_key(column.partition(component)[0]) for column in declared.split(repetition)]
    if _LABEL not in keys:
        return None, False
    return keys.index(_LABEL) + 1, _COLUMNS.issuperset(filter(None, keys))


def _key(name: bytes) -> str:
    return column_key(name.decode("latin-1"))
