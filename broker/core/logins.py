"""Who is logged in to the board. Only hashes are stored, so the database lets nobody in."""

from datetime import datetime, timedelta

from msgspec import Struct
from msgspec.structs import replace

from broker.core.access import Access, Principal, token_hash
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Collection

SHIFT = timedelta(hours=13)  # A login that can write outlasts a 12-hour shift and its handover.
YEAR = timedelta(days=365)  # Nobody stands by a wall screen to log it in again.
HOUR = timedelta(hours=1)  # No admin can list or end a login that could not be stored.
MAX_LOGINS = 500  # Of one client, and of each kind. One more ends the oldest.


class Login(Struct, frozen=True):
    """Stored as JSON, under the hash of its cookie."""

    client: str
    token_check: str  # Tells whether the token or password that it began with still stands.
    may_write: bool
    address: str
    started: datetime
    expires: datetime
    # Its cookie proves itself, so the record must outlast the login, or that would begin again.
    is_sealed: bool = False
    has_ended: bool = False


class Logins:
    def __init__(
        self, stored: Collection[Login], access: Access, committer: Committer, clock: Clock
    ) -> None:
        self._stored, self._access, self._committer, self._clock = stored, access, committer, clock
        self._checked_clients: dict[str, Principal] | None = None
        self._unstored: dict[str, Login] = {}

    def is_stored(self, id: str) -> bool:
        return id in self._stored.by_id

    def get(self, id: str) -> Login | None:
        """The login, while it holds. This reads only memory, so it works without the store."""
        login = self._stored.by_id.get(id) or self._unstored.get(id)
        if login and self._holds(login):
            return login
        return None

    def current(self) -> dict[str, Login]:
        return {id: login for id, login in self._stored.by_id.items() if self._holds(login)}

    async def begin(
        self,
        id: str,
        principal: Principal,
        address: str,
        *,
        may_write: bool,
        is_sealed: bool = False,
    ) -> Login:
        now = self._clock.now()
        expires = now + (SHIFT if may_write else YEAR)
        login = Login(
            principal.name, _check_of(principal), may_write, address, now, expires, is_sealed
        )

        def store(batch: Changes) -> None:
            if self._stored.get(batch, id):
                return  # Another node has stored this sealed cookie, and may have ended it.
            self._make_room(batch, login)
            self._stored.put(batch, id, login, finished=None if is_sealed else expires)

        await self._committer.submit(store)
        return login

    def begin_unstored(self, id: str, person: Principal, address: str) -> None:
        """While the store is failing, a person can still log in to read, on this node alone."""
        now = self._clock.now()
        self._unstored[id] = Login(person.name, _check_of(person), False, address, now, now + HOUR)
        if len(self._unstored) > MAX_LOGINS:
            del self._unstored[next(iter(self._unstored))]

    async def end(self, id: str) -> None:
        if self._unstored.pop(id, None):
            return
        await self._committer.submit(lambda batch: self._end(batch, id))

    async def end_revoked(self) -> None:
        """After a change of access, so that putting a client or its token back revives no login."""
        clients = self._access.principals
        if clients is self._checked_clients or self._access.is_open or self._committer.failure:
            return
        for id, login in list(self._stored.by_id.items()):
            if not (login.has_ended or self._has_same_token(login)):
                await self.end(id)
        self._checked_clients = clients

    def _end(self, batch: Changes, id: str) -> None:
        login = self._stored.get(batch, id)
        if login and login.is_sealed:
            self._stored.put(batch, id, replace(login, has_ended=True))
        elif login:
            self._stored.delete(batch, id)

    def _make_room(self, batch: Changes, new: Login) -> None:
        alike = sorted(
            (login.started, id)
            for id, login in (self._stored.by_id | self._stored.pending(batch)).items()
            if login and not login.has_ended
            if (login.client, login.may_write) == (new.client, new.may_write)
        )
        for _, id in alike[: max(len(alike) + 1 - MAX_LOGINS, 0)]:
            self._end(batch, id)

    def _holds(self, login: Login) -> bool:
        if login.has_ended or self._clock.now() >= login.expires:
            return False
        return self._has_same_token(login)

    def _has_same_token(self, login: Login) -> bool:
        principal = self._access.by_name(login.client)
        return principal is not None and _check_of(principal) == login.token_check


def _check_of(principal: Principal) -> str:
    return token_hash(f"login {principal.login_key or principal.token_sha256}")
