"""A person's choice of what to be mailed."""

from typing import Annotated

from fastapi import Request, Response
from pydantic import Field

from broker.config.settings import Config
from broker.core.alerts.notices import NoticeKind, Notices
from broker.errors import Forbidden
from broker.model import Value
from broker.web.api import actions
from broker.web.auth.guard import AnyRole
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/board/notices", include_in_schema=False)


class ChosenNotices(Value, frozen=True):
    notices: tuple[NoticeKind, ...]
    can_be_mailed: bool  # It is a person, and the broker has a mail server.


class NewNotices(actions.ActionBody):
    notices: Annotated[tuple[NoticeKind, ...], Field(max_length=20)]


@router.get("", openapi_extra=describe(ChosenNotices))
async def get_notices(config: Given[Config], notices: Given[Notices], client: AnyRole) -> Json:
    if not client.is_person:
        return Json(ChosenNotices((), False))
    return Json(ChosenNotices(notices.chosen(client), config.mail is not None))


@router.put(
    "",
    status_code=204,
    openapi_extra=describe(status=204, body=NewNotices.content({"notices": ["request"]})),
)
async def choose_notices(
    request: Request, config: Given[Config], notices: Given[Notices], client: AnyRole
) -> Response:
    if not client.is_person:
        raise Forbidden("only a person has a mail address")
    new = await actions.read_action(request, NewNotices, config.limits)
    await notices.choose(client, new.notices)
    return Response(status_code=204)
