"""Bases: the earlier inputs and statuses that later ones are stored as changes to.

A base is whole, so reading anything takes its own row and one base. Writers use only the current
base of a name, and they hold the write lock. Pruning drops only a base that has been replaced and
that no row uses. So it needs no lock, and never takes a base that another node is about to use.
"""

import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, TypeVar

from msgspec import json

from broker.store.session import Row, Session

Data = TypeVar("Data", bytes, str)
_AT_ONCE = 500


def _in_lists(values: Sequence[object]) -> Iterator[tuple[str, Sequence[object]]]:
    for start in range(0, len(values), _AT_ONCE):
        some = values[start : start + _AT_ONCE]
        yield ",".join("?" * len(some)), some


class Bases(Generic[Data]):
    """The bases of one table that one commit uses."""

    def __init__(self, db: Session, table: str, current: dict[str, tuple[int, Data]]) -> None:
        self.current: dict[str, tuple[int, Data]] = current  # The id and data, by name.
        self._db, self._table = db, table
        self._new: list[Row] = []
        self._replaced: list[int] = []
        self._last_id = 0

    def add(self, name: str, data: Data) -> int:
        """Makes `data` the current base of the name, and returns its id."""
        if not self._new:
            self._last_id = self._db.execute(f"SELECT max(id) FROM {self._table}")[0][0] or 0
        self._last_id += 1
        if name in self.current:
            self._replaced.append(self.current[name][0])
        self.current[name] = (self._last_id, data)
        self._new.append((self._last_id, name, data))
        return self._last_id

    def write(self) -> None:
        self._db.insert(self._table, "id, name, data", self._new)
        for marks, ids in _in_lists(self._replaced):
            sql = f"UPDATE {self._table} SET replaced = ? WHERE id IN ({marks})"
            values: list[object] = [time.time()]
            self._db.execute(sql, values + list(ids))


def name_of(*parts: str) -> str:
    """As JSON, which has no line breaks and no NUL."""
    return json.encode(parts).decode()


def of_inputs(db: Session, names: Iterable[str]) -> Bases[bytes]:
    current: dict[str, tuple[int, bytes]] = {}
    for marks, some in _in_lists(list(set(names))):
        sql = f"SELECT name, id, data FROM input_bases WHERE replaced IS NULL AND name IN ({marks})"
        current |= {name: (id, data) for name, id, data in db.execute(sql, some)}
    return Bases(db, "input_bases", current)


def of_history(db: Session, names: Iterable[str]) -> Bases[str]:
    current = {}
    for marks, some in _in_lists(list(set(names))):
        # Fetched as one text, because this thread would wait for the GIL again after each row.
        ((text,),) = db.execute(
            f"""SELECT {db.text_aggregate}(name || '\n' || id || '\n' || data, '\n')
                FROM history_bases WHERE replaced IS NULL AND name IN ({marks})""",
            some,
        )
        lines = text.split("\n") if text else []
        for name, id, data in zip(lines[::3], lines[1::3], lines[2::3], strict=True):
            current[name] = (int(id), data)
    return Bases(db, "history_bases", current)
