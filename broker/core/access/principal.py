"""Whoever acts. Roles, bounds, ownership and the audit trail know only principals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from typing import get_args

from broker.config.settings import Client, ConnectionSettings, FeedSettings, Role
from broker.rules.beds import BedList, BedStatus
from broker.rules.scope import globs


@dataclass(frozen=True)
class Principal:
    name: str  # What is stored as the owner of a facility, and as the author of a change.
    roles: frozenset[Role] = frozenset()
    facilities: tuple[str, ...] | None = None  # Patterns of ids. None stands for all.
    token_sha256: str | None = field(default=None, repr=False)
    connection: ConnectionSettings = field(default_factory=ConnectionSettings)
    feed_type: str = ""  # Empty unless the broker fetches its reports.

    # How its reports are read.
    id_prefix: str = ""
    updates: bool = False
    mapping: bytes = field(default=b"", repr=False)
    timezone: tzinfo | None = None
    beds: BedList | None = field(default=None, repr=False)
    turnaround: float | None = None
    bed_statuses: Mapping[str, BedStatus] = field(default_factory=dict)

    @property
    def coordinates(self) -> bool:
        """On an open broker everyone has every role, but nobody may override an owner."""
        return "coordinate" in self.roles and bool(self.name)

    def covers(self, facility_id: str) -> bool:
        return self.facilities is None or bool(globs(self.facilities).match(facility_id))


# Everyone, on a broker that has no clients.
ANONYMOUS = Principal("", frozenset(get_args(Role)))


def principal_of_client(client: Client) -> Principal:
    return Principal(
        client.name,
        client.roles,
        client.facilities,
        token_sha256=client.token_sha256,
        connection=client,
        id_prefix=client.id_prefix,
        updates=client.updates,
        mapping=client.mapping,
        timezone=client.timezone,
        beds=client.beds,
        turnaround=client.turnaround,
        bed_statuses=client.bed_statuses,
    )


def principal_of_feed(feed: FeedSettings) -> Principal:
    return Principal(
        feed.name,
        facilities=feed.facilities,
        feed_type=feed.type,
        id_prefix=feed.id_prefix,
        updates=feed.updates,
        mapping=feed.mapping,
        timezone=feed.timezone,
    )
