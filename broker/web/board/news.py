"""Tells open boards of the audit trail's events.

Every change to a restriction, a request or the registry writes one for each facility concerned.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Watchers, tell

Watcher = Callable[[set[str]], None]  # It is given the ids of the facilities concerned.


class BoardNews:
    def __init__(self, committer: Committer) -> None:
        self._watchers: Watchers[set[str]] = Watchers()
        committer.listen(self._tell)

    def watched(self, watcher: Watcher) -> AbstractContextManager[None]:
        """Tells the watcher of each change, until the block ends."""
        return self._watchers.including(watcher)

    def _tell(self, changes: Changes) -> None:
        if not self._watchers:
            return
        if ids := {each.subject for each in changes.documents.values() if each.kind == "events"}:
            tell(self._watchers, ids)
