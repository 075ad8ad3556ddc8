"""Health checks and Prometheus metrics. Counts are read when scraped, so pushes pay nothing."""

import time
from collections import Counter
from collections.abc import Iterator

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from broker.core.hub import Hub
from broker.web.auth.guard import FullAdmin, TheHub
from broker.web.responses import Json

router = APIRouter()
_EVENTS = {
    "facility_changes": "Changes to facilities",
    "connections": "MLLP connections accepted",
    "empty_connections": "MLLP connections that closed without a message",
    "stray_bytes": "Bytes skipped between MLLP frames",
}


@router.get("/healthz")
async def healthz() -> Json:
    """The process is alive."""
    return Json({"status": "ok"})


@router.get("/readyz")
async def readyz(hub: TheHub) -> Json:
    """The broker can store reports. 503 when it cannot."""
    if hub.committer.failure:
        return Json({"status": "the store is failing"}, 503)
    return Json({"status": "ready"})


@router.get("/metrics")
async def metrics(hub: TheHub, _: FullAdmin) -> Response:
    return Response(generate_latest(_Collector(hub)), media_type=CONTENT_TYPE_LATEST)


class _Collector:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub

    def collect(self) -> Iterator[Metric]:
        hub = self._hub
        entries = hub.facilities.entries.values()
        gauges = {
            "store_up": ("Whether the store takes writes", not hub.committer.failure),
            "facilities": ("Facilities known", len(entries)),
            "facilities_overdue": ("Overdue facilities", sum(entry.overdue for entry in entries)),
            "read_buffer_bytes": ("Bytes received and not yet answered", hub.buffers.used),
        }
        for name, (text, value) in gauges.items():
            yield GaugeMetricFamily(f"have_{name}", text, value)
        for name, text in _EVENTS.items():
            yield CounterMetricFamily(f"have_{name}", text, hub.events[name])
        yield CounterMetricFamily(
            "have_records_dropped", "Unrecorded messages", hub.recorder.dropped
        )
        messages = CounterMetricFamily("have_messages", "Messages", labels=["direction", "outcome"])
        for labels, count in hub.recorder.counts.items():
            messages.add_metric(labels, count)
        yield messages
        feeds = GaugeMetricFamily(
            "have_feed_up", "Whether a feed's last try worked", labels=["feed"]
        )
        for feed in hub.feeds.values():
            if feed.state in ("ok", "failing"):
                feeds.add_metric([feed.name], feed.state == "ok")
        yield feeds
        yield from self._subscriptions()
        yield from PROCESS_COLLECTOR.collect()

    def _subscriptions(self) -> Iterator[Metric]:
        now = time.time()
        states: Counter[tuple[str, str]] = Counter()
        lags: dict[str, float] = {}
        for subscriber in self._hub.subscriptions.active.values():
            client = subscriber.subscription.client
            states[client, subscriber.state] += 1
            if subscriber.channel and not subscriber.deferred:
                since = subscriber.progress.outstanding().since or now
                lags[client] = max(lags.get(client, 0), now - since)
        count = GaugeMetricFamily("have_subscriptions", "Subscriptions", labels=["client", "state"])
        for labels, number in states.items():
            count.add_metric(labels, number)
        text = "Age of the oldest change not yet delivered to an attached subscription"
        lag = GaugeMetricFamily("have_oldest_undelivered_seconds", text, labels=["client"])
        for client, seconds in lags.items():
            lag.add_metric([client], seconds)
        yield from (count, lag)
