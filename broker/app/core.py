"""Builds the core on a store, starts it and stops it."""

import asyncio
import ctypes
import sys
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from datetime import datetime, timedelta
from functools import partial

from lxml import etree

from broker.config.settings import Config
from broker.core.access import Access
from broker.core.accounts.grants import Accounts
from broker.core.accounts.last_use import LastUse
from broker.core.accounts.people import People
from broker.core.accounts.senders import FacilitySenders
from broker.core.accounts.sign_in import SignIn
from broker.core.accounts.systems import Systems
from broker.core.alerts.alerts import Alerts
from broker.core.alerts.health_checks import CertificateCheck, FeedCheck, SubscriberCheck
from broker.core.alerts.notices import Notices
from broker.core.certificates import Certificates
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.store import Store
from broker.core.commit.write_keys import WriteKeys
from broker.core.coordination.ambulance_choices import AmbulanceChoices
from broker.core.coordination.confirmations import Confirmations
from broker.core.coordination.episode_loads import EpisodeLoads
from broker.core.coordination.events import Events
from broker.core.coordination.holds import Holds
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.policies import Policies
from broker.core.coordination.request_table import RequestTables
from broker.core.coordination.restrictions import Restrictions
from broker.core.coordination.status_requests import StatusRequests
from broker.core.coordination.summaries import Summaries
from broker.core.delivery.cursors import Cursors
from broker.core.delivery.expiries import Expiries
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities import decision
from broker.core.facilities.ageing import Ageing
from broker.core.facilities.bed_counts import BedCounter
from broker.core.facilities.beds import SingleBeds
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Intake
from broker.core.facilities.missed import MissedStatements
from broker.core.facilities.registry import Registry
from broker.core.feed_retries import FeedRetries
from broker.core.leased_tasks import LeasedTasks
from broker.core.logins import Login, Logins
from broker.core.scheduler import Scheduler, Work
from broker.errors import ConfigError, Unavailable
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.hl7v2.sender import Sender
from broker.formats.inputs.service_codes import STANDARD
from broker.inbox import Inbox
from broker.model import Organization, OrganizationName, Report
from broker.network.certificates import expiries
from broker.outputs.alerts import destinations
from broker.outputs.rtb import RtbOutput
from broker.outputs.rtb_bodies import have_same_rows
from broker.outputs.webhooks import WebhookOutput, Webhooks
from broker.store import open_store


class Core:
    """The broker without its edges. Only this package holds it: each edge is given what it uses.

    To add a part, build it in the `_build` method of its package. If it follows commits, give it
    a line in `_follow_commits`, and if it has timed work, one in `_schedule`. A route can ask for
    any public part by its type.
    """

    def __init__(
        self, config: Config, store: Store, clock: Clock, schema: etree.XMLSchema | None = None
    ) -> None:
        self._config, self.store, self.clock = config, store, clock
        self._tasks: list[asyncio.Task[None]] = []
        self._after_reload: list[Work] = []
        self._build_foundations()
        self._build_facilities(schema)
        self._build_coordination()
        self._build_accounts()
        self._build_summaries()
        self._build_delivery()
        self._build_alerts()
        self._follow_commits()

    def _build_foundations(self) -> None:
        config, store, clock = self._config, self.store, self.clock
        self.access = Access(config, clock)
        self.scheduler = Scheduler(clock, config.timezone)
        self.committer = Committer(store, clock)
        self.documents = Documents(store, clock)
        self.write_keys = WriteKeys(self.documents, self.committer, clock, config.retention.history)
        self.leases = Leases(store, self.committer, clock)
        self.leased_tasks = LeasedTasks(self.leases)
        self.feed_retries = FeedRetries(self.documents, self.leased_tasks, self.committer, clock)
        self.record = MessageRecord(store, clock, inputs.storable)
        logins = self.documents.collection("logins", Login)
        self.logins = Logins(logins, self.access, self.committer, clock)
        self.certificates = Certificates(self.documents, self.access, self.committer, clock)

    def _build_facilities(self, schema: etree.XMLSchema | None) -> None:
        config, access, committer, clock = self._config, self.access, self.committer, self.clock
        limits = config.limits
        self.facilities = facilities = Facilities(config.overdue_after, clock)
        self.registry = registry = Registry(self.documents, access, facilities, committer)
        self.ageing = Ageing(facilities, committer, clock)
        self.missed = MissedStatements(access, facilities, registry, STANDARD)
        context = decision.Context(
            access, facilities, registry, self.missed, STANDARD, have_same_rows, limits.facilities
        )
        self.intake = intake = Intake(config, context, committer, self.store.pack)
        counter = BedCounter(intake, facilities, registry, STANDARD)
        self.beds = SingleBeds(self.documents, access, registry, intake, counter, committer, clock)
        options = Options(
            config.timezone,
            limits.xml_depth,
            schema,
            limits.message_size,
            max_services=limits.services_per_facility,
            max_facilities=limits.facilities_per_report,
        )
        self.inbox = Inbox(intake, self.beds, options, clock, is_drill=config.mode == "drill")

    def _build_coordination(self) -> None:
        documents, facilities = self.documents, self.facilities
        committer, clock = self.committer, self.clock
        self.events = events = Events(documents, self.access, facilities, self.registry, clock)
        self.permissions = permissions = Permissions(self.access, facilities, self.registry)
        self.confirmations = Confirmations(permissions, facilities, events, committer, clock)
        registry, policies = self.registry, self._config.policies
        self.holds = holds = Holds(
            documents, permissions, facilities, registry, events, committer, clock
        )
        self.policies = Policies(
            policies, documents, holds, facilities, registry, events, committer, clock
        )
        longest = self._config.restrictions.longest
        self.restrictions = Restrictions(
            longest,
            self.policies,
            holds,
            documents,
            permissions,
            facilities,
            self.registry,
            self.missed,
            events,
            committer,
            clock,
        )
        self.ambulance_choices = AmbulanceChoices(
            permissions, facilities, self.restrictions, self.intake, committer, clock
        )
        poll_feeds = self.leased_tasks.poll_feeds
        self.status_requests = StatusRequests(
            documents, permissions, facilities, events, committer, clock, poll_feeds
        )
        self.request_tables = RequestTables(
            self.status_requests, permissions, facilities, registry, clock
        )

    def _build_accounts(self) -> None:
        documents, committer, clock = self.documents, self.committer, self.clock
        self.accounts = accounts = Accounts(documents, self.access, self.events, committer, clock)
        self.people, self.systems = People(accounts, clock), Systems(accounts, clock)
        self.sign_in = SignIn(accounts, self.people, documents, committer, clock)
        self.senders = FacilitySenders(accounts, self.facilities)
        self.last_use = LastUse(documents, self.access, committer)

    def _build_summaries(self) -> None:
        config, store, clock = self._config, self.store, self.clock
        permissions, facilities = self.permissions, self.facilities
        self.summaries = Summaries(
            config, store, permissions, facilities, self.registry, self.holds, clock
        )
        self.episode_loads = EpisodeLoads(
            config.retention.episodes,
            self.documents,
            store,
            self.access,
            permissions,
            facilities,
            self.events,
            self.committer,
            clock,
        )

    def _build_delivery(self) -> None:
        config, access, facilities = self._config, self.access, self.facilities
        committer, clock, who = self.committer, self.clock, config.organization
        self.identity = Report(who.language, Organization((OrganizationName(who.name, who.id),)))
        self.sender = Sender(who.id, drill=config.mode == "drill")
        rtb = RtbOutput(config.push, access, facilities, self.identity, self.sender)
        webhook_output = WebhookOutput(config, self.identity, facilities, committer, clock)
        outputs = (rtb, webhook_output)
        self.subscriptions = subscriptions = Subscriptions(
            config.push, outputs, facilities, self.scheduler, committer, clock
        )
        self.webhooks = Webhooks(
            config, webhook_output, subscriptions, committer, self.leases, self.record, clock
        )
        self.subscription_requests = requests = SubscriptionRequests(
            config, access, subscriptions, facilities, self.registry, committer, clock
        )
        self.cursors = Cursors(subscriptions, self.store, committer, clock)
        self.expiries = Expiries(
            config.push.detached_for, subscriptions, requests, self.cursors, committer, clock
        )

    def _build_alerts(self) -> None:
        committer, leases, clock = self.committer, self.leases, self.clock
        checks = (
            FeedCheck(self.leased_tasks, self.access),
            SubscriberCheck(self.subscriptions, self.cursors, leases, clock),
            CertificateCheck(self.certificates, clock),
        )
        self.alerts = Alerts(
            checks,
            self.documents,
            self.events,
            self.registry,
            self.holds,
            committer,
            leases,
            clock,
        )
        self.notices = Notices(
            self.documents,
            self.access,
            self.facilities,
            self.registry,
            self.status_requests,
            self.holds,
            self.policies,
            committer,
            clock,
        )

    def _follow_commits(self) -> None:
        """All that follows a decision or a commit, in the order in which it runs."""
        # These run inside the commit, after each decision, and add what follows from it.
        # A threshold is first, because its hold changes facilities, which the rest must see.
        # The audit trail is next, so that it lists a change before the effects of that change.
        after_each_decision = self.committer.after_each_decision
        after_each_decision(self.policies.apply_thresholds)
        after_each_decision(self.events.record_changes)
        after_each_decision(self.facilities.record_episodes)
        after_each_decision(self.summaries.record_offloads)
        after_each_decision(self.restrictions.close_ended)
        after_each_decision(self.status_requests.record_answers)
        after_each_decision(self.beds.forget_retired)

        # These run once a commit is on disk, whichever node made it.
        # Documents are first, so that whoever is shown a new status finds the registry, the
        # restrictions and the status requests of the same commit.
        listen = self.committer.listen
        listen(self.documents.on_commit)
        listen(self.facilities.on_commit)
        listen(self.ageing.on_commit)
        # Subscriptions follow the facilities, whose revisions say what each subscriber is owed.
        listen(self.subscriptions.on_commit)
        # A change of access can detach subscribers, so it waits until they are all in place.
        self.access.on_change.append(self.subscriptions.reconfigure)
        listen(lambda _: self.access.announce())
        # An edge that listens, as the board does, is built later and so finds all of this current.

    async def start(self) -> None:
        committer, scheduler = self.committer, self.scheduler
        addresses = destinations(self._config)
        self.certificates.use(expiries(self._config))
        await self.store.make_past_episodes(self._config.overdue_after)
        forever = (committer.run(), self.leases.run(), self.store.watch(committer.wake))
        self._tasks = [asyncio.create_task(work) for work in forever]
        await committer.refresh()
        await self.alerts.start(self._config, addresses, scheduler)
        await self.cursors.load()
        await self.ageing.catch_up()  # Before anyone can be sent what has aged meanwhile.
        await self.webhooks.start()
        self.leases.want(HOUSEKEEPING)
        self._schedule()
        scheduler.start()

    def _schedule(self) -> None:
        """Every node runs these, except that only one runs those that are `housekeeping`."""
        scheduler, leases = self.scheduler, self.leases
        for part in (
            self.ageing,
            self.beds,
            self.status_requests,
            self.expiries,
            self.holds,
            self.policies,
        ):
            part.schedule(scheduler, leases)
        self.subscriptions.heartbeats.schedule(scheduler)
        scheduler.every(0.5, self.committer.check_store)
        scheduler.every(0.5, self._finish_reload)
        scheduler.every(1.0, self.save)
        scheduler.every(1.0, self.logins.end_revoked)
        scheduler.every(5.0, partial(asyncio.to_thread, _release_memory))
        scheduler.every(60.0, self.certificates.check)
        prune_every = self._config.retention.prune_every
        scheduler.every(prune_every, self.forget_old)
        scheduler.every(prune_every, leases.housekeeping(self.prune))

    async def stop(self) -> None:
        await self.scheduler.stop()
        await self.alerts.stop()
        # We save before and after the leases go: only its holder saves an endpoint's cursor.
        with suppress(Unavailable):
            await self.save()
        await self.leases.close()
        with suppress(Unavailable):
            await self.save()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self.inbox.close()
        self.sign_in.close()

    async def save(self) -> None:
        """Writes what may be lost in a crash."""
        await self.cursors.save()
        await self.record.save()
        await self.certificates.save()
        await self.last_use.save()
        await self.notices.save()

    def reload(self, config: Config) -> None:
        """On ConfigError nothing has changed."""
        addresses, transports = destinations(config), self.webhooks.transports_for(config)
        certificates, alerts_before = expiries(config), self.access.config.alerts
        self.access.reload(config)
        self.policies.in_use = config.policies
        self.webhooks.reload(transports)
        self.subscriptions.reconfigure()
        self.certificates.reload(certificates)
        self._after_reload.append(self.webhooks.end_removed)
        if config.alerts != alerts_before:
            self._after_reload.append(partial(self.alerts.start, config, addresses, self.scheduler))

    async def _finish_reload(self) -> None:
        """These steps write to the store, so each is tried until it has worked."""
        while self._after_reload:
            await self._after_reload[0]()
            del self._after_reload[0]

    async def forget_old(self) -> None:
        """Drops from this node's memory what `prune` drops from the store."""
        self.subscriptions.forget_ended(self._oldest_kept())
        self.documents.forget(self._oldest_kept().timestamp(), self._oldest_episode())

    async def prune(self) -> None:
        retention = self._config.retention
        await self.store.prune(
            self._oldest_kept(), retention.messages, retention.message_bytes, self._oldest_episode()
        )

    def _oldest_episode(self) -> float:
        return self.clock.time() - self._config.retention.episodes

    def _oldest_kept(self) -> datetime:
        return self.clock.now() - timedelta(seconds=self._config.retention.history)


def _release_memory() -> None:
    """glibc otherwise keeps the hundreds of megabytes that reading a national report took."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@asynccontextmanager
async def open_core(
    config: Config, clock: Clock, schema: etree.XMLSchema | None = None
) -> AsyncIterator[Core]:
    """The core, running on its store until the block ends. Raises ConfigError."""
    async with AsyncExitStack() as stack:
        store = await open_store(config.db, config.mode)
        stack.push_async_callback(store.close)
        core = Core(config, store, clock, schema)
        stack.push_async_callback(core.stop)
        try:
            await core.start()
        except Unavailable as error:
            raise ConfigError(f"cannot start on {store.name}: {error}") from None
        yield core
