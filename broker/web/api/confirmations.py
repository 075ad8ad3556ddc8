"""Confirming that what is stated of a facility is still correct."""

from typing import Annotated

from fastapi import APIRouter, Depends, Request
from pydantic import Field

from broker.config.settings import Config
from broker.core.coordination.confirmations import Confirmations
from broker.rules.parts import MAX_PARTS
from broker.rules.reading import Receipt
from broker.web.api import actions
from broker.web.auth.guard import Updater
from broker.web.given import Given
from broker.web.openapi import describe
from broker.web.parameters import no_stray_parameters
from broker.web.responses import Json

router = APIRouter(prefix="/api", dependencies=[Depends(no_stray_parameters)])


class Confirmation(actions.ActionBody):
    parts: Annotated[list[str], Field(min_length=1, max_length=MAX_PARTS)] | None = None


@router.post(
    "/facilities/{id:path}/confirm",
    openapi_extra=describe(
        Receipt, body=Confirmation.content({"parts": ["status"]}), is_body_optional=True
    ),
)
async def confirm_facility(
    id: str,
    request: Request,
    config: Given[Config],
    confirmations: Given[Confirmations],
    client: Updater,
    if_revision: int | None = None,
) -> Json:
    """Says that these parts, or else all that are not stale, still hold. It changes no value."""
    names = (await actions.read_action(request, Confirmation, config.limits)).parts
    return Json(await actions.outcome_of(confirmations.confirm(id, client, names, if_revision)))
