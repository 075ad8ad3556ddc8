"""What is wrong with feeds, subscribers and certificates.

Only the node that runs a feed knows that it fails, and another node may send the alerts. So each
node stores what it sees at first hand.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Protocol

from broker.config.settings import AlertKind
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.commit.documents import Collection
from broker.model import Value


class Trouble(Value, frozen=True):
    """Stored as JSON."""

    kind: AlertKind
    subject: str  # Such as "Feed county".
    state: str  # Such as "is failing". People are told again when this changes.
    reason: str = ""
    is_over: bool = False


class Lookout(Protocol):
    kind: AlertKind

    async def look(self, standing: Mapping[str, Trouble]) -> dict[str, Trouble]:
        """By id, what this node knows to be wrong or over. `standing` is what is not over yet."""


class Troubles:
    def __init__(
        self,
        stored: Collection[Trouble],
        lookouts: Sequence[Lookout],
        committer: Committer,
        clock: Clock,
    ) -> None:
        self._stored, self._lookouts = stored, lookouts
        self._committer, self._clock = committer, clock

    async def look(self) -> None:
        if self._committer.failure:
            return  # Every feed fails then, and the alert about the store says why.
        for lookout in self._lookouts:
            standing = {
                id: trouble
                for id, trouble in self._stored.by_id.items()
                if trouble.kind == lookout.kind and not trouble.is_over
            }
            seen = await lookout.look(standing)
            changed = {id: now for id, now in seen.items() if _is_news(standing.get(id), now)}
            if changed:
                await self._committer.submit(partial(self._put, changed))

    def _put(self, troubles: dict[str, Trouble], batch: Changes) -> None:
        for id, trouble in troubles.items():
            finished = None
            if trouble.is_over:
                finished = self._clock.now()
            self._stored.put(batch, id, trouble, finished)


def ended(trouble: Trouble, state: str) -> Trouble:
    return Trouble(trouble.kind, trouble.subject, state, is_over=True)


def _is_news(standing: Trouble | None, seen: Trouble) -> bool:
    if standing is None:
        return not seen.is_over
    return standing.state != seen.state
