"""Feeds: reports that the broker goes and gets, unattended; and its pushes to collectors."""

from broker.core.hub import Hub
from broker.feeds.base import Feed, Task
from broker.feeds.fhir_pull import PullFeed
from broker.feeds.folder import FolderFeed
from broker.feeds.poll import PollFeed
from broker.feeds.upstream import UpstreamFeed
from broker.outputs.collector import CollectorPush

TYPES: dict[str, type[Feed]] = {
    "folder": FolderFeed,
    "http": PollFeed,
    "upstream": UpstreamFeed,
    "fhir": PullFeed,
}


def start(hub: Hub) -> None:
    """Raises ConfigError, before any has started, for a feed that cannot work."""
    tasks: list[Task] = [TYPES[feed.type](hub, feed) for feed in hub.config.feeds]
    tasks += [CollectorPush(hub, collector) for collector in hub.config.collectors]
    for task in tasks:
        task.start()
