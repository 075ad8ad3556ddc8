"""Stored things other than facilities and subscriptions.

A new kind is one class and one registration:

    self._notes = documents.collection("notes", Note)

Both stores, every node, `copy` and `backup` then carry it, as all kinds share one table.
The class is stored as JSON, so give each field that is added later a default.
"""

from collections.abc import Callable
from datetime import datetime
from typing import Any, Generic, TypeVar

from msgspec import json

from broker.core.clock import Clock
from broker.core.commit.changes import Changes, Document
from broker.core.commit.committer import notify
from broker.core.commit.store import LogFilter, Store
from broker.rules.holds import HOLD_DOCUMENTS

T = TypeVar("T")


class Collection(Generic[T]):
    """Things with ids, which every node holds in memory. Change them inside a commit."""

    def __init__(self, kind: str, type: type[T], clock: Clock) -> None:
        self.by_id: dict[str, T] = {}
        self._kind, self._clock = kind, clock
        self._decoder = json.Decoder(type)
        self._finished: dict[str, float] = {}
        self._listeners: list[Callable[[dict[str, T | None]], None]] = []

    def get(self, batch: Changes, id: str) -> T | None:
        """The thing as it will be once the batch so far is committed."""
        if pending := batch.documents.get((self._kind, id)):
            return self._decoded(pending)
        return self.by_id.get(id)

    def pending(self, batch: Changes) -> dict[str, T | None]:
        """What the batch so far changes. None stands for a thing that it deletes."""
        ids = sorted(batch.ids_by_kind.get(self._kind, ()))
        return {id: self.get(batch, id) for id in ids}

    def in_step(self, batch: Changes) -> list[tuple[T | None, T]]:
        """The value before and after, of each thing that the present decision has put."""
        changed = []
        for (kind, id), earlier in batch.step.documents.items():
            if kind == self._kind and (after := self.get(batch, id)):
                changed.append((self._decoded(earlier) if earlier else self.by_id.get(id), after))
        return changed

    def put(self, batch: Changes, id: str, thing: T, finished: datetime | None = None) -> None:
        """A thing that is `finished` is dropped once `retention.history` has passed since."""
        self._write(batch, id, json.encode(thing).decode(), finished)

    def delete(self, batch: Changes, id: str, finished: datetime | None = None) -> None:
        # An empty row stays for a while, so that other nodes learn of the deletion.
        self._write(batch, id, "", finished or self._clock.now())

    def listen(self, listener: Callable[[dict[str, T | None]], None]) -> None:
        """Tells the listener what each commit changed, whichever node made it."""
        self._listeners.append(listener)

    def apply(self, documents: list[Document]) -> None:
        changed = {document.id: self._decoded(document) for document in documents}
        for document in documents:
            self._finished.pop(document.id, None)
            if (thing := changed[document.id]) is None:
                self.by_id.pop(document.id, None)
                continue
            self.by_id[document.id] = thing
            if document.finished is not None:
                self._finished[document.id] = document.finished
        notify(self._listeners, changed)

    def forget(self, before: float) -> None:
        old = [id for id, finished in self._finished.items() if finished < before]
        if old:
            self.apply([Document(self._kind, id, 0, "") for id in old])

    def _write(self, batch: Changes, id: str, body: str, finished: datetime | None) -> None:
        document = Document(self._kind, id, batch.next_revision(), body)
        if finished:
            document.finished = finished.timestamp()
        batch.put_document(document)

    def _decoded(self, document: Document) -> T | None:
        return self._decoder.decode(document.body) if document.body else None


class Log(Generic[T]):
    """Things that only accumulate, until retention drops them. They are read from the store."""

    def __init__(self, kind: str, type: type[T], clock: Clock, store: Store) -> None:
        self._kind, self._clock, self._store = kind, clock, store
        self._decoder = json.Decoder(type)

    def append(
        self, batch: Changes, thing: T, subject: str = "", finished: datetime | None = None
    ) -> int:
        """Returns its number, which is the revision. Later things have higher numbers."""
        number, body = batch.next_revision(), json.encode(thing).decode()
        time = finished.timestamp() if finished else self._clock.time()
        document = Document(self._kind, str(number), number, body, subject, time, True)
        batch.put_document(document)
        return number

    async def find(self, wanted: LogFilter) -> list[tuple[int, T]]:
        """Each with its number."""
        found = await self._store.logged(self._kind, wanted)
        return [(number, self._decoder.decode(body)) for number, body in found]


class Documents:
    """The register of kinds. Add a kind before the core starts, or its rows are not loaded."""

    def __init__(self, store: Store, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self._collections: dict[str, Collection[Any]] = {}

    def collection(self, kind: str, type: type[T]) -> Collection[T]:
        """`kind` is stored, so it must never change."""
        collection = self._collections[kind] = Collection(kind, type, self._clock)
        return collection

    def log(self, kind: str, type: type[T]) -> Log[T]:
        return Log(kind, type, self._clock, self._store)

    def forget(self, before: float, episodes_before: float) -> None:
        """Drops from memory what retention drops from the store. Both are Unix times."""
        for kind, collection in self._collections.items():
            collection.forget(episodes_before if kind == HOLD_DOCUMENTS else before)

    def on_commit(self, changes: Changes) -> None:
        by_kind: dict[str, list[Document]] = {}
        for document in changes.documents.values():
            if document.kind in self._collections:
                by_kind.setdefault(document.kind, []).append(document)
        for kind, documents in by_kind.items():
            self._collections[kind].apply(documents)
