"""The latest status of every facility."""

from collections.abc import Hashable, Iterable, Iterator
from itertools import takewhile

from broker.core.commit.changes import CurrentStatus
from broker.model.scope import Scope

_CACHED_SCOPES = 256
_ANY_SCOPE = "any"  # The index key of a facility that has forgotten some of its former traits.


class Facilities:
    def __init__(self) -> None:
        self.entries: dict[str, CurrentStatus] = {}  # In order of revision.
        self.revision = 0  # Of the latest change to any facility.
        self._index: dict[Hashable, set[str]] = {}  # By present and former traits.
        self._in_scope: dict[Scope, tuple[str, ...]] = {}

    def put(self, entry: CurrentStatus) -> None:
        id = entry.id
        previous = self.entries.pop(id, None)
        self.entries[id] = entry
        self.revision = entry.revision
        if previous is None or (previous.filter_values, previous.former) != (
            entry.filter_values,
            entry.former,
        ):
            self._in_scope.clear()
            for key in _index_keys(previous) if previous else ():
                self._index[key].remove(id)
                if not self._index[key]:
                    del self._index[key]
            for key in _index_keys(entry):
                self._index.setdefault(key, set()).add(id)

    def in_scope(self, scope: Scope) -> tuple[str, ...]:
        """The ids that match now, in order."""
        if (ids := self._in_scope.get(scope)) is None:
            candidates = set[str]().union(*self._candidates(scope))
            ids = tuple(
                sorted(i for i in candidates if scope.matches(i, self.entries[i].filter_values))
            )
            if len(self._in_scope) >= _CACHED_SCOPES:
                self._in_scope.clear()
            self._in_scope[scope] = ids
        return ids

    def changed(self, scope: Scope, since: int) -> Iterator[str]:
        """The ids that changed after a revision, and match now or did at some time since."""
        if since >= self.revision:
            return iter(())
        # Whichever is shorter: the changes, or the facilities that the scope could concern.
        candidates = self._candidates(scope)
        entries: Iterable[CurrentStatus]
        if self.revision - since < sum(map(len, candidates)):
            entries = takewhile(lambda e: e.revision > since, reversed(self.entries.values()))
        else:
            entries = (self.entries[id] for id in set[str]().union(*candidates))
        return (e.id for e in entries if e.revision > since and concerns(scope, e, since))

    def _candidates(self, scope: Scope) -> list[set[str]]:
        keys = (*scope.index_keys(), _ANY_SCOPE)
        return [self._index[key] for key in keys if key in self._index]


def concerns(scope: Scope, entry: CurrentStatus, since: int) -> bool:
    """A facility that has stopped matching still concerns those who may hold its old status."""
    return scope.matches(entry.id, entry.filter_values) or any(
        scope.matches(entry.id, former.filter_values)
        if former.filter_values
        else scope.allows(entry.id)
        for former in entry.former
        if former.until > since
    )


def _index_keys(entry: CurrentStatus) -> set[Hashable]:
    keys = set(entry.filter_values.index_keys(entry.id))
    for former in entry.former:
        keys.update(
            former.filter_values.index_keys(entry.id) if former.filter_values else [_ANY_SCOPE]
        )
    return keys
