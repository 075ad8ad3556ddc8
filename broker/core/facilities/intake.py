"""Where every report and update enters the core, whatever its route and format."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain

from broker.config.settings import Config, Reporter
from broker.core.access import Access
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.facilities.decision import Decision, LookAlike
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Arrival, Offer, Submission
from broker.errors import ApplicationReject, Code, Unavailable
from broker.model.reading import ParsedInput, Receipt

LARGE = 1000  # An input of more statuses than this is committed a slice at a time.
_SLICE = 50


class Intake:
    def __init__(
        self,
        config: Config,
        access: Access,
        facilities: Facilities,
        registry: Registry,
        committer: Committer,
        look_alike: LookAlike,
        pack: Callable[[bytes], bytes],
    ) -> None:
        self._is_live = config.mode == "live"
        self._most_facilities = config.limits.facilities
        self._access, self._facilities, self._registry = access, facilities, registry
        self._committer, self._look_alike, self._pack = committer, look_alike, pack

    def prepare(
        self, parsed: ParsedInput, raw: bytes, reporter: Reporter, arrival: Arrival
    ) -> Submission:
        """Needs none of the state, so it may run on any thread. Raises Refusal."""
        if parsed.drill and self._is_live:
            message = f"{parsed.drill}, and this broker is live; send tests to a drill broker"
            location = "MSH^1^11" if parsed.drill.startswith("MSH-11") else ""
            raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, location)
        return Submission(parsed, self._pack(raw), reporter, arrival)

    async def commit(self, submission: Submission) -> Receipt:
        """Returns once what was accepted is on disk."""
        rest = submission.offers
        if len(rest) > LARGE:
            rest = await self._commit_in_slices(submission)
        return await self._committer.submit(
            lambda batch: self._decision(batch, submission).make(rest)
        )

    def decide(self, batch: Changes, submission: Submission) -> Receipt:
        """For a caller that has more to put in the same commit. It raises before it adds."""
        return self._decision(batch, submission).make(submission.offers)

    async def _commit_in_slices(self, submission: Submission) -> list[Offer]:
        """Lets other changes in between the slices. Returns the offers for the last commit."""

        def weigh(offers: list[Offer], batch: Changes) -> None:
            self._decision(batch, submission).weigh(offers)

        slices = deque(submission.slices(_SLICE))
        # After a failure all the rest is tried at once, so that the committer knows how large
        # a write the store must take again, and which facilities are left behind.
        with suppress(Unavailable):
            while len(slices) > 1:
                with submission.committing(slices[0]):
                    await self._committer.submit(partial(weigh, slices[0]))
                slices.popleft()
        return list(chain.from_iterable(slices))

    def _decision(self, batch: Changes, submission: Submission) -> Decision:
        batch.actor = submission.reporter.name
        collaborators = (self._access, self._facilities, self._registry, self._look_alike)
        return Decision(batch, submission, *collaborators, self._most_facilities)
