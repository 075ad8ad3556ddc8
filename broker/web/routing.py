"""What routes share: their collaborators, their JSON answers, and the status of a refusal.

A route declares `facilities: Given[Facilities]`, and app/server.py says which object that is.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

import msgspec
from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.dependencies.models import Dependant

from broker.config.settings import Config
from broker.core.commit.committer import Committer
from broker.errors import Code, Forbidden, Refusal, TooLarge, Unavailable, quoted
from broker.rules.reading import Receipt

Collaborators = Mapping[type, Any]
T = TypeVar("T")
CONFLICT_STATUSES = {Code.APPLICATION_RECORD_LOCKED: 410, Code.DUPLICATE_KEY_IDENTIFIER: 409}
_FACILITY_STATUSES = {**CONFLICT_STATUSES, Code.APPLICATION_INTERNAL_ERROR: 403}
_STATUS_BY_CODE = {Code.UNSUPPORTED_PROCESSING_ID: 422, Code.UNKNOWN_KEY_IDENTIFIER: 404}


@cache
def _dependency(kind: type) -> Any:
    async def find(request: Request) -> Any:
        return request.app.state.collaborators[kind]

    return Annotated[kind, Depends(find)]


if TYPE_CHECKING:
    Given: TypeAlias = Annotated[T, "given by app/server.py"]
else:

    class Given:
        def __class_getitem__(cls, kind: type) -> Any:
            return _dependency(kind)


def strict_router(prefix: str = "", *, include_in_schema: bool = True) -> APIRouter:
    """A router whose routes refuse any query parameter that they do not take."""
    checks = [Depends(refuse_unknown_parameters)]
    return APIRouter(prefix=prefix, dependencies=checks, include_in_schema=include_in_schema)


async def refuse_unknown_parameters(request: Request) -> None:
    """A misspelt filter would otherwise offer facilities that the caller meant to rule out."""
    known = set(_parameters(request.scope["route"].dependant))
    for name in request.query_params:
        if name not in known:
            takes = ", ".join(sorted(known)) or "none"
            raise HTTPException(400, f"unknown parameter {quoted(name)}; this route takes {takes}")


def _parameters(dependant: Dependant) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for dependency in dependant.dependencies:
        yield from _parameters(dependency)


class Json(Response):
    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return msgspec.json.encode(content)


def error(status: int, message: str, headers: Mapping[str, str] | None = None) -> Json:
    return Json({"error": message}, status, headers)


def status_of(refusal: Refusal) -> int:
    for kind, status in ((Unavailable, 503), (TooLarge, 413), (Forbidden, 403)):
        if isinstance(refusal, kind):
            return status
    return _STATUS_BY_CODE.get(refusal.code, 400)


def status_of_receipt(receipt: Receipt) -> int:
    """200 if no facility was refused, and 422 unless all refusals have the same status."""
    statuses = {_FACILITY_STATUSES.get(finding.code, 422) for finding in receipt.refused} or {200}
    return statuses.pop() if len(statuses) == 1 else 422


async def _caveats(config: Given[Config], committer: Given[Committer]) -> Callable[[], Any]:
    return lambda: {"drill": config.mode == "drill", "store_failing": bool(committer.failure)}


# Gives an answer's `drill` and `store_failing`. It is a function, because the store may fail
# while the route waits.
Caveats = Annotated[Callable[[], dict[str, Any]], Depends(_caveats)]
