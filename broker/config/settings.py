"""Every setting, with its default. docs/reference/configuration.md says what each one does."""

import re
from collections import Counter
from datetime import UTC, tzinfo
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from pathlib import Path
from typing import Annotated, Literal, Self, get_args
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from broker.config import units
from broker.errors import ApplicationReject, ConfigError, Refusal
from broker.formats.hl7v2 import charsets
from broker.formats.table.bed_list import MAX_SIZE, read_bed_list
from broker.rules.beds import BedList, BedStatus
from broker.rules.scope import globs
from broker.rules.views import View

OVERDUE_AFTER = 86400.0  # Seconds, by default.
Role = Literal["publish", "subscribe", "admin", "coordinate", "manage"]
Sees = Literal["own", "region", "all"]
AlertKind = Literal[
    "restriction", "ed", "request", "overdue", "feed", "subscriber", "store", "certificate", "hold"
]
# The default was released before there were holds, and a setting's default never changes.
_DEFAULT_ALERT_KINDS = tuple(kind for kind in get_args(AlertKind) if kind != "hold")
OnChange = Literal["changed", "all", "off"]


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / units.path(path)


def _digest(text: str) -> str:
    if not re.fullmatch("[0-9a-fA-F]{64}", text):
        raise ValueError("expected 64 hex digits; `have-broker token` makes a token and its hash")
    return text.lower()


def _charset(text: str) -> str:
    try:
        return charsets.named(text)
    except ApplicationReject:
        raise ValueError(f"expected one of {', '.join(charsets.CODECS)}") from None


def _mapping(path: object, info: ValidationInfo) -> bytes:
    """The file's content, so that a bad one stops the start, and a reload sees a change."""
    from broker.formats.table.mapping import read_mapping

    file = _beside_the_file(Path(str(path)), info)
    try:
        content = file.read_bytes()
        read_mapping(content)
    except OSError as error:
        raise ValueError(f"cannot read {file}: {error.strerror}") from None
    except ConfigError as error:
        raise ValueError(f"in {file}: {error}") from None
    return content


def load_bed_list(path: Path) -> BedList:
    """Raises ValueError, which names the file and the cause."""
    try:
        with path.open("rb") as file:
            return read_bed_list(file.read(MAX_SIZE + 1))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except Refusal as refusal:
        raise ValueError(f"the bed list {path}: {refusal}") from None


def _bed_list(name: object, info: ValidationInfo) -> BedList:
    if isinstance(name, BedList):
        return name
    if not isinstance(name, str | Path):
        raise ValueError('expected the name of a file, such as "beds.csv"')
    return load_bed_list(_beside_the_file(Path(name), info))


def _in_upper_case(statuses: dict[str, BedStatus]) -> dict[str, BedStatus]:
    """Codes match whatever their case."""
    folded = {code.strip().upper(): status for code, status in statuses.items()}
    if "" in folded:
        raise ValueError("a code is empty")
    if len(folded) < len(statuses):
        raise ValueError("two codes differ only in their case")
    return folded


def _public_url(text: str) -> str:
    """Without a final slash, so that a path can follow."""
    if not text:
        return text
    url = urlsplit(units.http_url(text))
    if "@" in url.netloc or not re.fullmatch(r"[\w.~%:/\[\]@+-]{1,2000}", text, re.ASCII):
        raise ValueError(
            "expected only a host, port and path, in at most 2,000 ASCII characters, "
            "such as https://status.example.org/have"
        )
    return text.rstrip("/")


Duration = Annotated[float, BeforeValidator(units.seconds)]
Size = Annotated[int, BeforeValidator(units.size)]
Schedule = Annotated[float | str, PlainValidator(units.schedule)]
Count = Annotated[int, Field(gt=0)]
Port = Annotated[int, Field(ge=0, le=65535)]
File = Annotated[Path, AfterValidator(_beside_the_file)]
Network = Annotated[IPv4Network | IPv6Network, PlainValidator(lambda v: ip_network(str(v)))]
Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._ -]{0,63}$")]


class Section(BaseModel):
    # Inputs stay out of error messages: one may be a token pasted in the wrong place.
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class OrganizationSettings(Section):
    id: Annotated[str, Field(min_length=1)] = "HAVE-BROKER"
    name: str = "HAVE broker"
    language: str = "en"


class PushSettings(Section):
    every: Schedule = 300.0
    on_change: OnChange = "changed"
    max_message: Size = 2**20
    ack_timeout: Duration = 30.0
    max_backoff: Duration = 15.0
    detached_for: Duration = 86400.0
    heartbeat: Duration = 30.0

    @property
    def deadline(self) -> float:
        """Seconds within which the dispatch view promises its next message."""
        return self.heartbeat + max(self.heartbeat / 2, 3.0)


class Limits(Section):
    message_size: Size = 128 * 2**20
    read_buffers: Size = 512 * 2**20
    write_buffer: Size = 256 * 2**10
    xml_depth: Annotated[int, Field(ge=16, le=250)] = 64
    services_per_facility: Count = 5000
    facilities_per_report: Count = 25_000
    facilities: Count = 100_000
    connections: Count = 16_000
    subscriptions_per_client: Count = 20_000
    min_interval: Duration = 1.0
    frame_timeout: Duration = 120.0
    handshake_timeout: Duration = 10.0

    @model_validator(mode="after")
    def _room_for_a_message(self) -> Self:
        if self.read_buffers < self.message_size:
            raise ValueError("read_buffers must be at least message_size")
        return self


class Retention(Section):
    history: Duration = 30 * 86400.0
    episodes: Duration = 1096 * 86400.0  # Three years.
    messages: Count = 100_000
    message_bytes: Size = 512 * 2**20
    prune_every: Duration = 60.0


class RestrictionSettings(Section):
    longest: dict[str, Duration] = {}


def _threshold(value: object) -> int | str:
    if type(value) is int and value >= 1:
        return value
    if isinstance(value, str) and re.fullmatch(r"([1-9][0-9]?|100)%", value):
        return value
    raise ValueError('expected a number of EDs, or a share of them from "1%" to "100%"')


def _at_most_a_week(seconds: float) -> float:
    if not 1 <= seconds <= 7 * 86400:
        raise ValueError("a hold lasts from 1 second to 7 days")
    return seconds


HoldDuration = Annotated[Duration, AfterValidator(_at_most_a_week)]


class Policy(Section):
    region: Annotated[str, Field(min_length=1, max_length=200)]
    longest: Duration | None = None
    suspend_at: Annotated[int | str, PlainValidator(_threshold)] | None = None
    suspend_for: HoldDuration | None = None

    @model_validator(mode="after")
    def _whole_threshold(self) -> Self:
        if (self.suspend_at is None) != (self.suspend_for is None):
            raise ValueError("give both suspend_at and suspend_for, or neither")
        return self

    def is_reached(self, closed: int, eds: int) -> bool:
        if isinstance(self.suspend_at, str):
            return 100 * closed >= int(self.suspend_at.removesuffix("%")) * eds
        return self.suspend_at is not None and closed >= self.suspend_at


class LogSettings(Section):
    format: Literal["text", "json"] = "text"
    level: Literal["debug", "info", "warning", "error"] = "info"


class Tls(Section):
    cert: File
    key: File
    client_ca: File | None = None
    require_client_cert: bool = False

    @model_validator(mode="after")
    def _ca_to_check_with(self) -> Self:
        if self.require_client_cert and not self.client_ca:
            raise ValueError("require_client_cert needs client_ca")
        return self


class Bounded(Section):
    name: Name
    facilities: tuple[str, ...] | None = None

    def covers(self, facility_id: str) -> bool:
        return self.facilities is None or bool(globs(self.facilities).match(facility_id))


class Reporter(Bounded):
    """Someone who may own facility ids: a client or a feed."""

    id_prefix: str = ""
    updates: bool = False
    mapping: Annotated[bytes, PlainValidator(_mapping)] = Field(b"", repr=False)
    timezone: Annotated[tzinfo, PlainValidator(units.zone)] | None = None


class ConnectionSettings(Section):
    """How a system is recognised over MLLP, and how its messages are written."""

    networks: tuple[Network, ...] = ()
    certificate: str = ""
    application: str = ""
    endpoint: Annotated[units.MllpAddress, PlainValidator(units.mllp_address)] | None = None
    endpoint_ca: File | None = None
    ack: Literal["required", "none"] | None = None
    on_change: OnChange | None = None
    view: View = "stated"
    msa: bool = True
    ack_first: bool = False
    charset: Annotated[str, AfterValidator(_charset)] = ""
    mllp_release: Literal[1, 2] = 1

    @property
    def acknowledges(self) -> bool:
        return self.ack == "required" or (self.ack is None and self.endpoint is not None)


class Client(ConnectionSettings, Reporter):
    roles: Annotated[frozenset[Role], Field(min_length=1)]
    regions: tuple[str, ...] | None = None
    sees: Sees = "own"
    token_sha256: Annotated[str, AfterValidator(_digest)] | None = Field(None, repr=False)
    beds: Annotated[BedList, PlainValidator(_bed_list)] | None = Field(None, repr=False)
    turnaround: Duration | None = None
    bed_statuses: Annotated[dict[str, BedStatus], AfterValidator(_in_upper_case)] = {}

    @model_validator(mode="after")
    def _can_be_recognised(self) -> Self:
        if not (self.networks or self.certificate or self.token_sha256):
            raise ValueError(f"{self.name} needs networks, a certificate or a token_sha256")
        if self.endpoint and "subscribe" not in self.roles:
            raise ValueError(f"{self.name} has an endpoint but not the subscribe role")
        if self.beds and "publish" not in self.roles:
            raise ValueError(f"{self.name} has beds but not the publish role")
        if (self.turnaround or self.bed_statuses) and not self.beds:
            raise ValueError(f"{self.name} has a turnaround or bed_statuses, but no beds")
        return self


class Remote(Section):
    """A server that we call."""

    url: str = Field("", repr=False)
    token: Annotated[str, Field(pattern=r"^[!-~]*$")] = Field("", repr=False)
    proxy: Annotated[str, AfterValidator(units.http_url)] = Field("", repr=False)
    ca: File | None = None
    cert: File | None = None
    key: File | None = None


class FeedSettings(Reporter, Remote):
    type: Literal["folder", "http", "upstream", "fhir"]
    path: File | None = None
    settle: Duration = 2.0
    every: Schedule = 60.0
    resubscribe_after: Duration = 900.0
    application: str = ""
    to: str = ""
    tag: str = ""

    @model_validator(mode="after")
    def _has_its_source(self) -> Self:
        if self.type == "folder" and self.path is None:
            raise ValueError(f"feed {self.name} needs a path")
        if self.mapping and self.type not in ("folder", "http"):
            raise ValueError(f"feed {self.name} fetches no tables, so it takes no mapping")
        if self.type != "folder":
            (units.mllp_address if self.type == "upstream" else units.http_url)(self.url)
        return self


class Collector(Bounded, Remote):
    """A SANER collector that we push to."""

    every: Schedule = 300.0
    format: Literal["groups", "safr"] = "groups"

    @model_validator(mode="after")
    def _has_its_url(self) -> Self:
        units.http_url(self.url)
        return self


class Webhook(Bounded, Remote):
    """A subscriber that is pushed to over HTTP."""

    secret: Annotated[bytes, PlainValidator(units.signing_key)] | None = Field(None, repr=False)
    format: Literal["json", "have", "safr"] = "json"
    envelope: Literal["de1", "de2"] | None = None
    view: View = "stated"
    every: Schedule | None = None
    max_facilities: Annotated[int, Field(ge=1, le=10_000)] = 100

    @model_validator(mode="after")
    def _can_be_called_and_trusted(self) -> Self:
        units.http_url(self.url)
        if not (self.secret or self.token or self.cert):
            raise ValueError(f"webhook {self.name} needs a secret, a token or a cert")
        if self.envelope and self.format != "have":
            raise ValueError(f'webhook {self.name} has an envelope, which needs format = "have"')
        if self.view == "dispatch" and self.format == "safr":
            raise ValueError(f'the view of webhook {self.name} needs format = "json" or "have"')
        return self


class Alert(Bounded):
    """People to tell, at Apprise URLs."""

    to: tuple[Annotated[str, Field(pattern=r"^\w{1,32}://", max_length=4000)], ...] = Field(
        min_length=1, max_length=20, repr=False
    )
    on: Annotated[tuple[AlertKind, ...], Field(min_length=1)] = _DEFAULT_ALERT_KINDS
    gather: Duration = 2.0


class MailSettings(Section):
    host: Annotated[str, Field(min_length=1)]
    port: Annotated[int, Field(ge=1, le=65535)] = 587
    security: Literal["starttls", "tls", "none"] = "starttls"
    sender: Annotated[str, AfterValidator(units.email_address)]
    username: Annotated[str, Field(pattern=r"^[ -~]*$")] = ""
    password: Annotated[str, Field(pattern=r"^[ -~]*$")] = Field("", repr=False)
    ca: File | None = None

    @model_validator(mode="after")
    def _keeps_its_password(self) -> Self:
        if self.password and self.security == "none" and not is_loopback(self.host):
            raise ValueError('with security = "none", the password would cross the network')
        return self


class SsoSettings(Section):
    """An OpenID Connect provider."""

    issuer: Annotated[str, AfterValidator(units.http_url)]
    client_id: Annotated[str, Field(min_length=1)]
    client_secret: str = Field("", repr=False)
    required: bool = False
    proxy: Annotated[str, AfterValidator(units.http_url)] = Field("", repr=False)
    ca: File | None = None

    @model_validator(mode="after")
    def _can_be_trusted(self) -> Self:
        if not is_secure(self.issuer):
            raise ValueError("the issuer must start with https://")
        return self


class Board(Section):
    tiles: str = ""
    tiles_attribution: str = ""


class Config(Section):
    mode: Literal["live", "drill"] = "live"
    db: Annotated[str, Field(min_length=1, repr=False)] = "have-broker.db"
    host: Annotated[str, Field(min_length=1)] = "127.0.0.1"
    mllp_port: Port = units.MLLP_PORT
    http_port: Port = units.HTTP_PORT
    allow_anonymous: bool = False
    balancers: tuple[Network, ...] = ()
    public_url: Annotated[str, AfterValidator(_public_url)] = ""
    http_hosts: tuple[str, ...] = ()
    timezone: Annotated[tzinfo, PlainValidator(units.zone)] = UTC
    overdue_after: Duration = OVERDUE_AFTER
    xml_schema: File | None = Field(None, alias="schema")
    organization: OrganizationSettings = OrganizationSettings()
    push: PushSettings = PushSettings()
    limits: Limits = Limits()
    retention: Retention = Retention()
    restrictions: RestrictionSettings = RestrictionSettings()
    log: LogSettings = LogSettings()
    board: Board = Board()
    tls: Tls | None = None
    mail: MailSettings | None = None
    sso: SsoSettings | None = None
    clients: tuple[Client, ...] = ()
    feeds: tuple[FeedSettings, ...] = ()
    collectors: tuple[Collector, ...] = ()
    webhooks: tuple[Webhook, ...] = ()
    alerts: tuple[Alert, ...] = ()
    policies: tuple[Policy, ...] = ()

    @property
    def takes_passwords(self) -> bool:
        return not (self.sso and self.sso.required)

    @property
    def risk_without_accounts(self) -> str:
        """Why a broker must not listen unless its database has stored an account, or else ""."""
        if self.clients or self.allow_anonymous or is_loopback(self.host):
            return ""
        return (
            f"anyone who reaches {self.host} could report and subscribe, as no account is stored; "
            "add [[clients]], or set allow_anonymous = true"
        )

    @model_validator(mode="after")
    def _safe_and_consistent(self) -> Self:
        if self.clients and self.allow_anonymous:
            raise ValueError("allow_anonymous cannot be combined with [[clients]]")
        names = [party.name for party in (*self.clients, *self.feeds, *self.collectors)]
        if twice := _repeated(names):
            raise ValueError(f"two clients, feeds or collectors are named {twice}")
        for table in ("webhooks", "alerts"):
            names = [each.name for each in getattr(self, table)]
            if twice := _repeated(names):
                raise ValueError(f"two {table} are named {twice}")
        if twice := _repeated([policy.region for policy in self.policies]):
            raise ValueError(f"two policies are for the region {twice}")
        tokens = [client.token_sha256 for client in self.clients if client.token_sha256]
        if len(set(tokens)) < len(tokens):
            raise ValueError("two clients have the same token_sha256")
        if any(c.certificate for c in self.clients) and not (self.tls and self.tls.client_ca):
            raise ValueError("a client is known by certificate, so tls.client_ca must be set")
        if self.mail and not (self.public_url or is_loopback(self.host)):
            raise ValueError("[mail] needs public_url, for the links that it sends")
        return self


def _repeated(names: list[str]) -> str | None:
    return next((name for name, count in Counter(names).items() if count > 1), None)


def is_secure(url: str) -> bool:
    """Whether nobody on the network could read or change what is sent there."""
    parts = urlsplit(url)
    return parts.scheme == "https" or (parts.scheme == "http" and is_loopback(parts.hostname or ""))


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
