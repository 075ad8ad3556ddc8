"""Scheduled pushes: one job for each distinct schedule, however many subscribers share it."""

from collections.abc import Callable
from functools import partial

from broker.core.delivery.subscriber import Subscriber
from broker.core.scheduler import Schedule, Scheduler


class Schedules:
    def __init__(self, scheduler: Scheduler, is_current: Callable[[], bool]) -> None:
        self._scheduler = scheduler
        self._is_current = is_current
        self._groups: dict[Schedule, tuple[set[Subscriber], Callable[[], object]]] = {}

    def __len__(self) -> int:
        return len(self._groups)

    def add(self, subscriber: Subscriber) -> None:
        if subscriber.schedule not in self._groups:
            members: set[Subscriber] = set()
            end = self._scheduler.every(subscriber.schedule, partial(self._push, members))
            self._groups[subscriber.schedule] = members, end
        self._groups[subscriber.schedule][0].add(subscriber)

    def remove(self, subscriber: Subscriber) -> None:
        members, end = self._groups[subscriber.schedule]
        members.remove(subscriber)
        if not members:
            del self._groups[subscriber.schedule]
            end()

    async def _push(self, members: set[Subscriber]) -> None:
        # While the store fails, newer reports are being refused. A push would vouch for old data.
        if not self._is_current():
            return
        for subscriber in members:
            if subscriber.channel:
                subscriber.state.whole_scope_due()
                subscriber.wake(bulk=True)
