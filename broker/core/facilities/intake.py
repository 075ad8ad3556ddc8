"""Takes reports and updates: refuses drill data, and has each decided in a commit."""

from collections.abc import Callable, Collection, Hashable
from datetime import datetime
from functools import partial

from broker.config.settings import Config
from broker.core.access import Principal
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer, Decide, IfLost
from broker.core.facilities import decision
from broker.core.facilities.missed import MissedStatement
from broker.core.facilities.sender_policy import SenderPolicy
from broker.core.facilities.submission import Arrival, Submission, Task
from broker.errors import ApplicationReject, Code
from broker.rules.reading import ParsedInput, Receipt

# Work is weighed in services, of which one takes some 20 microseconds to decide and store. An input
# that weighs more than LARGE is committed a slice at a time, so that it holds up no other.
LARGE, _SLICE = 4000, 1000
_FACILITY = 16  # What a statement weighs besides its services.
_RESTATED = 4  # The same, for one that is only kept as history.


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
        await self.commit_early_slices(submission)
        return await self._committer.submit(
            partial(self.decide, submission=submission), partial(self.if_lost, submission)
        )

    async def commit_early_slices(self, submission: Submission, if_lost: IfLost = dict) -> None:
        """Leaves the last slice for `decide`. `if_lost` is for whatever else the input holds."""

        def lost() -> dict[Hashable, Decide]:
            return {**self.if_lost(submission), **if_lost()}

        if len(self._first(submission, LARGE)) == len(submission.pending):
            return
        while len(tasks := self._first(submission, _SLICE)) < len(submission.pending):
            await self._committer.submit_slice(partial(self._decide, submission, tasks), lost)
            submission.mark_stored(tasks)

    def decide(self, batch: Changes, submission: Submission) -> Receipt:
        """Decides all that is pending, for a caller that is inside a commit already."""
        self._decide(submission, submission.pending, batch)
        # These come last, so that a list that is cut short still says what was set aside.
        submission.receipt.warnings += submission.parsed.warnings
        return submission.receipt

    def try_out(self, submission: Submission) -> Changes:
        """Decides in a batch that is never committed, to show what would become of an input."""
        batch = Changes(self._committer.revision)
        groups = [task for task in submission.pending if isinstance(task, list)]
        self._decide(submission, groups, batch)
        return batch

    def if_lost(self, submission: Submission) -> dict[Hashable, Decide]:
        """The decisions that put in doubt what a write was about, once the store works again."""
        missed = []
        for task in submission.pending:
            if isinstance(task, MissedStatement):
                missed.append(task)
                continue
            for each in task:
                facility = each.statement.facility
                current = self._context.facilities.by_id.get(facility.id)
                is_repeat = current and facility.last_update and facility == current.known.facility
                if not is_repeat and each.age != "restated":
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

    def _decide(self, submission: Submission, tasks: Collection[Task], batch: Changes) -> None:
        inputs = [each for task in tasks if isinstance(task, list) for each in task]
        decision.decide(self._context, submission, inputs, batch)
        for task in tasks:
            if isinstance(task, MissedStatement):
                self._context.missed.cast_doubt(task, batch)

    def _first(self, submission: Submission, weight: int) -> list[Task]:
        """The first of what is pending, until it has reached that weight."""
        tasks = []
        for task in submission.pending:
            tasks.append(task)
            weight -= self._weight(task)
            if weight <= 0:
                break
        return tasks

    def _weight(self, task: Task) -> int:
        if isinstance(task, MissedStatement):
            return _FACILITY + self._services_held(task.id)
        weight = 0
        for each in task:
            facility = each.statement.facility
            if each.age == "restated":
                weight += _RESTATED + len(facility.services)
            else:
                weight += _FACILITY + len(facility.services) + self._services_held(facility.id)
        return weight

    def _services_held(self, id: str) -> int:
        status = self._context.facilities.by_id.get(self._context.registry.resolve(id))
        return len(status.known.facility.services) if status else 0
