"""What becomes of each facility in an input. This runs inside the commit.

The first row that fits decides. `Decision._RULES` is this table.

| The statement is | So it is                 | Because                                           |
| ---------------- | ------------------------ | ------------------------------------------------- |
| out of bounds    | refused                  | The sender must learn nothing about the facility. |
| retired          | refused                  | A feed that was left on must not reopen it.       |
| an echo          | accepted, and ignored    | Brokers that feed each other must go quiet.       |
| not yours        | refused                  | Ids are unique only for each sender.              |
| ambiguous        | refused, and casts doubt | An id or a service may be another one, misspelt.  |
| fetched again    | accepted as a repeat     | Our fetching is not the hospital's word.          |
| restated         | kept only as history     | The input has a later one, which was taken.       |
| faulty           | refused                  | It is past a limit, or would hide a closure.      |
| a repeat         | accepted, and not stored | It changes no value, though it may end a doubt.   |
| older            | kept only as history     | No part goes back to an older statement.          |
| new              | made current             |                                                   |

Which parts of a statement win is for `rules/merging.py` to say, and which doubts it ends is for
`rules/doubt.py`. What differs between senders is in their `SenderPolicy`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from msgspec.structs import replace

from broker.core.access import Access
from broker.core.commit.changes import Changes, HistoryRow
from broker.core.facilities import ownership
from broker.core.facilities.current import Facilities
from broker.core.facilities.missed import MissedStatements
from broker.core.facilities.past import FacilityInput
from broker.core.facilities.registry import Registry, Resolver
from broker.core.facilities.sender_policy import SenderPolicy
from broker.core.facilities.submission import Submission
from broker.errors import Code, quoted
from broker.model import Facility
from broker.rules import doubt, parts, restrictions
from broker.rules.doubt import Doubt, Doubts
from broker.rules.marks import Marks
from broker.rules.merging import (
    CLOCK_SKEW,
    Merged,
    Statement,
    colour_fault,
    has_too_many_parts,
    is_outdated,
    merge,
)
from broker.rules.scope import FilterValues
from broker.rules.service_names import ServiceCodes, UnknownCodes
from broker.rules.status import NOTHING_STALE, CurrentStatus, Notes

# Whether a subscriber could not tell two statuses apart. A relayed copy has lost what no RTB holds.
LookAlike = Callable[[CurrentStatus, CurrentStatus], bool]


@dataclass(frozen=True)
class Context:
    """What every decision consults."""

    access: Access
    facilities: Facilities
    registry: Registry
    missed: MissedStatements
    service_codes: ServiceCodes
    look_alike: LookAlike
    most_facilities: int


def decide(
    context: Context, submission: Submission, inputs: Sequence[FacilityInput], batch: Changes
) -> None:
    """Adds what is accepted to the batch, and each outcome to the submission's receipt."""
    policy = submission.policy.as_of_now(context.access)
    batch.actor = policy.reporter.name
    resolve = context.registry.resolver(batch)
    for given in inputs:
        Decision(context, batch, submission, policy, given, resolve).make()


class Decision:
    def __init__(
        self,
        context: Context,
        batch: Changes,
        submission: Submission,
        policy: SenderPolicy,
        given: FacilityInput,
        resolve: Resolver,
    ) -> None:
        self._context, self._batch, self._submission = context, batch, submission
        self._policy, self._sender, self._given = policy, policy.reporter.name, given
        self._receipt, self._is_update = submission.receipt, submission.is_update
        facility = given.statement.facility
        self._id = self._our_id(resolve(facility.id))
        self._parent_id = resolve(facility.parent_id)
        if not policy.reporter.covers(self._parent_id):
            # The resolved id would reveal a facility that is outside the sender's bounds.
            self._parent_id = facility.parent_id
        self._near_misses = resolve.near_misses(facility.id)
        self._current = self._previous = context.facilities.get(batch, self._id)
        if self._current and self._current.marks.retired and not given.marks.retired:
            self._previous = None  # A facility that opens again starts afresh.

    def make(self) -> None:
        outcome = next(outcome for fits, outcome in self._RULES if fits(self))
        outcome(self)

    # What the statement is.

    def _is_out_of_bounds(self) -> bool:
        return not self._policy.reporter.covers(self._id)

    def _is_retired(self) -> bool:
        current, registration = self._current, self._context.registry.get(self._batch, self._id)
        if registration and registration.retired:
            return True
        if current is None or not current.marks.retired or current.notes.is_reinstated:
            return False
        # A broker upstream retired it, and only that broker can say that it has opened again.
        return not (self._submission.parsed.relayed and current.source.sender == self._sender)

    def _is_echo(self) -> bool:
        current, statement = self._current, self._given.statement
        if not (current and self._submission.parsed.relayed):
            return False
        if current.source.sender == self._sender:
            return False
        if self._is_update and current.known.report:
            return False  # It is one of several sources, and each part is judged by its time.
        # A DTM holds a time to 100 microseconds, so a copy is never later than its original.
        if statement.stamp.as_of > current.as_of:
            return False
        if _name(statement.facility) != _name(current.facility):
            return False
        # What differs is a correction, if it was sent by someone who may make one.
        shares = ownership.shares(self._policy.reporter, current, self._context.access)
        return self._policy.is_fetched or not shares or self._looks_the_same

    def _is_owned_by_another(self) -> bool:
        if self._current is None or self._policy.overrides_owner:
            return False
        header, access = self._given.source.header, self._context.access
        return not ownership.may_replace(self._policy.reporter, header, self._current, access)

    def _is_ambiguous(self) -> bool:
        return bool(self._ambiguity)

    def _is_fetched_again(self) -> bool:
        """Unchanged, undated content is no statement, whatever other sources have said since."""
        fetched = self._previous.notes.fetched if self._previous else None
        is_unchanged = (fetched or {}).get(self._sender) == self._given.digest
        return is_unchanged and not self._policy.reads_files

    def _is_restated(self) -> bool:
        if self._given.age != "restated" or self._previous is None:
            return False
        # The later statement may have been refused, so we look at what is held.
        return is_outdated(self._statement, self._given.statement.stamp.as_of, self._previous.known)

    def _has_fault(self) -> bool:
        return self._fault is not None

    def _is_repeat(self) -> bool:
        previous, (known, not_taken) = self._previous, self._merged
        if previous is None or "" in not_taken:
            return False
        if previous.marks.retired != self._given.marks.retired:
            return False
        held, stamp = previous.known, self._statement.stamp
        if (known.facility, known.stamps) != (held.facility, held.stamps):
            return False
        if self._is_update:
            return not not_taken
        if held.report is None:
            return False
        if stamp.claimed is None:
            # Sending or saving it again is the hospital's word that it still holds.
            is_rewritten = self._submission.arrival.written and stamp.as_of > held.report.as_of
            if is_rewritten or not self._policy.is_fetched:
                return False
        new, old = self._given.source.header, previous.source.header
        if self._submission.parsed.relayed:
            # The rest of an RTB's opening rows varies with whatever else shared the message.
            return new.remarks == old.remarks
        return new == old

    def _is_older(self) -> bool:
        previous, (known, not_taken) = self._previous, self._merged
        return bool(previous and not_taken and ("" in not_taken or known is previous.known))

    # What becomes of it.

    def _refuse_out_of_bounds(self) -> None:
        problem = f"not among the facilities that {self._sender} may report"
        id = self._given.statement.facility.id  # Our own id would reveal whose alias this is.
        self._submission.refuse(id, problem, Code.APPLICATION_INTERNAL_ERROR)

    def _refuse_retired(self) -> None:
        if self._given.marks.retired:
            self._receipt.accepted.append(self._id)  # A broker upstream has retired it too.
        else:
            problem = "the facility is retired; register it again to take its reports"
            self._refuse(problem, Code.APPLICATION_RECORD_LOCKED)

    def _ignore_echo(self) -> None:
        self._receipt.accepted.append(self._id)
        if not (self._policy.is_fetched or self._looks_the_same):
            self._warn("not made current: it is another sender's, and no newer")

    def _refuse_as_not_owner(self) -> None:
        self._refuse(ownership.remedy(self._context.access), Code.DUPLICATE_KEY_IDENTIFIER)

    def _refuse_ambiguous(self) -> None:
        self._refuse(self._ambiguity, Code.DUPLICATE_KEY_IDENTIFIER)
        if not self._statement.stamp.is_patch:  # A PATCH's sender sees the refusal at once.
            missed = self._submission.missed(self._statement, [self._given.source.header])
            self._context.missed.cast_doubt(missed, self._batch)

    def _refuse_fault(self) -> None:
        assert self._fault
        self._refuse(*self._fault)

    def _accept_repeat(self) -> None:
        """A repeat changes no value, but ends doubts about the parts that its sender stated."""
        previous = self._previous
        assert previous
        self._receipt.accepted.append(self._id)
        senders = {part.name: part.sender for part in previous.part_ages()}
        if self._sender not in (previous.source.sender, *senders.values()):
            return
        of_others = {part: "" for part, sender in senders.items() if sender != self._sender}
        status = self._with_marks(previous, Merged(previous.known, of_others))
        if (status.marks, status.doubts) != (previous.marks, previous.doubts):
            self._receipt.changed.append(self._id)
            self._context.facilities.put(self._batch, status)

    def _keep_as_past(self) -> None:
        previous, statement = self._previous, self._statement
        assert previous
        self._receipt.accepted.append(self._id)
        if self._given.statement.stamp.as_of < previous.as_of:
            is_partial = self._is_update and not doubt.is_about_all(statement, previous.known)
            self._add_to_history(self._given.statement.stamp.as_of, is_partial=is_partial)

    def _keep_as_history(self) -> None:
        previous, known, statement = self._previous, self._merged.known, self._statement
        assert previous
        self._accept()
        self._add_to_history(statement.stamp.as_of, is_partial=self._is_update)
        notes = replace(previous.notes, fetched=self._fetched())
        if known.facility != previous.known.facility:
            self._receipt.changed.append(self._id)  # It ended an update that was older still.
        elif (known.stamps, notes) == (previous.known.stamps, previous.notes):
            return
        self._context.facilities.put(self._batch, replace(previous, known=known, notes=notes))

    def _make_current(self) -> None:
        self._accept()
        previous, source, known = self._previous, self._given.source, self._merged.known
        status = CurrentStatus(
            known,
            source,
            self._filter_values(),
            self._owner(),
            registration=self._context.registry.get(self._batch, self._id),
            notes=Notes(fetched=self._fetched()),
            stale=previous.stale if previous else NOTHING_STALE,
            restrictions=previous.restrictions if previous else (),
            holds=previous.holds if previous else (),
        )
        if previous and previous.known.report and self._is_update:
            # The last whole report still stands.
            status = replace(status.heard_from(source), source=previous.source)
        is_as_stated = known.facility is self._given.statement.facility and not status.restrictions
        status = self._with_marks(status, self._merged)
        status = self._context.facilities.put(self._batch, status, has_filter_values=is_as_stated)
        self._batch.history.append(HistoryRow(status.with_ages(), status.as_of, source.id))
        self._receipt.changed.append(self._id)
        if status.overdue and not status.marks.left_scope and self._given.age == "latest":
            self._warn(f"overdue on arrival: lastUpdate is {status.as_of.isoformat()}")

    _RULES: tuple[tuple[Callable[["Decision"], bool], Callable[["Decision"], None]], ...] = (
        (_is_out_of_bounds, _refuse_out_of_bounds),
        (_is_retired, _refuse_retired),
        (_is_echo, _ignore_echo),
        (_is_owned_by_another, _refuse_as_not_owner),
        (_is_ambiguous, _refuse_ambiguous),
        (_is_fetched_again, _accept_repeat),
        (_is_restated, _keep_as_past),
        (_has_fault, _refuse_fault),
        (_is_repeat, _accept_repeat),
        (_is_older, _keep_as_history),
        (lambda _: True, _make_current),
    )

    # What the rows above are worked out from.

    def _our_id(self, id: str) -> str:
        facilities, made_id = self._context.facilities, self._given.made_id
        if facilities.get(self._batch, id) or id != self._given.statement.facility.id:
            return id
        if made_id and facilities.get(self._batch, made_id):
            self._submission.warn(id, f"kept as {made_id}, the id that it is already stored under")
            return made_id
        return id

    @cached_property
    def _statement(self) -> Statement:
        """The statement in our ids, codes and order of arrival."""
        statement, previous = self._given.statement, self._previous
        facility, stamp, arrival = statement.facility, statement.stamp, self._submission.arrival
        if (self._id, self._parent_id) != (facility.id, facility.parent_id):
            facility = replace(facility, id=self._id, parent_id=self._parent_id)
        # A statement that is dated by its arrival must not seem older than the stored one, even if
        # another node's clock is ahead of ours.
        limit = arrival.arrived if arrival.written else arrival.now + CLOCK_SKEW
        if previous and stamp.claimed != stamp.as_of and stamp.as_of < previous.as_of <= limit:
            stamp = replace(stamp, as_of=previous.as_of)
        return self._unknown_codes.corrected(replace(statement, facility=facility, stamp=stamp))

    @cached_property
    def _unknown_codes(self) -> UnknownCodes:
        held = self._previous.known.facility if self._previous else Facility()
        return UnknownCodes(self._given.statement, held, self._context.service_codes)

    @cached_property
    def _ambiguity(self) -> str:
        """An id that differs only in case is the known one, unless the names differ too."""
        if self._near_misses:
            names = {_name(self._given.statement.facility).casefold(), ""}
            names.add(_name(self._current.facility).casefold() if self._current else "")
            if len(self._near_misses) > 1 or len(names - {"", self._id.casefold()}) > 1:
                known = " or ".join(filter(self._policy.reporter.covers, self._near_misses))
                given = quoted(self._given.statement.facility.id)
                problem = f"the id {given} differs only in case or width from another facility's"
                return f"{problem}; send {known or 'its exact id'}, or an id of its own"
        contradiction = self._submission.contradiction(self._id, self._given.statement)
        return contradiction or self._unknown_codes.ambiguity()

    @cached_property
    def _merged(self) -> Merged:
        statement, held = self._statement, self._previous.known if self._previous else None
        if held and statement.is_copy:
            held = restrictions.without_relayed(held, statement.stamp)
        return merge(held, statement, self._submission.arrival.now)

    @cached_property
    def _fault(self) -> tuple[str, Code] | None:
        current, previous, parsed = self._current, self._previous, self._submission.parsed
        if parsed.if_revision not in (None, current.revision if current else 0):
            problem = "the facility has changed since that revision; read it again"
            return problem, Code.DUPLICATE_KEY_IDENTIFIER
        held = self._context.facilities.count(self._batch)
        if current is None and held >= self._context.most_facilities:
            problem = f"the broker holds {held} facilities, and is full (limits.facilities)"
            return problem, Code.APPLICATION_INTERNAL_ERROR
        known = self._merged.known
        if self._is_update and has_too_many_parts(known):
            return f"the facility would have over {parts.MAX_PARTS} parts", Code.VALUE_TOO_LONG
        if previous and parsed.is_update and not parsed.relayed:
            facilities = (self._statement.facility, previous.known.facility, known.facility)
            if problem := colour_fault(*facilities):
                return problem, Code.REQUIRED_FIELD_MISSING
        return None

    @cached_property
    def _looks_the_same(self) -> bool:
        current, given = self._current, self._given
        assert current
        statement = replace(
            given.statement, facility=replace(given.statement.facility, id=self._id)
        )
        alone = merge(None, statement, self._submission.arrival.now).known
        copy = CurrentStatus(alone, given.source, marks=given.marks, overdue=current.overdue)
        return self._context.look_alike(copy, current)

    def _with_marks(self, status: CurrentStatus, merged: Merged) -> CurrentStatus:
        """The status, with the doubts that remain and the marks that a broker upstream gave it."""
        previous, upstream = self._previous, self._given.marks
        left_scope, doubts = upstream.left_scope, Doubts()
        if previous:
            doubts = doubt.after(previous.doubts, previous.known, self._statement, merged)
            if self._is_update and (previous.known.report or not doubt.named_by(self._statement)):
                left_scope = left_scope or previous.marks.left_scope
        for cause in doubt.CAUSES:
            if since := getattr(upstream, cause):
                stated = doubt.named_by(self._statement) & parts.names(merged.known.facility)
                # A stale part is past doubt. Were it added, each repeat would count as a change.
                now = self._submission.arrival.now
                stated -= status.aged(now, self._context.facilities.overdue_after).stale
                doubts = doubt.added(doubts, Doubt(cause, since, stated or frozenset(["status"])))
        marks = Marks(left_scope=left_scope, retired=upstream.retired)
        return replace(status, marks=marks).with_doubts(doubts)

    def _owner(self) -> str:
        if self._current and ownership.still_owns(self._current, self._context.access):
            return self._current.owner
        return "" if self._policy.overrides_owner else self._sender

    def _filter_values(self) -> FilterValues:
        named = ownership.organizations_of(self._given.source.header)
        # The facility stays with its known organisations, unless a whole report from its source
        # names others.
        if self._previous and (self._submission.parsed.relayed or self._is_update or not named):
            named |= self._previous.filter_values.organizations
        return replace(self._given.filter_values, organizations=named)

    def _fetched(self) -> dict[str, str] | None:
        fetched = self._previous.notes.fetched if self._previous else None
        if not self._given.digest:
            return fetched
        return {**(fetched or {}), self._sender: self._given.digest}

    def _accept(self) -> None:
        """Stores the report that the facility came in, and says which parts were not taken."""
        self._receipt.accepted.append(self._id)
        reasons = {parts.whole_of(p): why for p, why in self._merged.not_taken.items()}
        for part, why in reasons.items():
            if not parts.is_profile(part) and self._given.age == "latest":
                self._warn(f"{part} not made current, as {why}".strip())
        if self._near_misses:
            self._warn(f"the id {quoted(self._given.statement.facility.id)} is taken as {self._id}")
        for code in self._unknown_codes.new:
            self._warn(
                f"{quoted(code)} is not a standard service code; it is taken as a new service"
            )
        self._store_report()

    def _store_report(self) -> int:
        source = self._given.source
        if not source.id:
            source.id = self._batch.next_revision()
            self._batch.reports.append((source, self._submission.raw))
        return source.id

    def _add_to_history(self, as_of: datetime, *, is_partial: bool) -> None:
        """The statement as it came."""
        self._batch.next_revision()  # A batch is written only if it has taken a revision.
        row = HistoryRow(self._statement.facility, as_of, self._store_report(), is_partial, False)
        self._batch.history.append(row)

    def _refuse(self, problem: str, code: Code) -> None:
        self._submission.refuse(self._id, problem, code)

    def _warn(self, message: str) -> None:
        self._submission.warn(self._id, message)


def _name(facility: Facility) -> str:
    return facility.name.text if facility.name else ""
