"""People's accounts, as an admin or a hospital's manager keeps them."""

import secrets
from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from msgspec.structs import replace

from broker import logs
from broker.config.settings import Role, Sees
from broker.core.access import Principal, new_secret, token_hash
from broker.core.access.stored import ExpiringSecret, Person
from broker.core.accounts.grants import Accounts, beyond, check_grant, conflict, described
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.errors import ApplicationError, Code, Forbidden, TooLarge

INVITATION_LASTS = timedelta(days=3)
MAX_PEOPLE = 10_000


class NewPerson(NamedTuple):
    name: str
    email: str
    roles: tuple[Role, ...]
    facilities: tuple[str, ...] = ()
    regions: tuple[str, ...] = ()
    sees: Sees | None = None
    expires: datetime | None = None


class Link(NamedTuple):
    """A person, and the secret of a link that lets them set a password once."""

    person: Person
    code: str


def link_to(board_url: str, code: str) -> str:
    """A browser sends nothing after the # to any server, so no proxy's log has the code."""
    return f"{board_url}/#/invite?code={code}"


class People:
    def __init__(self, accounts: Accounts, clock: Clock) -> None:
        self._accounts, self._stored, self._clock = accounts, accounts.people, clock

    def by_email(self, email: str, batch: Changes | None = None) -> Person | None:
        people = self._accounts.current_people(batch)
        return next((each for each in people if each.email == email), None)

    def emails(self) -> set[str]:
        return {person.email for person in self._accounts.current_people()}

    def why_not(self, given: NewPerson, granter: Principal) -> str:
        """Why `add` would refuse this person, or else ""."""
        try:
            self._granted(given, granter)
        except (ApplicationError, Forbidden) as refusal:
            return str(refusal)
        return ""

    def within(self, granter: Principal) -> list[Person]:
        """Those whom this admin or manager may change, by name."""
        people = self._accounts.current_people()
        found = [each for each in people if not beyond(granter, each.roles, each.bounds)]
        return sorted(found, key=lambda person: (person.name.casefold(), person.email))

    def find(self, id: str, granter: Principal, batch: Changes | None = None) -> Person:
        person = self._stored.get(batch or Changes(0), id)
        if person is None or person.removed or beyond(granter, person.roles, person.bounds):
            problem = "no such person among those that you may manage"
            raise ApplicationError(problem, Code.UNKNOWN_KEY_IDENTIFIER)
        return person

    async def add(self, new: Sequence[NewPerson], actor: Principal) -> list[Link]:
        """Adds all or none. Whoever has an account already is passed over, and stays as is."""

        def decide(batch: Changes, granter: Principal) -> list[Link]:
            taken = {person.email for person in self._accounts.current_people(batch)}
            links = []
            for each in new:
                person = self._granted(each, granter)
                if person.email not in taken:
                    taken.add(person.email)
                    links.append(self._invite(batch, person))
                    self.record(batch, "added", person, described(person.roles, person.bounds))
            if len(taken) > MAX_PEOPLE:
                raise TooLarge(f"a broker holds at most {MAX_PEOPLE} people; remove some")
            return links

        links = await self._accounts.change(actor, decide)
        if links:
            logs.info("people.added", people=len(links), by=actor.name)
        return links

    async def change(self, id: str, fields: Mapping[str, Any], actor: Principal) -> Person:
        """`fields` are among `name`, `roles`, the bounds, `expires` and `disabled`."""

        def decide(batch: Changes, granter: Principal) -> Person:
            before, now = self.find(id, granter, batch), self._clock.now()
            after = replace(before, **fields)
            if after == before:
                return before
            check_grant(granter, after.roles, after.bounds)
            is_own = before.email == granter.name
            if is_own and after.expires != before.expires and not granter.is_full_admin:
                raise Forbidden("only someone else can change when your own account expires")
            if not (before.has_access(now) and after.has_access(now)):
                # Giving access back must not revive an old login or link.
                after = replace(after, login_key=new_secret(), invitation=None, reset=None)
            action, detail = "changed", described(after.roles, after.bounds)
            if after.disabled != before.disabled:
                action = "disabled" if after.disabled else "enabled"
            if after.expires:
                detail += f"; until {after.expires.isoformat(timespec='minutes')}"
            self.record(batch, action, after, detail)
            return self.put(batch, after)

        person = await self._accounts.change(actor, decide)
        logs.info("person.changed", person=person.email, by=actor.name)
        return person

    async def invite_again(self, id: str, actor: Principal) -> Link:
        """Any earlier invitation ends. A password works until the new link is used."""

        def decide(batch: Changes, granter: Principal) -> Link:
            person = self.find(id, granter, batch)
            if not person.has_access(self._clock.now()):
                raise conflict("this account is disabled or has expired; change that first")
            self.record(batch, "invited", person)
            # This is also the remedy when the provider has given the person a new id.
            return self._invite(batch, replace(person, sso_subject=None))

        return await self._accounts.change(actor, decide)

    async def remove(self, id: str, actor: Principal) -> None:
        def decide(batch: Changes, granter: Principal) -> Person:
            old = self.find(id, granter, batch)
            self.record(batch, "removed", old)
            blank = Person(id, old.email, "", (), old.created, old.changed, "")
            return self.put(batch, replace(blank, removed=True, is_demo=old.is_demo))

        person = await self._accounts.change(actor, decide)
        logs.info("person.removed", person=person.email, by=actor.name)

    def new(self, given: NewPerson) -> Person:
        """A record that is yet to be stored."""
        now = self._clock.now()
        fields: dict[str, Any] = given._asdict() | {"sees": given.sees or "region"}
        id = secrets.token_hex(8)
        return Person(id, **fields, created=now, changed=now, login_key=new_secret())

    def put(self, batch: Changes, person: Person) -> Person:
        person = replace(person, changed=self._clock.now())
        self._stored.put(batch, person.id, person)
        return person

    def record(self, batch: Changes, action: str, person: Person, detail: str = "") -> None:
        text = f"{action.replace('_', ' ').capitalize()}: {person.name} ({person.email})"
        if detail:
            text += f", {detail}"
        self._accounts.record(batch, action, text, person.id)

    def _granted(self, given: NewPerson, granter: Principal) -> Person:
        person = self.new(given)
        if given.sees is None and granter.visible is not None and granter.bounds.sees == "own":
            person = replace(person, sees="own")  # The default would be more than the granter has.
        if what := beyond(granter, person.roles, person.bounds):
            raise Forbidden(
                f"{granter.name} may not grant {what} to {person.email}, "
                "as it does not hold that itself"
            )
        if not person.has_access(self._clock.now()):
            raise ApplicationError(f"expires: for {person.email}, that time has passed")
        return person

    def _invite(self, batch: Changes, person: Person) -> Link:
        code = new_secret()
        invitation = ExpiringSecret(token_hash(code), self._clock.now() + INVITATION_LASTS)
        return Link(self.put(batch, replace(person, invitation=invitation)), code)
