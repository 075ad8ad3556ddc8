"""What people do for themselves: sign in, accept an invitation, and change or reset a password."""

import re
from contextlib import suppress
from datetime import timedelta
from functools import partial

from msgspec.structs import replace

from broker import logs
from broker.config.settings import Role
from broker.core.access import Principal, new_secret, token_hash
from broker.core.access.bounds import EVERYTHING
from broker.core.access.stored import ExpiringSecret, Person
from broker.core.accounts import admin_invitations
from broker.core.accounts.admin_invitations import AdminInvitation
from broker.core.accounts.grants import Accounts, described
from broker.core.accounts.passwords import Passwords
from broker.core.accounts.people import Link, NewPerson, People
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.errors import ApplicationError, Code, Forbidden

RESET_LASTS = timedelta(minutes=30)
RESET_EVERY = timedelta(minutes=5)  # So that a stranger cannot fill someone's mailbox.


class SignIn:
    def __init__(
        self,
        accounts: Accounts,
        people: People,
        documents: Documents,
        committer: Committer,
        clock: Clock,
    ) -> None:
        self.passwords = Passwords()
        self._accounts, self._access, self._people = accounts, accounts.access, people
        self._admin_invitations = documents.collection(admin_invitations.KIND, AdminInvitation)
        self._committer, self._clock = committer, clock

    def close(self) -> None:
        self.passwords.close()

    def principal(self, person: Person) -> Principal:
        """Raises Forbidden if the account has ended, or its password has changed, since."""
        principal = self._access.by_name(person.email)
        if principal is None or principal.login_key != person.login_key:
            raise Forbidden("this account is disabled or has expired; ask whoever invited you")
        return principal

    async def has_password(
        self, person: Person | None, password: str, *, is_favoured: bool
    ) -> bool:
        hash = person.password_hash if person else ""
        return await self.passwords.verify(password, hash, is_favoured=is_favoured)

    async def by_provider(self, email: str, issuer: str, subject: str) -> Person:
        """The person whom a provider has vouched for. Raises Forbidden if they have no account."""
        person = self._people.by_email(email)
        if person is None:
            raise Forbidden("nobody has this email address")
        self.principal(person)  # This refuses an account that is disabled or has expired.
        if person.sso_subject and person.sso_subject[0] == issuer:
            # An employer may give a leaver's address to someone new, but not the leaver's id.
            if person.sso_subject[1] != subject:
                raise Forbidden("the provider now gives this address to another id; invite again")
            return person

        def bind(batch: Changes) -> Person:
            stored = self._unchanged(batch, person)
            batch.actor = stored.email
            self._people.record(batch, "joined", stored, "by single sign-on")
            bound = replace(stored, sso_subject=(issuer, subject), invitation=None)
            return self._people.put(batch, bound)

        return await self._committer.submit(bind)

    def invited(self, code: str, batch: Changes | None = None) -> Person | None:
        """Whose link this is, or None for an admin's invitation that names nobody.

        Raises ApplicationError, with code 204, if it does not work.
        """
        batch, digest, now = batch or Changes(0), token_hash(code), self._clock.now()

        def works(secret: ExpiringSecret | None) -> bool:
            return secret is not None and secret.sha256 == digest and now < secret.expires

        for person in self._accounts.current_people(batch):
            if (works(person.invitation) or works(person.reset)) and person.has_access(now):
                return person
        for_admin = self._admin_invitation(batch)
        if for_admin and works(for_admin.secret) and not self._admin_invitations.get(batch, digest):
            return None
        problem = "this link has been used, or is too old; ask for a new one"
        raise ApplicationError(problem, Code.UNKNOWN_KEY_IDENTIFIER)

    async def accept(self, code: str, password: str, name: str, email: str) -> Person:
        """Sets a password by a link. Only an admin's invitation needs `name` and `email`."""
        invited = self.invited(code)
        if invited:
            name, email = invited.name, invited.email
        elif not (name and email):
            raise ApplicationError("give your name and your email address")
        hash = ""
        if password or self._access.config.takes_passwords:
            hash = await self._hash(password, name, email)

        def decide(batch: Changes) -> Person:
            batch.actor = email
            person = self.invited(code, batch) or self._new_admin(batch, name, email)
            return self._set_password(batch, person, hash)

        person = await self._committer.submit(decide)
        if invited is None and "://" not in self._access.config.db:
            with suppress(OSError):  # Left there, it would work again after a restore.
                admin_invitations.file_beside(self._access.config.db).unlink()
        logs.info("password.set", person=person.email)
        return person

    async def change_password(self, person: Person, password: str) -> Person:
        """The caller has checked the present one."""
        hash = await self._hash(password, person.name, person.email)

        def decide(batch: Changes) -> Person:
            batch.actor = person.email
            return self._set_password(batch, self._unchanged(batch, person), hash)

        changed = await self._committer.submit(decide)
        logs.info("password.set", person=person.email)
        return changed

    async def ask_for_reset(self, email: str) -> Link | None:
        """None if there is nobody to mail, or they have just been mailed."""
        return await self._committer.submit(partial(self._reset, email))

    def _reset(self, email: str, batch: Changes) -> Link | None:
        person, now = self._people.by_email(email, batch), self._clock.now()
        # Someone who signs on at a provider must not get round its second factor by mail.
        if not (person and person.has_access(now) and person.password_hash):
            return None
        if person.reset and now < person.reset.expires - RESET_LASTS + RESET_EVERY:
            return None
        code = new_secret()
        self._people.record(batch, "reset_mailed", person)
        reset = ExpiringSecret(token_hash(code), now + RESET_LASTS)
        return Link(self._people.put(batch, replace(person, reset=reset)), code)

    async def _hash(self, password: str, name: str, email: str) -> str:
        if not self._access.config.takes_passwords:
            raise Forbidden("this broker takes no passwords; use single sign-on")
        own = f"{name} {email} {self._access.config.organization.name} have-broker"
        return await self.passwords.hash(password, [name, email, *re.findall(r"\w+", own)])

    def _unchanged(self, batch: Changes, person: Person) -> Person:
        stored = self._accounts.people.get(batch, person.id)
        if stored is None or stored.login_key != person.login_key:
            raise Forbidden("the account has just changed; log in again")
        return stored

    def _set_password(self, batch: Changes, person: Person, hash: str) -> Person:
        """It ends every login and link that the person had."""
        self._people.record(batch, "password_set" if person.has_joined else "joined", person)
        person = replace(person, password_hash=hash, invitation=None, reset=None)
        return self._people.put(batch, replace(person, login_key=new_secret()))

    def _admin_invitation(self, batch: Changes) -> AdminInvitation | None:
        db = self._access.config.db
        if "://" in db:
            return self._admin_invitations.get(batch, admin_invitations.NEWEST)
        return admin_invitations.read_beside(db)

    def _new_admin(self, batch: Changes, name: str, email: str) -> Person:
        """An account that has this address is made an admin's, whatever had become of it."""
        invitation = self._admin_invitation(batch)
        assert invitation
        self._admin_invitations.put(batch, invitation.secret.sha256, invitation)
        roles: tuple[Role, ...] = ("admin", "coordinate", "subscribe")
        admin = self._people.new(NewPerson(name, email, roles, (EVERYTHING,), sees="all"))
        if before := self._people.by_email(email, batch):
            admin = replace(admin, id=before.id, created=before.created)
        detail = f"{described(admin.roles, admin.bounds)}; invited from the broker's machine"
        self._people.record(batch, "added", admin, detail)
        return admin
