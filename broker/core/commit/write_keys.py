"""Idempotency keys, which make a write safe to send again.

A key is stored in the commit of its write, so no kill and no second node can separate the two.
The answer is made after that commit, and is stored in one of its own before it is sent.
"""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from msgspec import Struct

from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Decide
from broker.core.commit.documents import Documents
from broker.core.commit.store import LogFilter
from broker.errors import ApplicationError, Code, Unavailable

KEPT_FOR = timedelta(days=1)
MAX_KEYS = 10_000  # For each principal. Its oldest give way, as a closure must never be refused.
_ANSWER_DUE = timedelta(seconds=3)  # After a write, if its node is still running.


class UsedKey(Struct, gc=False):
    principal: str
    used: datetime
    attempt: str  # The answer is stored under this.
    target: str  # A digest of the method and the address.
    body: str  # A digest, or "" if the write takes no body.


class StoredAnswer(Struct):
    status: int
    headers: dict[str, str]
    body: bytes


@dataclass
class Attempt:
    """One request that carries a key."""

    key_id: str  # A digest of the principal's name and the key.
    principal: str
    target: str
    body: Callable[[], str]
    id: str = field(default_factory=lambda: secrets.token_hex(8))
    earlier: UsedKey | None = None  # Set once it turns out that the key was used before.


class WriteKeys:
    def __init__(
        self, documents: Documents, committer: Committer, clock: Clock, history: float
    ) -> None:
        self._keys = documents.collection("write-keys", UsedKey)
        self._answers = documents.log("write-answers", StoredAnswer)
        self._committer, self._clock = committer, clock
        self._history = timedelta(seconds=history)
        self._ids: dict[str, dict[str, None]] = defaultdict(dict)  # By principal, oldest first.
        self._principals: dict[str, str] = {}  # By id.
        self._keys.listen(self._index)

    def find(self, key_id: str, batch: Changes | None = None) -> UsedKey | None:
        used = self._keys.get(batch or Changes(0), key_id)
        if used and self._clock.now() < used.used + KEPT_FOR:
            return used
        return None

    def once(self, attempt: Attempt, decide: Decide, batch: Changes) -> Any:
        """Makes the decision and stores the key with it, unless another attempt has done so."""
        used = self.find(attempt.key_id, batch)
        if used and used.attempt != attempt.id:
            attempt.earlier = used
            problem = "this repeats a request with the same Idempotency-Key"
            raise ApplicationError(problem, Code.DUPLICATE_KEY_IDENTIFIER)
        result = decide(batch)
        if used is None:
            ids = self._ids[attempt.principal]
            if len(ids) >= MAX_KEYS:
                oldest = next(id for id in ids if self._keys.get(batch, id))
                self._keys.delete(batch, oldest, self._finished())
            now = self._clock.now()
            used = UsedKey(attempt.principal, now, attempt.id, attempt.target, attempt.body())
            self._keys.put(batch, attempt.key_id, used, self._finished())
        return result

    def has_written(self, attempt: Attempt) -> bool:
        used = self.find(attempt.key_id)
        return used is not None and used.attempt == attempt.id

    async def keep_answer(self, attempt: Attempt, answer: StoredAnswer) -> None:
        """The write is on disk whatever happens here, so the caller still gets its answer."""
        with suppress(Unavailable):
            await self._committer.submit(
                lambda batch: self._answers.append(batch, answer, attempt.id, self._finished())
            )

    async def answer_to(self, used: UsedKey) -> StoredAnswer | None:
        """Waits a little for the answer to a write that has only just been made."""
        while True:
            if found := await self._answers.find(LogFilter(subject=used.attempt, limit=1)):
                return found[0][1]
            if abs(self._clock.now() - used.used) > _ANSWER_DUE:
                return None
            await asyncio.sleep(0.05)

    def _finished(self) -> datetime:
        """A document is deleted `retention.history` after its `finished` time.

        So we give a key the time that has it deleted after `KEPT_FOR`, whatever that setting is.
        """
        return self._clock.now() + KEPT_FOR - self._history

    def _index(self, changed: dict[str, UsedKey | None]) -> None:
        for id, used in changed.items():
            if id in self._principals:
                del self._ids[self._principals.pop(id)][id]
            if used:
                self._principals[id] = used.principal
                self._ids[used.principal][id] = None
