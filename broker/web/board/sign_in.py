"""How a person logs in with a password, accepts an invitation, and gets a new password."""

from contextlib import suppress
from hmac import compare_digest
from typing import Annotated

from fastapi import APIRouter, BackgroundTasks, Depends, HTTPException, Request, Response
from msgspec import Struct
from pydantic import Field

from broker import logs
from broker.config.settings import Config
from broker.core.access import Access, token_hash
from broker.core.access.stored import Person
from broker.core.accounts import passwords
from broker.core.accounts.people import People
from broker.core.accounts.sign_in import SignIn
from broker.core.commit.committer import Committer
from broker.core.logins import YEAR, Logins
from broker.errors import Forbidden, Refusal, Unavailable
from broker.network.mail import Mailer
from broker.web.api import actions
from broker.web.api.actions import ActionBody, Line
from broker.web.api.users import Email
from broker.web.auth import cookies, letters
from broker.web.auth.attempts import LoginAttempts
from broker.web.auth.guard import AnyRole, address_of
from broker.web.auth.refused_writes import RefusedWrites
from broker.web.auth.routes import begin_for_person
from broker.web.openapi import describe
from broker.web.routing import Given, Json

router = APIRouter(prefix="/board", include_in_schema=False)
_Password = Annotated[str, Field(max_length=passwords.LONGEST)]
_Code = Annotated[str, Field(max_length=200)]


class WaysIn(Struct):
    organization: str
    drill: bool
    passwords: bool
    sso: bool
    mail: bool  # Whether a forgotten password can be reset by mail.
    has_people: bool


class Invitation(Struct):
    name: str  # Both are empty in the invitation that `init` prints, which asks for them.
    email: str
    has_password: bool


class OwnAccount(Struct):
    has_password: bool


class _Attempt(ActionBody):
    email: Email
    password: _Password


class _Link(ActionBody):
    code: _Code


class _Acceptance(_Link):
    password: _Password = ""
    name: Line = ""
    email: Email = ""


class _Forgotten(ActionBody):
    email: Email


class _NewPassword(ActionBody):
    current: _Password
    password: _Password


class _Door:
    """Checks a password under the limits on guesses, and lets a person in."""

    def __init__(
        self,
        request: Request,
        config: Given[Config],
        people: Given[People],
        sign_in: Given[SignIn],
        logins: Given[Logins],
        attempts: Given[LoginAttempts],
        refused: Given[RefusedWrites],
    ) -> None:
        self._request, self._config, self._people, self._sign_in = request, config, people, sign_in
        self._logins, self._attempts, self._refused = logins, attempts, refused

    async def check(self, email: str, password: str) -> Person:
        """Raises 401 alike for an address that is unknown and for a password that is wrong."""
        if not self._config.takes_passwords:
            raise Forbidden("this broker takes no passwords; use single sign-on")
        # A hash stands for the address, as people sometimes type a password in the wrong box.
        account = f"account {token_hash(email)[:16]}"
        counters = [address_of(self._request), account]
        if is_known := self._knows_browser(self._people.by_email(email)):
            counters = [f"known browser of {account}"]  # No stranger's guesses can hold this up.
        for counter in counters:
            await self._attempts.wait_turn(counter)
        person = self._people.by_email(email)
        if await self._sign_in.has_password(person, password, is_favoured=is_known) and person:
            return person
        for counter in counters:
            self._attempts.note_failure(counter)
        reason = "the password is wrong" if person else "nobody has this email address"
        self._refused.note(self._request, person.email if person else "", reason)
        raise HTTPException(401, "the email address or the password is wrong")

    async def let_in(self, person: Person) -> Response:
        request, config = self._request, self._config
        try:
            principal = self._sign_in.principal(person)
        except Forbidden as refusal:
            self._refused.note(request, person.email, str(refusal))
            raise
        response = Response(status_code=204)
        await begin_for_person(request, response, config, self._logins, principal)
        cookies.put(request, response, config, _browser_mark(person), YEAR, self._mark_name(person))
        return response

    def _knows_browser(self, person: Person | None) -> bool:
        if not (person and person.password_hash):
            return False
        shown = self._request.cookies.get(cookies.name(self._config, self._mark_name(person)), "")
        return compare_digest(shown.encode(), _browser_mark(person).encode())

    def _mark_name(self, person: Person) -> str:
        """A ward's staff share a browser. It keeps at most 16 marks, so requests stay small."""
        return f"-known-{person.id[0]}"


def _browser_mark(person: Person) -> str:
    """Shows that a browser has logged in with the present password. It lets nobody in."""
    return token_hash(f"browser {person.login_key}")


Door = Annotated[_Door, Depends()]


@router.get("/sign-in", openapi_extra=describe(WaysIn))
async def get_ways_in(config: Given[Config], access: Given[Access]) -> Json:
    ways = WaysIn(
        config.organization.name,
        config.mode == "drill",
        passwords=config.takes_passwords,
        sso=config.sso is not None,
        mail=config.mail is not None,
        has_people=access.has_people,
    )
    return Json(ways)


@router.post("/sign-in", openapi_extra=describe(status=204))
async def log_in_with_password(
    request: Request, config: Given[Config], committer: Given[Committer], door: Door
) -> Response:
    attempt = await actions.read_action(request, _Attempt, config.limits)
    await actions.catch_up(committer)
    return await door.let_in(await door.check(attempt.email, attempt.password))


@router.post("/invitation", openapi_extra=describe(Invitation))
async def look_at_invitation(
    request: Request,
    config: Given[Config],
    sign_in: Given[SignIn],
    committer: Given[Committer],
    attempts: Given[LoginAttempts],
) -> Json:
    """It does not use the link up, so a mail scanner that opens it does no harm."""
    link = await actions.read_action(request, _Link, config.limits)
    await actions.catch_up(committer)
    if person := await _invited(request, link.code, sign_in, attempts):
        return Json(Invitation(person.name, person.email, bool(person.password_hash)))
    return Json(Invitation("", "", False))


@router.post("/password", openapi_extra=describe(status=204))
async def accept_invitation(
    request: Request,
    config: Given[Config],
    sign_in: Given[SignIn],
    committer: Given[Committer],
    attempts: Given[LoginAttempts],
    mailer: Given[Mailer],
    door: Door,
) -> Response:
    """Sets the password, and logs in. Where sign-on is required, it only makes the account."""
    given = await actions.read_action(request, _Acceptance, config.limits)
    await actions.catch_up(committer)
    before = await _invited(request, given.code, sign_in, attempts)
    person = await sign_in.accept(given.code, given.password, given.name, given.email)
    if not person.password_hash:
        return Response(status_code=204)
    if before and before.has_joined:
        letters.send_password_changed(mailer, person)
    return await door.let_in(person)


@router.get("/password", openapi_extra=describe(OwnAccount))
async def get_own_account(config: Given[Config], people: Given[People], caller: AnyRole) -> Json:
    person = people.by_email(caller.name)
    return Json(OwnAccount(bool(person and person.password_hash) and config.takes_passwords))


@router.put("/password", openapi_extra=describe(status=204))
async def change_password(
    request: Request,
    config: Given[Config],
    sign_in: Given[SignIn],
    mailer: Given[Mailer],
    door: Door,
    caller: AnyRole,
) -> Response:
    """Ends the person's other logins, and gives this browser a new one."""
    if not caller.is_person:
        raise HTTPException(403, "only a person has a password")
    given = await actions.read_action(request, _NewPassword, config.limits)
    person = await door.check(caller.name, given.current)
    person = await sign_in.change_password(person, given.password)
    letters.send_password_changed(mailer, person)
    return await door.let_in(person)


@router.post("/password/forgotten", openapi_extra=describe(status=204))
async def forget_password(
    request: Request,
    config: Given[Config],
    sign_in: Given[SignIn],
    committer: Given[Committer],
    attempts: Given[LoginAttempts],
    mailer: Given[Mailer],
    afterwards: BackgroundTasks,
) -> Response:
    """The answer comes before the work, so neither it nor its time shows who has an account."""
    if not (mailer.is_configured and config.takes_passwords):
        raise HTTPException(409, "this broker mails no links; ask whoever invited you for one")
    if committer.failure:
        raise Unavailable("the broker cannot store anything just now; try again later")
    given = await actions.read_action(request, _Forgotten, config.limits)
    await attempts.slow_down(f"resets from {address_of(request)}")

    async def mail_link() -> None:
        with suppress(Unavailable):
            if link := await sign_in.ask_for_reset(given.email):
                logs.info("password.forgotten", person=link.person.email)
                letters.send_reset(mailer, link)

    afterwards.add_task(mail_link)
    return Response(status_code=204)


async def _invited(
    request: Request, code: str, sign_in: SignIn, attempts: LoginAttempts
) -> Person | None:
    try:
        return sign_in.invited(code)
    except Refusal:
        await attempts.slow_down(f"links from {address_of(request)}")
        raise
