"""Puts the routes together, and gives every error one shape: {"error": "why"}."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from broker.config.settings import Config
from broker.core.access import Access
from broker.core.commit.committer import Committer
from broker.core.commit.write_keys import WriteKeys
from broker.errors import Refusal
from broker.web import openapi
from broker.web.api import (
    admin,
    beds,
    clients,
    episodes,
    export,
    facilities,
    holds,
    monitoring,
    registry,
    reports,
    restrictions,
    status_requests,
    summary,
    trail,
    users,
)
from broker.web.auth import routes as logins
from broker.web.auth.guard import BrowserGuard
from broker.web.board import (
    changes,
    events,
    hospitals,
    land,
    notices,
    pages,
    sign_in,
    sso,
    timeline,
    updatable,
    uploads,
)
from broker.web.board import routes as board
from broker.web.fhir import locations, searching
from broker.web.fhir import routes as fhir
from broker.web.fhir.openapi import SCHEMAS as FHIR_SCHEMAS
from broker.web.fhir.responses import error as fhir_error
from broker.web.idempotency import Idempotency
from broker.web.proxies import HeadAsGet, PublicRedirects
from broker.web.routing import Collaborators, error, status_of


def create_app(config: Config, access: Access, collaborators: Collaborators) -> FastAPI:
    # FastAPI's own documentation pages load scripts from a CDN.
    app = FastAPI(
        title="have-broker", version=version("have-broker"), docs_url=None, redoc_url=None
    )
    if public_url := config.public_url:
        app.add_middleware(PublicRedirects, public_url=public_url)
    app.openapi = cache(lambda: _openapi_document(app, public_url))  # type: ignore[method-assign]
    app.state.collaborators = collaborators
    app.state.fhir_indexes = searching.new_indexes(drill=config.mode == "drill")
    app.state.fhir_batch_locks = defaultdict(asyncio.Lock)  # By client.
    app.state.policy = pages.policy(config.board.tiles)
    app.router.routes.extend(_routes().routes)
    for kind in (HTTPException, RequestValidationError, Refusal):
        app.add_exception_handler(kind, _handle_error)
    keys, committer = collaborators[WriteKeys], collaborators[Committer]
    app.add_middleware(Idempotency, keys, committer, config.limits, _error_response_for)
    app.add_middleware(BrowserGuard, config=config, access=access, errors=_error_response_for)
    app.add_middleware(HeadAsGet)
    return app


@cache
def _routes() -> APIRouter:
    """Made once for all the brokers of a process, because FastAPI is slow to prepare routes."""
    routes = APIRouter(generate_unique_id_function=lambda route: route.name)
    for module in (
        trail,
        episodes,
        summary,
        holds,
        status_requests,
        restrictions,  # Before the routes of a facility, whose id takes any path below it.
        reports,
        registry,
        facilities,
        export,
        fhir,
        locations,
        beds,
        searching,
        admin,
        users,
        clients,
        sign_in,
        sso,
        monitoring,
        pages,
        board,
        timeline,
        changes,
        land,
        events,
        logins,
        updatable,
        uploads,
        notices,
        hospitals,
    ):
        routes.include_router(module.router)
    return routes


def _openapi_document(app: FastAPI, public_url: str) -> dict[str, Any]:
    document = openapi.document(app, FHIR_SCHEMAS)
    if public_url:
        document["servers"] = [{"url": public_url}]
    return document


def _error_response_for(path: str) -> Callable[..., Response]:
    return fhir_error if path.startswith("/fhir") else error


async def _handle_error(request: Request, problem: Exception) -> Response:
    answer = _error_response_for(request.url.path)
    if isinstance(problem, HTTPException):
        return answer(problem.status_code, problem.detail, problem.headers)
    if isinstance(problem, RequestValidationError):
        return answer(400, "; ".join(f"{e['loc'][:2][-1]}: {e['msg']}" for e in problem.errors()))
    assert isinstance(problem, Refusal)
    return answer(status_of(problem), str(problem))
