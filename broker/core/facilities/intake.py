"""Where every report and update enters the core, whatever its route and format."""

from broker.config.settings import Config, Reporter
from broker.core.access import Access
from broker.core.commit.changes import Changes
from broker.core.commit.committer import Committer
from broker.core.facilities.current import Facilities
from broker.core.facilities.decision import Decision, LookAlike
from broker.core.facilities.registry import Registry
from broker.core.facilities.submission import Arrival, Submission
from broker.errors import ApplicationReject, Code
from broker.model.reading import ParsedInput, Receipt


class Intake:
    def __init__(
        self,
        config: Config,
        access: Access,
        facilities: Facilities,
        registry: Registry,
        committer: Committer,
        look_alike: LookAlike,
    ) -> None:
        self._is_live = config.mode == "live"
        self._access, self._facilities, self._registry = access, facilities, registry
        self._committer, self._look_alike = committer, look_alike

    def prepare(
        self, parsed: ParsedInput, raw: bytes, reporter: Reporter, arrival: Arrival
    ) -> Submission:
        """Needs none of the state, so it may run on any thread. Raises Refusal."""
        if parsed.drill and self._is_live:
            message = f"{parsed.drill}, and this broker is live; send tests to a drill broker"
            location = "MSH^1^11" if parsed.drill.startswith("MSH-11") else ""
            raise ApplicationReject(message, Code.UNSUPPORTED_PROCESSING_ID, location)
        return Submission(parsed, raw, reporter, arrival)

    async def commit(self, submission: Submission) -> Receipt:
        """Returns once what was accepted is on disk."""
        return await self._committer.submit(lambda batch: self.decide(batch, submission))

    def decide(self, batch: Changes, submission: Submission) -> Receipt:
        """For a caller that has more to put in the same commit. It raises before it adds."""
        batch.actor = submission.reporter.name
        collaborators = (self._access, self._facilities, self._registry, self._look_alike)
        return Decision(batch, submission, *collaborators).make()
