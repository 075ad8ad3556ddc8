"""Builds the core on a store, starts it and stops it."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial

from lxml import etree

from broker.config.settings import Config
from broker.core import memory
from broker.core.access import Access
from broker.core.alerts.alerts import Alerts
from broker.core.alerts.health_checks import CertificateCheck, FeedCheck, SubscriberCheck
from broker.core.certificates import Certificates, ClientCertificate
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.commit.leases import HOUSEKEEPING, Leases
from broker.core.commit.message_record import MessageRecord
from broker.core.commit.retention import Pruner
from broker.core.commit.store import Store
from broker.core.coordination.confirmations import Confirmations
from broker.core.coordination.events import Events
from broker.core.coordination.permissions import Permissions
from broker.core.coordination.restrictions import Restrictions
from broker.core.coordination.status_requests import StatusRequests
from broker.core.delivery.cursors import Cursors
from broker.core.delivery.expiries import Expiries
from broker.core.delivery.health import DeliveryHealth
from broker.core.delivery.requests import SubscriptionRequests
from broker.core.delivery.schedules import Schedules
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities import decision
from broker.core.facilities.ageing import Ageing
from broker.core.facilities.bed_counts import BedCounter
from broker.core.facilities.beds import SingleBeds
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Intake
from broker.core.facilities.missed import MissedStatements
from broker.core.facilities.registry import Registry
from broker.core.leased_tasks import LeasedTasks
from broker.core.logins import Login, Logins
from broker.core.scheduler import Scheduler
from broker.errors import ConfigError, Unavailable
from broker.formats import inputs
from broker.formats.common.context import Options
from broker.formats.hl7v2.sender import Sender
from broker.formats.service_codes import STANDARD
from broker.inbox import Inbox
from broker.model import Organization, OrganizationName, Report
from broker.network.certificates import expiries
from broker.outputs.alerts import destinations
from broker.outputs.rtb import RtbOutput
from broker.outputs.rtb_bodies import Composer, look_alike
from broker.outputs.webhooks import WebhookOutput, Webhooks
from broker.rules.events import Event
from broker.rules.registry import Registration
from broker.rules.restrictions import Restriction
from broker.rules.status_requests import RequestProgress, StatusRequest
from broker.store import open_store


class Core:
    """The broker without its edges. Only this package holds it: each edge is given what it uses."""

    def __init__(
        self, config: Config, store: Store, clock: Clock, schema: etree.XMLSchema | None = None
    ) -> None:
        self._config, self.store, self.clock = config, store, clock
        self.access = access = Access(config)
        self.scheduler = Scheduler(clock, config.timezone)

        # Whatever listens to commits is told of them in the order in which it is made here.
        self.committer = committer = Committer(store, clock)
        self.leases = leases = Leases(store, committer, clock)
        self.documents = Documents(committer, store, clock)
        self.leased_tasks = LeasedTasks(leases)
        self.logins = Logins(self.documents.collection("logins", Login), access, committer, clock)
        self.record = MessageRecord(store, clock, inputs.storable)

        self.facilities = facilities = Facilities(config.overdue_after, committer, clock)
        registrations = self.documents.collection("registry", Registration)
        self.registry = registry = Registry(registrations, access, facilities, committer)
        trail = self.documents.log("events", Event)
        self.events = Events(trail, facilities, registrations, committer, clock)
        self.permissions = permissions = Permissions(access, facilities, registry)
        missed = MissedStatements(access, facilities, registry)
        coordination = (permissions, facilities, registry, missed, self.events, committer, clock)
        self.confirmations = Confirmations(permissions, facilities, self.events, committer, clock)
        restrictions = self.documents.collection("restrictions", Restriction)
        self.restrictions = Restrictions(config.restrictions.longest, restrictions, *coordination)
        asked = self.documents.collection("requests", StatusRequest)
        progress = self.documents.collection("request-progress", RequestProgress)
        poll_feeds = self.leased_tasks.poll_feeds
        self.status_requests = StatusRequests(
            asked, progress, permissions, facilities, self.events, committer, clock, poll_feeds
        )
        self.ageing = Ageing(facilities, committer, clock)
        context = decision.Context(
            access, facilities, registry, missed, STANDARD, look_alike, config.limits.facilities
        )
        self.intake = intake = Intake(config, context, committer, store.pack)
        counter = BedCounter(intake, facilities, registry, STANDARD)
        self.beds = SingleBeds(self.documents, access, registry, intake, counter, committer, clock)
        limits, is_drill = config.limits, config.mode == "drill"
        options = Options(
            config.timezone,
            limits.xml_depth,
            schema,
            limits.message_size,
            max_services=limits.services_per_facility,
            max_facilities=limits.facilities_per_report,
        )
        self.inbox = Inbox(intake, self.beds, options, clock, is_drill=is_drill)

        who = config.organization
        self.identity = Report(who.language, Organization((OrganizationName(who.name, who.id),)))
        self.sender = Sender(who.id, drill=is_drill)
        rtb = RtbOutput(config.push, access, Composer(facilities, self.identity), self.sender)
        webhook_output = WebhookOutput(config, self.identity, facilities, committer, clock)
        schedules = Schedules(self.scheduler, lambda: not committer.failure)
        self.subscriptions = subscriptions = Subscriptions(
            config.push, [rtb, webhook_output], facilities, schedules, committer, clock
        )
        self.webhooks = Webhooks(
            config, webhook_output, subscriptions, committer, leases, self.record, clock
        )
        self.subscription_requests = requests = SubscriptionRequests(
            config, access, subscriptions, facilities, registry, committer, clock
        )
        self.cursors = Cursors(subscriptions, store, committer, clock)
        self.delivery_health = DeliveryHealth(subscriptions, store, committer, clock)
        self.expiries = Expiries(
            config.push.detached_for, subscriptions, requests, store, committer, clock
        )
        shown = self.documents.collection("client-certificates", ClientCertificate)
        self.certificates = Certificates(shown, access, committer, clock)
        health_checks = (
            FeedCheck(self.leased_tasks, config),
            SubscriberCheck(subscriptions, store, leases, clock),
            CertificateCheck(self.certificates, clock),
        )
        self.alerts = Alerts(
            config, health_checks, self.documents, self.events, facilities, committer, leases, clock
        )
        in_memory = (subscriptions.forget_ended, self.documents.forget)
        self.pruner = Pruner(config.retention, store, clock, in_memory)
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        committer, scheduler = self.committer, self.scheduler
        addresses = destinations(self._config)
        self.certificates.use(expiries(self._config))
        forever = (committer.run(), self.leases.run(), self.store.watch(committer.wake))
        self._tasks = [asyncio.create_task(work) for work in forever]
        await committer.refresh()
        await self.alerts.start(addresses, scheduler)
        await self.cursors.load()
        await self.ageing.catch_up()  # Before anyone can be sent what has aged meanwhile.
        await self.webhooks.start()
        self.leases.want(HOUSEKEEPING)
        self.ageing.schedule(scheduler, self.leases)
        self.beds.schedule(scheduler, self.leases)
        self.status_requests.schedule(scheduler, self.leases)
        self.expiries.schedule(scheduler, self.leases)
        scheduler.every(0.5, committer.check_store)
        scheduler.every(1.0, self.save)
        scheduler.every(60.0, self.certificates.check)
        scheduler.every(1.0, self.logins.end_revoked)
        scheduler.every(5.0, partial(asyncio.to_thread, memory.release))
        prune_every = self._config.retention.prune_every
        scheduler.every(prune_every, self.pruner.forget)
        scheduler.every(prune_every, self.leases.housekeeping(self.pruner.prune))
        scheduler.start()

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

    async def save(self) -> None:
        """Writes what may be lost in a crash."""
        await self.cursors.save()
        await self.record.save()
        await self.certificates.save()

    def reload(self, config: Config) -> None:
        self.access.reload(config)
        self.subscriptions.reconfigure()
        self.certificates.reload(expiries(config))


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
