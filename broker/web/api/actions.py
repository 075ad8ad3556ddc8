"""What the routes for people's actions share: their small JSON bodies, and their refusals."""

from collections.abc import Awaitable
from contextlib import suppress
from typing import Annotated, Any, TypeVar

from fastapi import HTTPException, Request
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError

from broker.config.settings import Limits
from broker.core.commit.committer import Committer
from broker.errors import ApplicationError, Unavailable, quoted
from broker.formats.common import values
from broker.formats.json.validation import check_fields, read_object
from broker.web.api.receiving import read_body
from broker.web.openapi import json_content
from broker.web.routing import CONFLICT_STATUSES

T = TypeVar("T")
_MAX_BODY = 256 * 2**10


def _one_line(text: str) -> str:
    """A line break could start a line that passes for one of our marks."""
    line = " ".join(text.split())
    # Some scripts, and emoji, are written with joiners.
    if not line.replace("\u200c", "").replace("\u200d", "").isprintable():
        raise ValueError("expected text without control characters")
    return line


def _filled(text: str) -> str:
    if not text:
        raise ValueError("expected some text")
    return text


def _service_spelling(code: str) -> str:
    return values.spelling("service")(code) or code


Line = Annotated[str, Field(max_length=200), AfterValidator(_one_line)]
FilledLine = Annotated[Line, AfterValidator(_filled)]
ServiceCode = Annotated[FilledLine, AfterValidator(_service_spelling)]


class ActionBody(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def content(cls, example: object) -> dict[str, Any]:
        """For OpenAPI. FastAPI would do this itself, but would read a body of any size."""
        return json_content(cls.model_json_schema(), example)


A = TypeVar("A", bound=ActionBody)


async def read_action(request: Request, kind: type[A], limits: Limits) -> A:
    return validated(await read_fields(request, limits), kind)


async def read_fields(request: Request, limits: Limits) -> dict[str, Any]:
    body = await read_body(request, _MAX_BODY, limits)
    return read_object(body or b"{}", _MAX_BODY)


def validated(given: dict[str, Any], kind: type[A]) -> A:
    check_fields(given, [f.alias or name for name, f in kind.model_fields.items()])
    try:
        return kind.model_validate({k: v for k, v in given.items() if v is not None})
    except ValidationError as error:
        first = error.errors()[0]
        problem = first["msg"].removeprefix("Value error, ")
        if place := ".".join(map(str, first["loc"])):
            problem = f"{quoted(place)[1:-1]}: {problem[0].lower()}{problem[1:]}"
        raise ApplicationError(problem) from None


async def outcome_of(acting: Awaitable[T]) -> T:
    """Gives a refusal the status that it has when a report is refused for the same cause."""
    try:
        return await acting
    except ApplicationError as refusal:
        if refusal.code in CONFLICT_STATUSES:
            raise HTTPException(CONFLICT_STATUSES[refusal.code], str(refusal)) from None
        raise


async def catch_up(committer: Committer) -> None:
    """Whoever has just acted through another node expects to see it here."""
    if not committer.failure:
        with suppress(Unavailable):
            await committer.refresh()
