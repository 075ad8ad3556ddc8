"""An admin's "try now" for a feed or collector. It is stored, as another node may be running it."""

from datetime import datetime

from broker import logs
from broker.core.access import Principal
from broker.core.clock import Clock
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Documents
from broker.core.leased_tasks import LeasedTasks
from broker.errors import ApplicationError, Code


class FeedRetries:
    def __init__(
        self, documents: Documents, tasks: LeasedTasks, committer: Committer, clock: Clock
    ) -> None:
        self._asked = documents.collection("feed-retries", datetime)  # By the feed's name.
        self._tasks, self._committer, self._clock = tasks, committer, clock
        self._asked.listen(self._run)

    async def ask(self, name: str, admin: Principal) -> None:
        health, now = self._tasks.health.get(name), self._clock.now()
        if health is None:
            raise ApplicationError("no such feed or collector", Code.UNKNOWN_KEY_IDENTIFIER)
        if health.type == "folder":
            raise ApplicationError(
                "a folder is read every second; to try a file again, move it out of failed/",
                Code.DUPLICATE_KEY_IDENTIFIER,
            )
        await self._committer.submit(lambda batch: self._asked.put(batch, name, now, now))
        logs.info("feed.retried", feed=name, by=admin.name)

    def _run(self, changed: dict[str, datetime | None]) -> None:
        for name, asked in changed.items():
            if asked:
                self._tasks.run_now(name)
