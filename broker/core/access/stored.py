"""The people and systems that the database holds, as JSON. Their secrets are only hashes.

One that is removed keeps its record for good, with `removed` set and no secret. So the broker
never opens again, and `changed` tells which of two databases knows the later state.
"""

from dataclasses import replace
from datetime import datetime
from functools import cached_property
from typing import Any

from msgspec import Struct
from pydantic import ValidationError

from broker.config.settings import Client, Role, Sees
from broker.core.access.bounds import Bounds, Regions, granted
from broker.core.access.principal import Principal, principal_of_client
from broker.model import Value
from broker.rules.beds import BedList, ListedBed


class ExpiringSecret(Value, frozen=True):
    sha256: str
    expires: datetime


class Person(Value, frozen=True):
    id: str
    email: str  # In lower case. It never changes, as the audit trail knows the person by it.
    name: str
    roles: tuple[Role, ...]
    created: datetime
    changed: datetime
    login_key: str
    facilities: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()
    sees: Sees = "region"
    expires: datetime | None = None
    disabled: bool = False
    removed: bool = False
    password_hash: str = ""
    sso_subject: tuple[str, str] | None = None  # The issuer, and its id for the person.
    # These are apart, so that a stranger who asks for a reset cannot spoil an invitation.
    invitation: ExpiringSecret | None = None
    reset: ExpiringSecret | None = None
    is_demo: bool = False

    @property
    def bounds(self) -> Bounds:
        return granted(self.facilities, self.regions, self.sees)

    @property
    def is_enabled(self) -> bool:
        return not (self.disabled or self.removed)

    @property
    def has_joined(self) -> bool:
        return bool(self.password_hash or self.sso_subject)

    def has_access(self, now: datetime) -> bool:
        return self.is_enabled and (self.expires is None or now < self.expires)

    def principal(self, regions: Regions) -> Principal:
        return Principal(
            self.email,
            frozenset(self.roles),
            *regions.resolve(self.bounds),
            self.bounds,
            is_stored=True,
            changed=self.changed,
            full_name=self.name,
            login_key=self.login_key,
            expires=self.expires,
        )


class System(Struct, frozen=True, omit_defaults=True, dict=True):
    name: str
    settings: dict[str, Any]  # As in a `[[clients]]` table.
    created: datetime
    changed: datetime
    token_sha256: str = ""
    old_token: ExpiringSecret | None = None
    mapping: bytes = b""
    beds: tuple[ListedBed, ...] = ()
    removed: bool = False

    @property
    def is_usable(self) -> bool:
        """A node of an older release may not know a setting, and must still admit the others."""
        try:
            return not self.removed and bool(self.client)
        except ValidationError:
            return False

    def principal(self, regions: Regions) -> Principal:
        principal = principal_of_client(self.client, regions, is_stored=True)
        return replace(principal, changed=self.changed)

    @cached_property
    def client(self) -> Client:
        """Raises pydantic's ValidationError, so only a system that passes this is stored."""
        settings = self.settings | {"name": self.name, "token_sha256": self.token_sha256}
        if self.beds:
            settings["beds"] = BedList(self.beds)
        return Client.model_validate(settings).model_copy(update={"mapping": self.mapping})
