"""The steps of a run. Each tells the broker and the model the same thing, and checks them."""

import asyncio
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory

from hypothesis import note
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule

from tests.core.model import checks, messages, outputs
from tests.core.model.driver import Driver
from tests.core.model.hospital import Hospital
from tests.core.model.model import Model
from tests.core.model.said import (
    ALIAS,
    BURN,
    COLOURS,
    COUNTS,
    ID,
    PARTS,
    ROUTES,
    SERVICE_STATUSES,
    STATUS,
    TICK,
    TRAFFIC,
    BedMessage,
    Confirmation,
    Hold,
    Registration,
    Restriction,
    Statement,
)


def _values_of(part):
    if part == TRAFFIC:
        return ["normal", "closed", "advisory", None]
    if part in COUNTS or part in COLOURS:
        return [2, 0, 1, 3, None]
    return [True, False, None]


SAYINGS = st.sampled_from([(part, value) for part in PARTS for value in _values_of(part)])
STATEMENTS = st.builds(
    Statement,
    sender=st.sampled_from(list(ROUTES)),
    time=st.sampled_from([0, 0, 0, None, -TICK, -3 * TICK, -30 * TICK]),  # From now.
    values=st.lists(SAYINGS, max_size=6).map(dict),
    id=st.sampled_from([ID, ID, ALIAS, ID.lower()]),
    everyday_names=st.booleans(),
)
RESTRICTIONS = st.sampled_from(
    [
        Restriction(what, level, minutes)
        for what, level in (
            ("ed", "closed"),
            ("ed", "advisory"),
            ("facility", "closed"),
            (BURN, "closed"),
        )
        for minutes in (2 * TICK, 30 * TICK, None)
    ]
)
MISHAPS = ("garbled", "store fails", "hook fails")
FATES = st.sampled_from(["sent"] * 8 + ["delayed"] * 3 + list(MISHAPS))
PICKS = st.integers(0, 59)  # Chooses among whatever is possible at the time.


def _picked(options, pick):
    return options[pick % len(options)]


def _after(messages):
    """For a step that is slow or wipes the slate, and so must wait for this many messages."""
    return precondition(lambda self: len(self.sent) >= self.sent_at_last_pause + messages)


class Machine(RuleBasedStateMachine):
    def __init__(self, tally):
        super().__init__()
        self.tally = tally  # Of all runs, so that a test can tell what they reached.
        self.folder, self.loop, self.driver = TemporaryDirectory(), asyncio.new_event_loop(), None
        self.run = self.loop.run_until_complete
        self.hospital, self.backup = Hospital(), None
        self.delayed, self.sent, self.sent_at_last_pause = [], [], 0

    @initialize(has_turnaround=st.booleans(), has_census=st.booleans(), has_report=st.booleans())
    def start(self, has_turnaround, has_census, has_report):
        self.tally["runs"] += 1
        self.model = Model(has_turnaround)
        self.driver = Driver(Path(self.folder.name), has_turnaround)
        self.run(self.driver.start())
        self.send(Registration(""))
        if has_report:
            self.send(Statement("HIS", 0, self.all_open(PARTS)))
        if has_census:
            self.census()

    def teardown(self):
        if self.driver:
            self.run(self.driver.stop())
        self.run(self.loop.shutdown_default_executor())
        self.loop.close()
        self.folder.cleanup()

    @property
    def now(self):
        return self.driver.clock.minutes

    # The hospital speaks.

    @rule(statements=st.lists(st.tuples(STATEMENTS, FATES), min_size=2, max_size=4))
    def report(self, statements):
        for statement, fate in statements:
            self.dispatch(self.as_of_now(statement), fate)

    @rule(moves=st.lists(st.tuples(PICKS, PICKS, FATES, st.booleans()), min_size=3, max_size=8))
    def move_patients(self, moves):
        for kind, which, fate, is_keyed_late in moves:
            self.tick()
            move = _picked(_picked(list(self.hospital.moves().values()), kind), which)
            for message in move(self.now):
                if not (fate == "delayed" and is_keyed_late):
                    message.recorded = self.now
                self.dispatch(message, fate)

    @precondition(lambda self: self.delayed)
    @rule(pick=PICKS)
    def deliver_late(self, pick):
        self.send(self.delayed.pop(pick % len(self.delayed)))

    @precondition(lambda self: self.sent)
    @rule(pick=PICKS)
    def send_again(self, pick):
        """It may have been refused the first time, and is now put right."""
        self.send(_picked(self.sent[::-1][:12], pick))

    @precondition(lambda self: self.shown)
    @rule(pick=st.none() | PICKS)
    def confirm(self, pick):
        entries = {part: outputs.entry_of(self.shown, part) for part in PARTS}
        parts = [part for part, entry in entries.items() if entry]
        if pick is None:
            named, parts = None, [part for part in parts if not entries[part]["stale"]]
        elif parts:
            parts = [_picked(parts, pick)]
            named = (entries[parts[0]]["part"],)
            parts = list(COLOURS) if parts[0] in COLOURS else parts
        if parts:
            self.tell(Confirmation(named), "sent")
            self.model.confirm({part: self.model.stated(part).value for part in parts}, self.now)
            self.check()

    # The region acts.

    @rule(restriction=RESTRICTIONS, fate=st.sampled_from(["sent", "sent", "store fails"]))
    def restrict(self, restriction, fate):
        if self.is_suspended(restriction):
            assert "suspended" in self.run(self.driver.send(restriction))
        else:
            self.send(restriction, fate)

    @rule(
        hold=st.builds(Hold, st.booleans(), st.sampled_from([3 * TICK, 28 * TICK])),
        closure=st.sampled_from([None, "reported", "diversion"]),
    )
    def hold(self, hold, closure):
        if closure == "reported":
            self.send(Statement("SHEET", self.now, {TRAFFIC: "closed"}))
        if closure == "diversion":
            self.restrict(Restriction("ed", "closed", 30 * TICK), "sent")
        self.send(hold)

    @precondition(lambda self: self.model.restrictions)
    @rule()
    def end_restrictions(self):
        self.run(self.driver.end_restrictions())
        self.model.restrictions.clear()
        self.check()

    @_after(12)
    @rule(meanwhile=st.none() | STATEMENTS)
    def retire_and_register_again(self, meanwhile):
        self.run(self.driver.retire())
        heard, holds = self.model.feed_heard, [(until, None) for until, _ in self.model.holds]
        self.model = Model(
            self.model.has_turnaround, is_retired=True, feed_heard=heard, last_sign_of_life=heard
        )
        self.model.holds = holds
        self.check()
        if meanwhile:
            self.send(self.as_of_now(meanwhile))
        self.send(Registration(""))
        self.pause("retirements")

    # Things befall the broker.

    @rule(ticks=st.sampled_from([4, 1, 12, 25]), is_feed_alive=st.booleans())
    def pass_time(self, ticks, is_feed_alive):
        self.tick(ticks)
        self.check()
        if is_feed_alive:
            self.send(BedMessage("A31", {}, self.now, self.now))
        else:
            self.send(Statement("NURSE", self.now, {}))  # A name alone is no sign of life.

    @_after(8)
    @precondition(lambda self: self.shown)
    @rule(is_restored=st.booleans())
    def back_up_or_restart(self, is_restored):
        if not self.backup:
            self.backup = self.driver.back_up(), deepcopy(self.model)
            self.send(Statement("NURSE", self.now, {TRAFFIC: "closed"}))  # For a restore to undo.
        if is_restored:
            (copy, self.model), self.backup = self.backup, None
            self.run(self.driver.restart(copy))
            self.model.restore(self.now)
            self.model.pass_time(self.now)
            self.pause("restores")
            self.check()
        else:
            self.reload()
            before = self.shown
            self.run(self.driver.restart())
            self.check()
            assert self.shown == before, "a restart has changed the status"
            self.pause("restarts")

    @_after(10)
    @rule(
        others=st.lists(
            STATEMENTS | RESTRICTIONS | st.builds(Registration, st.sampled_from(["1", "2"])),
            min_size=2,
            max_size=4,
        )
    )
    def share_a_commit(self, others):
        inputs = [self.as_of_now(x) if isinstance(x, Statement) else x for x in others]
        inputs = [each for each in inputs if not self.is_suspended(each)]
        inputs, self.delayed = self.delayed[::-1] + inputs, []
        for each in inputs:
            self.key_in(each)
        self.reload()
        one_by_one = self.run(self.in_a_twin(inputs))
        refusals = self.run(self.driver.send_together(inputs))
        for each in inputs:
            self.hear(each)
        self.check()
        together = refusals, self.shown, self.run(self.driver.events())
        assert together == one_by_one, "a shared commit differs"
        assert not any(refusals)
        self.pause("shared commits")

    async def in_a_twin(self, inputs):
        async with self.driver.twin() as twin:
            refusals = [await twin.send(each) for each in inputs]
            await twin.settle()
            return refusals, (await twin.outputs())["json"], await twin.events()

    @_after(16)
    @rule()
    def put_everything_right(self):
        """Whatever went before, a hospital that tells the whole truth is shown as it is."""
        self.end_restrictions()
        self.census()
        self.tick()
        truth = self.all_open(PARTS)
        self.send(Statement("HIS", self.now, truth))
        shown = outputs.from_json(self.shown)
        assert shown == (truth, set()), "good news is missing: the truth is not shown"
        self.pause("put right")

    # What the steps share.

    def is_suspended(self, said):
        is_diversion = isinstance(said, Restriction) and (said.what, said.level) == ("ed", "closed")
        return is_diversion and self.model.is_held(self.now)

    def pause(self, name):
        self.tally[name] += 1
        self.sent_at_last_pause = len(self.sent)

    def reload(self):
        self.driver.reload()
        self.check()

    def tick(self, ticks=1):
        self.driver.clock.minutes += ticks * TICK
        self.model.pass_time(self.now)
        self.run(self.driver.settle())

    def census(self):
        self.tick()
        for bed in self.hospital.beds.values():
            for message in self.hospital.census(bed, self.now):
                self.key_in(message)
                self.tell(message, "sent")
                self.hear(message)
                self.sent.append(message)
        self.check()

    def all_open(self, parts):
        return self.hospital.truthful({part: _values_of(part)[0] for part in parts})

    def as_of_now(self, drawn):
        values = messages.as_it_can_be_sent(drawn.sender, self.hospital.truthful(drawn.values))
        if not values and ROUTES[drawn.sender] == "whole":
            values = {STATUS: True}
        time = None if drawn.time is None else self.now + drawn.time
        return Statement(drawn.sender, time, values, drawn.id, drawn.everyday_names)

    def key_in(self, said):
        if isinstance(said, BedMessage) and said.recorded is None:
            said.recorded = self.now

    def dispatch(self, said, fate):
        if fate == "delayed":
            self.delayed.append(said)
            return
        if fate == "garbled" and isinstance(said, BedMessage) and said.event == "A08":
            fate = "sent"  # Most are not about beds, so a poor time does not get one refused.
        if fate == "garbled" and isinstance(said, Statement):
            first = next(iter(said.values), None)
            if first not in COUNTS or ROUTES[said.sender] == "patch" or said.time is None:
                fate = "sent"
        self.send(said, fate)

    def send(self, said, fate="sent"):
        self.key_in(said)
        if isinstance(said, Statement | BedMessage):
            self.sent.append(said)
        self.tell(said, fate)
        if fate == "sent":
            self.hear(said)
        else:
            self.miss(said)
        self.check()

    def tell(self, said, fate):
        async def send():
            failing = {"store fails": driver.store_failing, "hook fails": driver.hook_failing}
            if fate not in failing:
                return await driver.send(said, is_garbled=fate == "garbled")
            async with failing[fate]():
                return await driver.send(said)

        driver = self.driver
        note(f"    # {self.now}, {fate}: {said}")
        refusal = self.run(send())
        self.tally[fate] += 1
        if self.model.is_retired and not isinstance(said, Registration):
            assert refusal
        elif fate == "sent":
            assert not refusal, "good news is missing: it was refused"
        elif fate != "store fails":  # An input that changes nothing needs no write.
            assert refusal

    def hear(self, said):
        model = self.model
        match said:
            case Registration():
                model.is_retired = False
            case Statement() if not model.is_retired:
                model.hear(said, self.now)
            case BedMessage():
                model.hear_of_beds(said, self.now)
            case Restriction():
                model.restrict(said, self.now)
            case Hold():
                model.hold(said, self.now)

    def miss(self, said):
        model, now = self.model, self.now
        match said:
            case BedMessage():
                model.hear_of_beds(said, now, is_refused=True)
            case Restriction():
                covered = {"ed": [TRAFFIC], "facility": [STATUS, TRAFFIC]}.get(said.what)
                of_service = [p for p, c in (COUNTS | SERVICE_STATUSES).items() if c == said.what]
                model.miss(covered or of_service, now, now)
            case Statement():
                parts = set(said.values)
                if ROUTES[said.sender] == "whole":
                    parts.update(p for p in PARTS if model.stated(p).sender == said.sender)
                model.miss(parts, now if said.time is None else said.time, now)

    def check(self):
        self.run(self.driver.settle())
        found = self.run(self.driver.outputs())
        self.shown = found["json"]
        self.tally["checks"] += 1
        if self.shown and self.shown["ambulances"]["cause"] == "held_open":
            self.tally["held open"] += 1
        checks.check(found, self.model, self.now)
