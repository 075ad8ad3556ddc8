"""Finds the subscribers that a change concerns, without looking at the others."""

from collections.abc import Collection, Hashable, Iterator

from broker.core.delivery.subscriber import Subscriber
from broker.core.facilities.current import concerns
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus


class SubscriberIndex:
    """Subscribers, grouped by scope so that each distinct scope is checked once."""

    def __init__(self) -> None:
        self._members: dict[Scope, dict[Subscriber, None]] = {}
        self._index: dict[Hashable, set[Scope]] = {}

    def add(self, subscriber: Subscriber) -> None:
        scope = subscriber.scope
        if members := self._members.get(scope):
            subscriber.scope = next(iter(members)).scope  # One object, which compares at once.
        else:
            members = self._members[scope] = {}
            for key in scope.index_keys():
                self._index.setdefault(key, set()).add(scope)
        members[subscriber] = None

    def remove(self, subscriber: Subscriber) -> None:
        scope = subscriber.scope
        del self._members[scope][subscriber]
        if not self._members[scope]:
            del self._members[scope]
            for key in scope.index_keys():
                self._index[key].remove(scope)
                if not self._index[key]:
                    del self._index[key]

    def concerned(self, statuses: Collection[CurrentStatus], since: int) -> Iterator[Subscriber]:
        by_key: dict[Hashable, list[CurrentStatus]] = {}
        for status in statuses:
            for key in self._keys(status, since):
                if key in self._index:
                    by_key.setdefault(key, []).append(status)
        found: set[Scope] = set()
        for key, candidates in by_key.items():
            for scope in self._index[key]:
                if scope not in found and any(concerns(scope, e, since) for e in candidates):
                    found.add(scope)
                    yield from self._members[scope]

    def _keys(self, status: CurrentStatus, since: int) -> Collection[Hashable]:
        """The keys of every scope that it matches, or may have left after revision `since`."""
        keys = set(status.filter_values.index_keys(status.id))
        for former in status.former:
            if former.until <= since:
                continue
            if former.filter_values is None:
                return self._index.keys()
            keys.update(former.filter_values.index_keys(status.id))
        return keys
