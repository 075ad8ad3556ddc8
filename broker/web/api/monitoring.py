"""Health checks and Prometheus metrics. Counts are read when scraped, so pushes pay nothing."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, get_args

from fastapi import APIRouter, Depends, Response
from prometheus_client import CONTENT_TYPE_LATEST, PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from broker.core.alerts.alerts import Alerts
from broker.core.certificates import Certificates
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.message_record import MessageRecord
from broker.core.delivery.subscriptions import Subscriptions
from broker.core.facilities.current import Facilities
from broker.core.leased_tasks import LeasedTasks
from broker.network.buffers import Buffers, MllpCounts
from broker.rules.ambulances import AmbulanceState
from broker.web.auth.guard import FullAdmin
from broker.web.openapi import describe
from broker.web.routing import Given, Json

router = APIRouter()


@dataclass
class Probe:
    status: str


@router.get("/healthz", openapi_extra=describe(Probe))
async def healthz() -> Json:
    """The process is alive."""
    return Json(Probe("ok"))


@router.get("/readyz", openapi_extra=describe(Probe, other_answers={503: Probe}))
async def readyz(committer: Given[Committer]) -> Json:
    """The broker can store reports. 503 when it cannot."""
    if committer.failure:
        return Json(Probe("the store is failing"), 503)
    return Json(Probe("ready"))


@dataclass
class _Metrics:
    committer: Given[Committer]
    facilities: Given[Facilities]
    subscriptions: Given[Subscriptions]
    tasks: Given[LeasedTasks]
    record: Given[MessageRecord]
    buffers: Given[Buffers]
    counts: Given[MllpCounts]
    alerts: Given[Alerts]
    certificates: Given[Certificates]
    clock: Given[Clock]

    def collect(self) -> Iterator[Metric]:
        gauge, counter, counts = GaugeMetricFamily, CounterMetricFamily, self.counts
        statuses = [each for each in self.facilities.by_id.values() if not each.marks.retired]
        overdue = sum(status.overdue for status in statuses)
        yield gauge("have_store_up", "Whether the store takes writes", not self.committer.failure)
        yield gauge("have_facilities", "Facilities known", len(statuses))
        yield gauge("have_facilities_overdue", "Overdue facilities", overdue)
        by_state = gauge("have_ambulances", "Facilities by state for ambulances", labels=["state"])
        for state in get_args(AmbulanceState):
            by_state.add_metric([state], sum(each.ambulances.state == state for each in statuses))
        yield by_state
        text = "Bytes received and not yet answered"
        yield gauge("have_read_buffer_bytes", text, self.buffers.used)
        yield counter("have_facility_changes", "Changes to facilities", self.facilities.changes)
        yield counter("have_connections", "MLLP connections accepted", counts.connections)
        text = "MLLP connections that closed without a message"
        yield counter("have_empty_connections", text, counts.empty_connections)
        yield counter("have_stray_bytes", "Bytes skipped between MLLP frames", counts.stray_bytes)
        yield counter("have_records_dropped", "Unrecorded messages", self.record.dropped)
        messages = counter("have_messages", "Messages", labels=["direction", "outcome"])
        for labels, count in self.record.counts.items():
            messages.add_metric(labels, count)
        feeds = gauge("have_feed_up", "Whether a feed's last try worked", labels=["feed"])
        for feed in self.tasks.health.values():
            if feed.state in ("ok", "failing"):
                feeds.add_metric([feed.name], feed.state == "ok")
        yield from (messages, feeds)
        yield from self._subscriptions()
        yield from self._alerts_and_certificates()
        yield from PROCESS_COLLECTOR.collect()

    def _alerts_and_certificates(self) -> Iterator[Metric]:
        text = "Whether an alert's address takes its messages"
        up = GaugeMetricFamily("have_alert_up", text, labels=["alert", "to"])
        for labels, is_up in self.alerts.are_up().items():
            up.add_metric(labels, is_up)
        name, text = "have_certificate_expiry_timestamp_seconds", "When a certificate expires"
        expiry = GaugeMetricFamily(name, text, labels=["setting"])
        for each in self.certificates.by_setting.values():
            expiry.add_metric([each.setting], each.expires.timestamp())
        yield from (up, expiry)

    def _subscriptions(self) -> Iterator[Metric]:
        now = self.clock.time()
        states: Counter[tuple[str, str]] = Counter()
        lags: dict[str, float] = {}
        for subscriber in self.subscriptions.active.values():
            client = subscriber.subscription.client
            states[client, subscriber.state.reported_state] += 1
            if subscriber.channel and not subscriber.state.is_deferred:
                since = subscriber.state.outstanding().since or now
                lags[client] = max(lags.get(client, 0), now - since)
        count = GaugeMetricFamily("have_subscriptions", "Subscriptions", labels=["client", "state"])
        for labels, number in states.items():
            count.add_metric(labels, number)
        text = "Age of the oldest change not yet delivered to an attached subscription"
        lag = GaugeMetricFamily("have_oldest_undelivered_seconds", text, labels=["client"])
        for client, seconds in lags.items():
            lag.add_metric([client], seconds)
        yield from (count, lag)


@router.get("/metrics", openapi_extra=describe(text="text/plain"))
async def metrics(collector: Annotated[_Metrics, Depends()], _: FullAdmin) -> Response:
    return Response(generate_latest(collector), media_type=CONTENT_TYPE_LATEST)
