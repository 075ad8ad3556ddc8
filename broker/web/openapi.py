"""The OpenAPI document. FastAPI describes the requests; the answers are msgspec's to describe."""

from dataclasses import dataclass
from typing import Any

import msgspec
from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from broker.config.settings import Config
from broker.core.coordination.poll_table import PollTable
from broker.core.facilities.registry import RegistryOutcome
from broker.core.unattended import FeedHealth
from broker.model.reading import Receipt
from broker.model.registry import Registration
from broker.web import request_bodies
from broker.web.api import answers, beds, messages, polls, restrictions, trail
from broker.web.api.subscriptions import SubscriptionStatus
from broker.web.auth.routes import LoginSummary
from broker.web.board.updatable import UpdatableFacility, UpdatablePage
from broker.web.fhir import openapi as fhir_openapi


class Error(msgspec.Struct):
    error: str


class Probe(msgspec.Struct):
    status: str


@dataclass(kw_only=True)
class RefusedReceipt(Receipt):
    """Some or all was refused. What `accepted` lists is stored all the same."""

    error: str


class RegistryEntry(Registration, frozen=True, kw_only=True):
    reported: bool


# By path and status. Any other status has an Error.
JSON: dict[str, dict[int, Any]] = {
    "/api/reports": {200: Receipt} | dict.fromkeys((400, 409, 413, 422, 503), RefusedReceipt),
    "/api/facilities": {200: answers.FacilityPage},
    "/api/facilities/{id}": {200: answers.FacilityDetail},
    "/api/facilities/{id}/history": {200: answers.History},
    "/api/totals": {200: answers.Totals},
    "/api/totals/history": {200: answers.PastTotals},
    "/api/events": {200: trail.EventPage},
    "/api/restrictions": {200: restrictions.RestrictionReport},
    "/api/facilities/{id}/restrictions": {201: restrictions.Episode},
    "/api/facilities/{id}/restrictions/{restriction}": {200: restrictions.Episode},
    "/api/requests": {200: polls.RequestList, 201: PollTable},
    **{
        f"/api/requests/{{id}}{end}": {200: PollTable}
        for end in ("", "/acknowledge", "/sent", "/close")
    },
    "/api/registry": {200: list[RegistryEntry]},
    "/api/registry/{id}": {200: RegistryEntry},
    "/api/beds": {200: beds.BedOverview},
    "/api/subscriptions": {200: list[SubscriptionStatus]},
    "/api/feeds": {200: list[FeedHealth]},
    "/api/messages": {200: list[messages.MessageSummary]},
    "/api/messages/{id}": {200: messages.MessageDetail},
    "/api/logins": {200: list[LoginSummary]},
    "/api/updatable": {200: UpdatablePage},
    "/api/updatable/{id}": {200: UpdatableFacility},
    "/healthz": {200: Probe},
    "/readyz": {200: Probe, 503: Probe},
}
_NOT_JSON = {
    "/api/have": "application/xml",
    "/api/facilities/{id}/history": "text/csv",
    "/api/messages/{id}/raw": "application/octet-stream",
    "/api/events": "text/csv",
    "/api/restrictions": "text/csv",
    "/api/table": "text/csv",
    "/metrics": "text/plain",
}
_STRING = {"schema": {"type": "string"}}


def document(app: FastAPI) -> dict[str, Any]:
    api = get_openapi(title=app.title, version=app.version, routes=app.routes)
    types = [
        Error,
        RegistryOutcome,
        *(kind for by_status in JSON.values() for kind in by_status.values()),
    ]
    schemas, components = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    content = {t: {"application/json": {"schema": s}} for t, s in zip(types, schemas, strict=True)}
    known = api["components"].setdefault("schemas", {})
    for name in ("HTTPValidationError", "ValidationError"):
        known.pop(name, None)
    known |= components | fhir_openapi.SCHEMAS
    for path, operations in api["paths"].items():
        for operation in operations.values():
            operation["tags"] = [_subject(path)]
            responses = operation["responses"]
            responses.pop("422", None)  # FastAPI's own, which we answer as 400.
            if path.startswith("/fhir"):
                fhir_openapi.describe(path, operation)
                continue
            if path in _NOT_JSON:
                responses["200"]["content"] = {}
            for status, kind in JSON.get(path, {}).items():
                if status < 300 and str(status) not in responses:
                    continue  # That is the answer of another method on this path.
                description = "Success" if status < 300 else "Failure"
                responses[str(status)] = {"description": description, "content": {**content[kind]}}
            if path in _NOT_JSON:
                responses["200"]["content"][_NOT_JSON[path]] = _STRING
            responses["default"] = {"description": "Failure", "content": content[Error]}
    api["paths"]["/api/registry"]["post"]["responses"]["200"]["content"] = content[RegistryOutcome]
    request_bodies.describe(api["paths"])
    api["paths"]["/api/have"]["get"]["responses"]["304"] = {"description": "The ETag still holds"}
    if public_url := app.state.collaborators[Config].public_url:
        api["servers"] = [{"url": public_url.rstrip("/")}]
    return api


def _subject(path: str) -> str:
    """The heading under which `/docs` lists the route."""
    if "/restrictions" in path:
        return "restrictions"
    first, *rest = path.strip("/").split("/")
    if first == "api":
        return rest[0]
    if first == "fhir":
        return first
    return "monitoring"
