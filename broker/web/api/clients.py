"""The systems that may connect. Those of the configuration file are listed, and read-only."""

import asyncio
from datetime import datetime
from typing import Annotated, Any

from fastapi import Depends, HTTPException, Request, Response
from msgspec import Struct
from msgspec.structs import asdict
from pydantic import BeforeValidator, Field

from broker.config import units
from broker.config.settings import Client, Config, Role, Sees
from broker.core.access import Access, Principal
from broker.core.access.stored import System
from broker.core.accounts.last_use import LastUse
from broker.core.accounts.systems import NOT_BY_API, Systems, is_within
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.facilities.registry import Registry
from broker.errors import ApplicationError, ConfigError
from broker.formats.json.validation import check_fields
from broker.formats.table import bed_list, mapping
from broker.web.api import actions
from broker.web.api.actions import ActionBody, Line
from broker.web.api.receiving import read_body
from broker.web.api.users import bounds_warnings
from broker.web.auth.guard import Admin
from broker.web.openapi import TEXT, describe, json_content
from broker.web.routing import Given, Json, strict_router

router = strict_router("/api/clients")
MAX_OVERLAP = 30 * 86400.0
_SETTINGS = {"type": "object", "description": "A client's settings, as in the configuration"}
_EXAMPLE = {"name": "valley-his", "roles": ["publish"], "facilities": ["VALLEY"]}
_MAPPING = {"schema": TEXT, "example": 'id = "Code"\n\n[beds.burnUnit]\navailable = "Burn"\n'}
_BEDS = {"schema": TEXT, "example": "location,facility,service\nBURN^1^A,VALLEY,burnUnit\n"}
_Lines = Annotated[tuple[Line, ...], Field(max_length=1000)]


class _Texts(ActionBody):
    """The file is its operator's own, but what comes over HTTP must be short, plain text."""

    name: Line = ""
    facilities: _Lines = ()
    regions: _Lines = ()
    networks: _Lines = ()
    certificate: Line = ""
    application: Line = ""
    id_prefix: Line = ""
    timezone: Line = ""
    bed_statuses: Annotated[dict[Line, Line], Field(max_length=1000)] | None = None


def _overlap(given: object) -> float:
    seconds = 0.0 if given in (0, "0") else units.seconds(given)
    if seconds > MAX_OVERLAP:
        raise ValueError("expected at most 30d")
    return seconds


class Rotation(ActionBody):
    overlap: Annotated[float, BeforeValidator(_overlap, json_schema_input_type=str | float)] = 0


class SystemClient(Struct):
    name: str
    roles: list[Role]
    facilities: tuple[str, ...]
    regions: tuple[str, ...]
    sees: Sees
    networks: list[str]
    certificate: str
    application: str
    has_mapping: bool
    beds: int
    read_only: bool  # It is in the configuration file, and has none of the next four.
    settings: dict[str, Any]  # As they were given.
    created: datetime | None
    last_used: datetime | None
    old_token_expires: datetime | None
    warnings: list[str]
    drill: bool


class ClientWithToken(SystemClient):
    token: str  # It is never shown again.


class _Answers:
    def __init__(
        self,
        access: Given[Access],
        last_use: Given[LastUse],
        registry: Given[Registry],
        clock: Given[Clock],
        admin: Admin,
    ) -> None:
        self._config, self._last_use, self._registry = access.config, last_use, registry
        self._clock, self._admin = clock, admin

    def of(self, system: System) -> SystemClient:
        shown = self.of_client(system.client)
        shown.read_only, shown.settings, shown.created = False, system.settings, system.created
        shown.facilities = system.client.facilities or ()
        shown.last_used = self._last_use.of(system.name, system.created)
        if system.old_token and self._clock.now() < system.old_token.expires:
            shown.old_token_expires = system.old_token.expires
        shown.warnings = bounds_warnings(
            shown.facilities, shown.regions, self._registry, self._admin
        )
        if any(each.name == system.name for each in (*self._config.clients, *self._config.feeds)):
            shown.warnings.append("the configuration file now has this name, so this one is unused")
        return shown

    def with_token(self, system: System, token: str) -> ClientWithToken:
        return ClientWithToken(**asdict(self.of(system)), token=token)

    def of_client(self, client: Client) -> SystemClient:
        is_unbounded = client.facilities is None and client.regions is None
        return SystemClient(
            client.name,
            sorted(client.roles),
            ("*",) if is_unbounded else client.facilities or (),
            client.regions or (),
            client.sees,
            [str(network) for network in client.networks],
            client.certificate,
            client.application,
            has_mapping=bool(client.mapping),
            beds=len(client.beds.by_key) if client.beds else 0,
            read_only=True,
            settings={},
            created=None,
            last_used=None,
            old_token_expires=None,
            warnings=[],
            drill=self._config.mode == "drill",
        )

    def all_within(self, systems: Systems, admin: Principal) -> list[SystemClient]:
        in_file = (each for each in self._config.clients if is_within(each, admin, is_stored=False))
        found = [self.of_client(client) for client in in_file]
        for system in systems.by_name.values():
            if system.is_usable and is_within(system.client, admin, is_stored=True):
                found.append(self.of(system))
        return sorted(found, key=lambda each: each.name.casefold())


Answers = Annotated[_Answers, Depends()]


@router.get("", openapi_extra=describe(list[SystemClient]))
async def list_clients(
    systems: Given[Systems], committer: Given[Committer], answers: Answers, admin: Admin
) -> Json:
    """By name. An admin with bounds sees only those that are wholly within them."""
    await actions.catch_up(committer)
    return Json(answers.all_within(systems, admin))


@router.post(
    "",
    status_code=201,
    openapi_extra=describe(ClientWithToken, status=201, body=json_content(_SETTINGS, _EXAMPLE)),
)
async def add_client(
    request: Request, config: Given[Config], systems: Given[Systems], answers: Answers, admin: Admin
) -> Json:
    """Answers with its `token`, once."""
    settings = await _read_settings(request, config)
    return Json(answers.with_token(*await actions.outcome_of(systems.add(settings, admin))), 201)


@router.get("/{name}", openapi_extra=describe(SystemClient))
async def get_client(
    name: str, systems: Given[Systems], committer: Given[Committer], answers: Answers, admin: Admin
) -> Json:
    await actions.catch_up(committer)
    for each in answers.all_within(systems, admin):
        if each.name == name:
            return Json(each)
    raise HTTPException(404, "no such client among those that you may manage")


@router.patch(
    "/{name}", openapi_extra=describe(SystemClient, body=json_content(_SETTINGS, {"sees": "all"}))
)
async def change_client(
    name: str,
    request: Request,
    config: Given[Config],
    systems: Given[Systems],
    answers: Answers,
    admin: Admin,
) -> Json:
    """Changes only the settings that it gives. Null puts one back to its default."""
    settings = await _read_settings(request, config)
    return Json(answers.of(await actions.outcome_of(systems.change(name, settings, admin))))


@router.delete("/{name}", status_code=204)
async def remove_client(name: str, systems: Given[Systems], admin: Admin) -> Response:
    """Its tokens, logins and connections end at once."""
    await actions.outcome_of(systems.remove(name, admin))
    return Response(status_code=204)


@router.post(
    "/{name}/token",
    openapi_extra=describe(
        ClientWithToken, body=Rotation.content({"overlap": "24h"}), is_body_optional=True
    ),
)
async def rotate_token(
    name: str,
    request: Request,
    config: Given[Config],
    systems: Given[Systems],
    answers: Answers,
    admin: Admin,
) -> Json:
    """Makes a new token. The old one ends at once, or after `overlap`."""
    overlap = (await actions.read_action(request, Rotation, config.limits)).overlap
    return Json(answers.with_token(*await actions.outcome_of(systems.rotate(name, overlap, admin))))


@router.delete("/{name}/old-token", status_code=204)
async def end_old_token(name: str, systems: Given[Systems], admin: Admin) -> Response:
    """Ends an overlap early."""
    await actions.outcome_of(systems.end_overlap(name, admin))
    return Response(status_code=204)


@router.put(
    "/{name}/mapping",
    openapi_extra=describe(SystemClient, body={"application/toml": _MAPPING}),
)
async def upload_mapping(
    name: str,
    request: Request,
    config: Given[Config],
    systems: Given[Systems],
    answers: Answers,
    admin: Admin,
) -> Json:
    """The mapping that its tables are read with from now on."""
    content = await read_body(request, mapping.MAX_SIZE, config.limits)
    try:
        mapping.read_mapping(content)
    except ConfigError as error:
        raise ApplicationError(f"the mapping: {error}") from None
    return Json(answers.of(await actions.outcome_of(systems.set_mapping(name, content, admin))))


@router.delete("/{name}/mapping", status_code=204)
async def remove_mapping(name: str, systems: Given[Systems], admin: Admin) -> Response:
    await actions.outcome_of(systems.set_mapping(name, b"", admin))
    return Response(status_code=204)


@router.put("/{name}/beds", openapi_extra=describe(SystemClient, body={"text/csv": _BEDS}))
async def upload_beds(
    name: str,
    request: Request,
    config: Given[Config],
    systems: Given[Systems],
    answers: Answers,
    admin: Admin,
) -> Json:
    """Replaces its bed list, with a CSV file or a workbook."""
    content = await read_body(request, bed_list.MAX_SIZE, config.limits)
    beds = tuple((await asyncio.to_thread(bed_list.read_bed_list, content)).by_key.values())
    return Json(answers.of(await actions.outcome_of(systems.set_beds(name, beds, admin))))


@router.delete("/{name}/beds", status_code=204)
async def remove_beds(name: str, systems: Given[Systems], admin: Admin) -> Response:
    await actions.outcome_of(systems.set_beds(name, (), admin))
    return Response(status_code=204)


async def _read_settings(request: Request, config: Config) -> dict[str, Any]:
    given = await actions.read_fields(request, config.limits)
    check_fields(given, list(Client.model_fields.keys() | NOT_BY_API.keys()))
    texts = {key: value for key, value in given.items() if key in _Texts.model_fields}
    return given | actions.validated(texts, _Texts).model_dump(mode="json", exclude_unset=True)
