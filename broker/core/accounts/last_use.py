"""When each stored person and system last did anything, so that an admin can find the idle."""

from datetime import datetime, timedelta

from broker.core.access import Access
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents

_PRECISION = timedelta(minutes=15)  # To store every use would add a commit to every request.


class LastUse:
    def __init__(self, documents: Documents, access: Access, committer: Committer) -> None:
        self._stored = documents.collection("last-use", datetime)  # By the principal's name.
        self._access, self._committer = access, committer

    def of(self, name: str, created: datetime) -> datetime | None:
        """A use before `created` was by an earlier account of the same name."""
        known = (self._stored.by_id.get(name), self._access.last_used.get(name))
        return max((each for each in known if each and each >= created), default=None)

    async def save(self) -> None:
        stored = self._stored.by_id
        due = {
            name: used
            for name, used in self._access.last_used.items()
            if name not in stored or used - stored[name] >= _PRECISION
        }

        def store(batch: Changes) -> None:
            for name, used in due.items():
                self._stored.put(batch, name, used)

        if due and not self._committer.failure:
            await self._committer.submit(store)
