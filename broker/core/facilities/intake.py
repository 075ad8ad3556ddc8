"""Takes reports and updates: refuses drill data, and has each decided in a commit."""

from collections import deque
from collections.abc import Callable, Collection, Hashable, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import chain

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Decide
from broker.core.facilities import decision
from broker.core.facilities.sender_policy import SenderPolicy
from broker.core.facilities.submission import Arrival, FacilityInput, Submission
from broker.errors import ApplicationReject, Code, Unavailable
from broker.rules.reading import ParsedInput, Receipt

LARGE = 1000  # An input of more statuses than this is committed a slice at a time.
_SLICE = 50


class Intake:
    def __init__(
        self,
        config: Config,
        context: decision.Context,
        committer: Committer,
        pack: Callable[[bytes], bytes],
    ) -> None:
        self._is_live = config.mode == "live"
        self._context, self._committer, self._pack = context, committer, pack

    def prepare(
        self, parsed: ParsedInput, raw: bytes, reporter: Principal, arrival: Arrival
    ) -> Submission:
        """Makes an input ready to commit. It may run on any thread. Raises Refusal."""
        if parsed.drill and self._is_live:
            message = f"{parsed.drill}, and this broker is live; send tests to a drill broker"
            raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, parsed.drill_location)
        policy = SenderPolicy.of(reporter, is_update=parsed.is_update)
        return Submission(parsed, self._pack(raw), policy, arrival)

    async def commit(self, submission: Submission) -> Receipt:
        """Returns once what was accepted is on disk."""
        rest = submission.inputs
        if len(rest) > LARGE:
            rest = await self._commit_in_slices(submission)
        return await self._committer.submit(
            partial(self._finish, submission, rest), partial(self.if_lost, submission, rest)
        )

    def decide(self, batch: Changes, submission: Submission) -> Receipt:
        """As `commit`, for a caller that is inside a commit already."""
        return self._finish(submission, submission.inputs, batch)

    def try_out(self, submission: Submission) -> Changes:
        """Decides in a batch that is never committed, to show what would become of an input."""
        batch = Changes(self._committer.revision)
        decision.decide(self._context, submission, submission.inputs, batch)
        return batch

    def if_lost(
        self, submission: Submission, inputs: Sequence[FacilityInput]
    ) -> dict[Hashable, Decide]:
        """The decisions that put in doubt what a write was about, once the store works again."""
        missed = list(submission.unreadable())
        for each in inputs:
            facility = each.statement.facility
            current = self._context.facilities.by_id.get(facility.id)
            is_repeat = current and facility.last_update and facility == current.known.facility
            if not is_repeat:
                missed.append(submission.missed(each.statement, [each.source.header]))
        return self._context.missed.doubts_if_lost(missed, self._committer.revision)

    def renew(
        self, batch: Changes, id: str, names: Collection[str], sender: str, time: datetime
    ) -> None:
        """Makes these parts younger, as far as `sender` is still the one who stated them."""
        status = self._context.facilities.get(batch, id)
        if status is None or status.marks.retired:
            return
        own = [p.name for p in status.part_ages() if p.sender == sender and p.as_of < time]
        if renewed := set(own).intersection(names):
            self._context.facilities.refresh(batch, status, renewed, time, None)

    def _finish(
        self, submission: Submission, inputs: Sequence[FacilityInput], batch: Changes
    ) -> Receipt:
        """Any other facilities of the submission were decided in earlier commits."""
        decision.decide(self._context, submission, inputs, batch)
        for missed in submission.unreadable():
            self._context.missed.cast_doubt(missed, batch)
        # These come last, so that a list that is cut short still says what was set aside.
        submission.receipt.warnings += submission.parsed.warnings
        return submission.receipt

    async def _commit_in_slices(self, submission: Submission) -> list[FacilityInput]:
        """Lets other changes in between the slices. Returns what is left for the last commit."""
        slices = deque(submission.slices(_SLICE))
        # After a failure all the rest is tried at once, so that the committer knows how large
        # a write the store must take again.
        with suppress(Unavailable):
            while len(slices) > 1:
                with submission.committing(slices[0]):
                    await self._committer.submit_slice(
                        partial(decision.decide, self._context, submission, slices[0])
                    )
                slices.popleft()
        return list(chain.from_iterable(slices))
