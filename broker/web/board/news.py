"""Tells open boards of the audit trail's events.

Every change to a restriction, a request or the registry writes one for each facility concerned.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, tell

Watcher = Callable[[set[str]], None]  # It is given the ids of the facilities concerned.


class BoardNews:
    def __init__(self, committer: Committer) -> None:
        self._watchers: set[Watcher] = set()
        committer.listen(self._tell)

    @contextmanager
    def watched(self, watcher: Watcher) -> Iterator[None]:
        self._watchers.add(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def _tell(self, changes: Changes) -> None:
        if not self._watchers:
            return
        if ids := {each.subject for each in changes.documents.values() if each.kind == "events"}:
            tell(self._watchers, ids)
