"""The broker without its edges. Every report enters by `ingest`, whatever route it took."""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from lxml.etree import XMLSchema

from broker import logs
from broker.config.settings import Client, Config, Reporter
from broker.core.access import Access
from broker.core.clock import Clock
from broker.core.commit.changes import Changes, CurrentStatus
from broker.core.commit.committer import Committer
from broker.core.commit.leases import Leases
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.store import Store
from broker.core.delivery.dispatcher import Dispatcher
from broker.core.delivery.schedules import Schedules
from broker.core.delivery.subscriber import Subscriber
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Arrival, Receipt, Submission
from broker.core.scheduler import Scheduler
from broker.core.unattended import FeedHealth
from broker.core.upkeep import Upkeep
from broker.errors import Unavailable
from broker.formats import inputs
from broker.formats.context import Options
from broker.formats.hl7v2.sender import Sender
from broker.model import Organization, OrganizationName, Report
from broker.model.query import Header, Query
from broker.model.reading import ParsedInput, SpoiledReport
from broker.network.buffers import Buffers
from broker.outputs.rtb_bodies import Composer

SMALL = 64 * 1024  # A report up to this size is read on the event loop, a larger one beside it.


class Hub:
    def __init__(
        self,
        config: Config,
        store: Store,
        schema: XMLSchema | None = None,
        clock: Clock | None = None,
    ) -> None:
        self.time = clock or Clock()
        self.config = config
        self.store = store
        self.access = Access(config)
        who, limits = config.organization, config.limits
        self.sender = Sender(who.id, drill=config.mode == "drill")
        self.identity = Report(who.language, Organization((OrganizationName(who.name, who.id),)))
        self.options = Options(config.timezone, limits.xml_depth, schema, limits.message_size)
        self.facilities = Facilities()
        self.committer = Committer(store, self._apply)
        self.recorder = MessageRecord(store)
        self.leases = Leases(store, self.committer)
        self.clock = Scheduler(self.time, config.timezone)
        self.buffers = Buffers(config.limits.read_buffers)
        self.dispatcher = Dispatcher(config.push, self.sender.control_ids)
        self._composer = Composer(self.facilities, self.identity)
        schedules = Schedules(self.clock, lambda: not self.committer.failure)
        self.subscriptions = Subscriptions(
            config, self.facilities, self._composer, self.sender, schedules
        )
        self.upkeep = Upkeep(self)
        self.feeds: dict[str, FeedHealth] = {}
        self.events: Counter[str] = Counter()  # For the metrics.
        self.watchers: set[Callable[[Collection[CurrentStatus]], None]] = (
            set()
        )  # Told of each change.
        self._readers = ThreadPoolExecutor(2, "reader")
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        self._tasks = [
            asyncio.create_task(work)
            for work in (
                self.committer.run(),
                self.leases.run(),
                self.store.watch(self.committer.wake),
            )
        ]
        await self.committer.refresh()
        for saved in await self.store.standings():
            subscriber = self.subscriptions.active.get(saved.id)
            if subscriber and subscriber.subscription.revision == saved.revision:
                subscriber.resume(saved)
        await self.upkeep.redate()
        await self.upkeep.mark_overdue()  # Before anyone can be sent what has aged meanwhile.
        self.upkeep.start()
        self.clock.start()

    async def stop(self) -> None:
        await self.clock.stop()
        # Before and after the leases go: an endpoint's cursor is saved only by its holder.
        with suppress(Unavailable):
            await self.upkeep.save()
        await self.leases.close()
        with suppress(Unavailable):
            await self.upkeep.save()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._readers.shutdown(wait=False, cancel_futures=True)

    def reconfigure(self, config: Config) -> None:
        self.config, self.access = config, Access(config)
        self.subscriptions.reconfigure(config)

    async def ingest(
        self,
        data: bytes,
        party: Reporter,
        read: Callable[[bytes, Options], ParsedInput] = inputs.read,
        written: datetime | None = None,
        redacted: bytes = b"",
        charset: str = "",
    ) -> Receipt:
        """Returns once what was accepted is on disk. Raises Refusal if nothing could be read.

        `redacted` is `data` without its credentials, from a caller that has made that already.
        """
        config, arrival = self.config, Arrival(self.time.now(), written)

        def prepare() -> Submission:
            reading = read(data, replace(self.options, charset=charset, arrived=arrival.arrived))
            return Submission(
                reading,
                redacted or inputs.storable(data, self.options.max_size),
                party,
                config,
                arrival,
            )

        try:
            if len(data) <= SMALL:
                submission = prepare()
            else:
                loop = asyncio.get_running_loop()
                submission = await loop.run_in_executor(self._readers, prepare)
        except SpoiledReport as refusal:
            if config.mode == "drill" or not refusal.reading.drill:
                await self._commit(Submission(refusal.reading, b"", party, config, arrival))
            raise
        return await self._commit(submission)

    async def _commit(self, submission: Submission) -> Receipt:
        return await self.committer.submit(
            lambda batch: submission.decide(batch, self.facilities.entries, self.access)
        )

    async def subscribe(self, query: Query, client: Client) -> Subscriber:
        """Returns once it is on disk. The caller answers the QSB, then routes the subscriber."""
        subscriptions = self.subscriptions
        made = await self.committer.submit(lambda batch: subscriptions.open(batch, query, client))
        logs.info("subscription.opened", subscription=made.id, client=client.name, tag=query.tag)
        return subscriptions.subscriber(made)

    async def cancel(self, id: str, asked_by: Header | None = None) -> None:
        if await self.committer.submit(lambda batch: self.subscriptions.end(batch, id, asked_by)):
            logs.info("subscription.cancelled", subscription=id)

    def _apply(self, changes: Changes) -> None:
        if entries := changes.entries.values():
            before = self.facilities.revision
            for entry in entries:
                self.facilities.put(entry)
            self._composer.forget()
            # Not ahead of a cancel, nor for other nodes' changes, which may come under a lock.
            at_once = changes.is_ours and not changes.subscriptions
            concerned = self.subscriptions.audiences.concerned(entries, before)
            self.dispatcher.announce(concerned, before, at_once=at_once)
            self.events["facility_changes"] += len(entries)
            for watcher in self.watchers:
                watcher(entries)
        for subscription in changes.subscriptions.values():
            self.subscriptions.apply(subscription, answered_here=changes.is_ours)
