"""Whoever acts. Roles, bounds, ownership and the audit trail know only principals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import get_args

from broker.config.settings import Client, ConnectionSettings, FeedSettings, Role
from broker.core.access.bounds import Bounds, Patterns, Regions, granted
from broker.rules.beds import BedList, BedStatus
from broker.rules.scope import globs


@dataclass(frozen=True)
class Principal:
    name: str  # What is stored as the owner of a facility, and as the author of a change.
    roles: frozenset[Role] = frozenset()
    facilities: Patterns = None  # What it may act for, with the members of its regions.
    visible: Patterns = None  # Whose status it may read.
    bounds: Bounds = field(default=Bounds(None))  # What those two were worked out from.
    is_stored: bool = False  # In the database, as opposed to the configuration.
    changed: datetime | None = field(default=None, compare=False)  # Its account, if it is stored.
    token_sha256: str | None = field(default=None, repr=False)
    connection: ConnectionSettings = field(default_factory=ConnectionSettings)
    feed_type: str = ""  # Empty unless the broker fetches its reports.

    # Only a person has these. A person's `name` is their email address.
    full_name: str = ""
    login_key: str = field(default="", repr=False)  # A new one ends all of their logins.
    expires: datetime | None = None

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

    @property
    def is_person(self) -> bool:
        return bool(self.full_name)

    @property
    def is_full_admin(self) -> bool:
        return "admin" in self.roles and self.facilities is None

    def sees(self, facility_id: str) -> bool:
        """This opens the facility's status, but not its messages, events or single beds."""
        return self.visible is None or bool(globs(self.visible).match(facility_id))

    def covers(self, facility_id: str) -> bool:
        return self.facilities is None or bool(globs(self.facilities).match(facility_id))

    def shown_author(self, name: str, *facility_ids: str) -> str:
        """A person's address is shown only to those who work with them for these facilities."""
        is_address = "@" in name  # No system's or feed's name has one.
        if not is_address or name == self.name:
            return name
        if self.roles - {"subscribe"} and any(map(self.covers, facility_ids)):
            return name
        return "a person"


# Everyone, on a broker that has no clients.
ANONYMOUS = Principal("", frozenset(get_args(Role)))


def bounds_of(client: Client, *, is_stored: bool) -> Bounds:
    if is_stored:
        return granted(client.facilities or (), client.regions or (), client.sees)
    if client.facilities is None and client.regions is None:
        return Bounds(None)
    return Bounds(client.facilities or (), client.regions or (), client.sees)


def principal_of_client(client: Client, regions: Regions, *, is_stored: bool) -> Principal:
    bounds = bounds_of(client, is_stored=is_stored)
    return Principal(
        client.name,
        client.roles,
        *regions.resolve(bounds),
        bounds,
        is_stored,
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


def principal_of_feed(feed: FeedSettings, regions: Regions | None = None) -> Principal:
    facilities = feed.facilities
    if facilities and regions:
        facilities = regions.with_successors(facilities)
    return Principal(
        feed.name,
        facilities=facilities,
        visible=facilities,
        feed_type=feed.type,
        id_prefix=feed.id_prefix,
        updates=feed.updates,
        mapping=feed.mapping,
        timezone=feed.timezone,
    )
