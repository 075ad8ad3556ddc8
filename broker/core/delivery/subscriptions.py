"""Every active subscription, and the channel that each one's pushes go down."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from datetime import datetime
from functools import partial
from typing import NamedTuple

from broker import logs
from broker.config.settings import PushSettings
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.delivery.channel import Channel
from broker.core.delivery.dispatcher import CHANGE_SLICE, Dispatcher
from broker.core.delivery.heartbeats import Heartbeats
from broker.core.delivery.outputs import Output, Recipient
from broker.core.delivery.state import DeliveryState
from broker.core.delivery.subscriber import Subscriber
from broker.core.facilities.current import Facilities, concerns
from broker.core.scheduler import Schedule, Scheduler
from broker.rules.scope import Scope
from broker.rules.status import CurrentStatus
from broker.rules.subscription import CANCELLED, EXPIRED, LOST_RIGHTS, TAKEN_OVER, Subscription

_MANY_FACILITIES = 100  # A commit that changes more is pushed in bulk, so smaller ones overtake it.


class _Unannounced(NamedTuple):
    """A commit that is not yet noted in its subscribers' states."""

    statuses: list[CurrentStatus]
    before: int  # The revision of the last change before it.
    at: float


class Subscriptions:
    """The public attributes are for reading only."""

    def __init__(
        self,
        settings: PushSettings,
        outputs: Sequence[Output],
        facilities: Facilities,
        scheduler: Scheduler,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self.active: dict[str, Subscriber] = {}
        self.ended: dict[str, datetime] = {}
        self.timed: set[Subscriber] = set()  # Those that are deferred or have an expiry.
        self.per_client: Counter[str] = Counter()
        self.heartbeats = Heartbeats(settings, committer, clock)
        self._settings, self._outputs, self._facilities = settings, outputs, facilities
        self._schedules, self._clock = _Schedules(scheduler, committer), clock
        self._dispatcher = Dispatcher(clock)
        self._index = _SubscriberIndex()
        self._endpoints: dict[str, Channel] = {}
        self._unannounced: _Unannounced | None = None

    def get(self, batch: Changes, id: str) -> Subscription | None:
        """The subscription, if it will still be active once the batch so far is committed."""
        if pending := batch.subscriptions.get(id):
            return None if pending.ended else pending
        if subscriber := self.active.get(id):
            return subscriber.subscription
        return None

    def subscriber(self, subscription: Subscription) -> Subscriber:
        """The subscriber for a QSB's reply.

        If the subscription has been replaced or cancelled since, it gets that reply and no pushes.
        """
        active = self.active.get(subscription.id)
        if active and active.subscription is subscription:
            return active
        return self._new_subscriber(subscription)

    def forget_ended(self, before: datetime) -> None:
        self.ended = {id: when for id, when in self.ended.items() if when >= before}

    # Routing.

    def new_channel(
        self, dial: Callable[[], None] | None = None, hang_up: Callable[[str], None] | None = None
    ) -> Channel:
        return Channel(self._dispatcher, self._settings, self._clock, dial, hang_up)

    def route(self, subscriber: Subscriber, own: Channel | None = None) -> None:
        """Sends its pushes to its client's endpoint if this node dials that, or else to `own`."""
        channel = self._channel_for(subscriber, own)
        if channel is None or subscriber.recipient is None:
            return
        active, expires = self.active.get(subscriber.id), subscriber.subscription.query.expires
        if active is not subscriber:
            # It ended while its QSB was being answered. An endpoint has been told all it needs.
            if not subscriber.is_dialled:
                self.send_last(subscriber, TAKEN_OVER if active else CANCELLED, own)
        elif expires and expires <= self._clock.now():
            self.send_last(subscriber, EXPIRED, own)
        else:
            channel.add(subscriber)

    def send_last(self, subscriber: Subscriber, reason: str, own: Channel | None = None) -> None:
        """Stops its pushes, and tells it why if this node is the one that can reach it."""
        channel = subscriber.channel or self._channel_for(subscriber, own)
        assert channel is None or isinstance(channel, Channel)
        subscriber.detach()
        write = subscriber.recipient and subscriber.recipient.last_message
        if channel and write and not subscriber.has_last_message:
            subscriber.has_last_message = True
            channel.send_last(subscriber, write(reason))

    def _channel_for(self, subscriber: Subscriber, own: Channel | None) -> Channel | None:
        if subscriber.is_dialled:
            return self._endpoints.get(subscriber.subscription.client)
        return own

    def add_endpoint(self, client: str, channel: Channel) -> None:
        self._endpoints[client] = channel
        for subscriber in self.active.values():
            if subscriber.subscription.client == client:
                self.route(subscriber)

    def remove_endpoint(self, client: str, only: Channel | None = None) -> None:
        """With `only`, leaves alone a channel that has since taken its place."""
        if client in self._endpoints and only in (None, self._endpoints[client]):
            self._endpoints.pop(client).close()

    def reconfigure(self) -> None:
        """Call when the outputs may answer differently, as after a reload of the clients."""
        self.announce()
        for subscriber in self.active.values():
            if (recipient := self._recipient(subscriber.subscription)) != subscriber.recipient:
                self._reconfigure(subscriber, recipient)

    # What follows from a commit, at this node or any other.

    def announce(self, *, at_once: bool = False) -> None:
        """Notes the last commit in each subscriber that it concerns. `at_once` starts the pushes.

        This is put off until the publisher has its ACK. Until then a subscriber's state lacks
        part of what it is owed, so call this before saving one or changing a subscription.
        """
        if self._unannounced is None:
            return
        (statuses, before, at), self._unannounced = self._unannounced, None
        is_bulk = len(statuses) > _MANY_FACILITIES
        at_once = at_once and not is_bulk
        until = self._clock.monotonic() + CHANGE_SLICE
        for subscriber in self._index.concerned(statuses, before):
            subscriber.state.facility_changed(before, subscriber.on_change, at)
            if channel := subscriber.channel:
                at_once = at_once and self._clock.monotonic() < until
                if at_once:
                    channel.send_now(subscriber)
                else:
                    channel.wake(subscriber, bulk=is_bulk)

    def on_commit(self, changes: Changes) -> None:
        if changes.facilities and self.active:
            self.announce()
            statuses, before = list(changes.facilities.values()), self._facilities.previous_revision
            self._unannounced = _Unannounced(statuses, before, self._clock.time())
            self._dispatcher.after_answers(partial(self.announce, at_once=True))
        if changes.subscriptions:
            self.announce()
        for subscription in changes.subscriptions.values():
            self._replace(subscription, is_answered_here=changes.is_ours)

    def _replace(self, subscription: Subscription, *, is_answered_here: bool) -> None:
        before = self.active.pop(subscription.id, None)
        if before:
            self._leave(before)
            self.per_client[subscription.client] -= 1
            if subscription.why_ended:
                self.send_last(before, subscription.why_ended)
            elif not subscription.ended and _is_taken_over(before):
                self.send_last(before, TAKEN_OVER)
            before.detach()
        if subscription.ended:
            self.ended[subscription.id] = subscription.ended
            return
        self.ended.pop(subscription.id, None)
        subscriber = self.active[subscription.id] = self._new_subscriber(subscription)
        if before and before.subscription.scope == subscription.scope:
            subscriber.state.replaces(before.state)
        self.per_client[subscription.client] += 1
        self._join(subscriber)
        if not is_answered_here:
            self.route(subscriber)

    def _reconfigure(self, subscriber: Subscriber, recipient: Recipient | None) -> None:
        seen = set(self._facilities.in_scope(subscriber.scope))
        held = subscriber.select(subscriber.state.outstanding().cursor, True)
        channel, was_dialled = subscriber.channel, subscriber.is_dialled
        assert channel is None or isinstance(channel, Channel)
        had_heartbeat = subscriber.heartbeat is not None
        if recipient is None:
            self.send_last(subscriber, LOST_RIGHTS)
        subscriber.detach()
        self._leave(subscriber)
        subscriber.configure(recipient)
        subscriber.withhold(held)
        self._join(subscriber)
        if recipient is None:
            logs.warning("subscription.suspended", subscription=subscriber.id)
            # This keeps its cursor, so that once it is served again it learns which facilities have
            # left its scope.
            subscriber.state.facility_changed(self._facilities.revision, "off", self._clock.time())
        elif had_heartbeat or subscriber.heartbeat:
            subscriber.state.whole_scope_due()  # Its view may have changed, or its scope shrunk.
        elif not seen.issuperset(self._facilities.in_scope(subscriber.scope)):
            subscriber.state.whole_scope_due()
        self.route(subscriber, None if was_dialled else channel)
        if channel and subscriber.channel is not channel:
            channel.note_lost_subscription()

    def _new_subscriber(self, subscription: Subscription) -> Subscriber:
        starts = subscription.query.starts
        is_deferred = starts is not None and starts > self._clock.now()
        state = DeliveryState(subscription.revision, self._clock.time(), is_deferred=is_deferred)
        subscriber = Subscriber(subscription, state, self._facilities)
        subscriber.configure(self._recipient(subscription))
        return subscriber

    def _recipient(self, subscription: Subscription) -> Recipient | None:
        for output in self._outputs:
            if recipient := output.recipient(subscription):
                return recipient
        return None

    def _join(self, subscriber: Subscriber) -> None:
        self._index.add(subscriber)
        self._schedules.add(subscriber)
        if subscriber.recipient and subscriber.recipient.has_heartbeat:
            subscriber.heartbeat = self.heartbeats.add(subscriber.state, subscriber.wake)
        if subscriber.state.is_deferred or subscriber.subscription.query.expires:
            self.timed.add(subscriber)

    def _leave(self, subscriber: Subscriber) -> None:
        self._index.remove(subscriber)
        self._schedules.remove(subscriber)
        if subscriber.heartbeat:
            self.heartbeats.remove(subscriber.heartbeat)
            subscriber.heartbeat = None
        self.timed.discard(subscriber)


def _is_taken_over(replaced: Subscriber) -> bool:
    """A connection that subscribes again loses nothing, and nor does an endpoint."""
    channel = replaced.channel
    return channel is not None and not replaced.is_dialled and channel.subscribing != replaced.id


class _SubscriberIndex:
    """Finds the subscribers that a change concerns. Each distinct scope is checked once."""

    def __init__(self) -> None:
        self._members: dict[Scope, dict[Subscriber, None]] = {}
        self._index: dict[Hashable, set[Scope]] = {}

    def add(self, subscriber: Subscriber) -> None:
        scope = subscriber.scope
        if members := self._members.get(scope):
            # Equal scopes share one object, which is quicker to compare.
            subscriber.scope = next(iter(members)).scope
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


class _Schedules:
    """Scheduled pushes: one job for each distinct schedule, however many subscribers share it."""

    def __init__(self, scheduler: Scheduler, committer: Committer) -> None:
        self._scheduler, self._committer = scheduler, committer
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
        if self._committer.failure:
            return
        for subscriber in members:
            if subscriber.channel:
                subscriber.state.whole_scope_due()
                subscriber.wake(bulk=True)
