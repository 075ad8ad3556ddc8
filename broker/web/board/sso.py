"""Single sign-on: the way out to the provider, and the way back."""

from datetime import timedelta
from hmac import compare_digest
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import RedirectResponse

from broker.config.settings import Config
from broker.core.access import Principal, new_secret
from broker.core.accounts.sign_in import SignIn
from broker.core.commit.committer import Committer
from broker.core.logins import Logins
from broker.errors import Refusal, quoted
from broker.web.api.actions import catch_up
from broker.web.auth import cookies, letters
from broker.web.auth.provider import Identity, Provider, SignOnRefused, state_of
from broker.web.auth.refused_writes import RefusedWrites
from broker.web.auth.routes import begin_for_person
from broker.web.openapi import describe
from broker.web.routing import Given

router = APIRouter(prefix="/board/sso", include_in_schema=False)
_COOKIE = "-sso"
_TIME_AT_PROVIDER = timedelta(minutes=15)
_Text = Annotated[str, Query(max_length=8000)]


@router.get("", openapi_extra=describe(status=303))
async def begin_sign_on(
    request: Request,
    config: Given[Config],
    provider: Given[Provider],
    refused: Given[RefusedWrites],
) -> Response:
    secret, callback = new_secret(), _callback(request, config)
    try:
        response = RedirectResponse(await provider.authorization_url(secret, callback), 303)
    except SignOnRefused as refusal:
        return _turned_away(request, config, refused, refusal)
    # A strict cookie would not come back with the provider's redirect.
    cookies.put(request, response, config, secret, _TIME_AT_PROVIDER, _COOKIE, same_site="lax")
    return response


@router.get("/callback", openapi_extra=describe(status=303))
async def finish_sign_on(
    request: Request,
    config: Given[Config],
    provider: Given[Provider],
    sign_in: Given[SignIn],
    logins: Given[Logins],
    committer: Given[Committer],
    refused: Given[RefusedWrites],
    code: _Text = "",
    state: _Text = "",
    error: _Text = "",
) -> Response:
    callback = _callback(request, config)
    secret = request.cookies.get(cookies.name(config, _COOKIE), "")
    try:
        if error:
            raise SignOnRefused("denied", f"the provider answered {quoted(error)}")
        if not (secret and code and compare_digest(state.encode(), state_of(secret).encode())):
            raise SignOnRefused("state", "the state is not the one that this browser was given")
        identity = await provider.identity(secret, code, callback)
        await catch_up(committer)
        person = await _admitted(identity, sign_in)
    except SignOnRefused as refusal:
        return _turned_away(request, config, refused, refusal)
    response = RedirectResponse(f"{letters.board_url(request, config)}/", 303)
    await begin_for_person(request, response, config, logins, person)
    cookies.put(request, response, config, "", timedelta(), _COOKIE)
    return response


async def _admitted(identity: Identity, sign_in: SignIn) -> Principal:
    try:
        return sign_in.principal(await sign_in.by_provider(*identity))
    except Refusal as refusal:
        raise SignOnRefused("account", str(refusal), identity.email) from None


def _callback(request: Request, config: Config) -> str:
    if config.sso is None:
        raise HTTPException(404, "this broker has no single sign-on")
    return f"{letters.board_url(request, config)}/board/sso/callback"


def _turned_away(
    request: Request, config: Config, refused: RefusedWrites, refusal: SignOnRefused
) -> Response:
    """The page gets only a word for the cause, so that no link can put its own text there."""
    refused.note(request, refusal.email, f"single sign-on: {refusal}")
    page = f"{letters.board_url(request, config)}/#/sign-in?refused={refusal.cause}"
    return RedirectResponse(page, 303)
