"""A hospital with patients in its beds. It knows what is true, and says so with ADT."""

from dataclasses import dataclass
from functools import partial
from itertools import permutations

from tests.core.model.said import BEDS, COUNTS, BedMessage


@dataclass
class Bed:
    name: str
    arrival: BedMessage | None = None  # Of the patient who is in it.
    departure: BedMessage | None = None  # Of the last patient, until the next one comes.
    is_clean: bool = True
    is_held: bool = False  # For housekeeping.
    is_reserved: bool = False

    @property
    def can_take_a_patient(self):
        return not (self.arrival or self.is_held)


class Hospital:
    def __init__(self):
        self.beds = {name: Bed(name) for name in BEDS}

    def free_beds(self, service):
        beds = (bed for bed in self.beds.values() if BEDS[bed.name] == service)
        return sum(bed.can_take_a_patient and bed.is_clean and not bed.is_reserved for bed in beds)

    def truthful(self, values):
        """Staff may give fewer beds than are empty, for want of nurses, but never more."""
        return {
            part: min(value, self.free_beds(COUNTS[part]))
            if COUNTS.get(part) in BEDS.values() and isinstance(value, int)
            else value
            for part, value in values.items()
        }

    def moves(self):
        """What could happen next, by kind. Each takes the time, and gives its messages."""
        found = {}

        def offer(move, *beds):
            found.setdefault(move.__name__, []).append(partial(move, *beds))

        for bed in self.beds.values():
            offer(self.hold, bed)
            if bed.arrival:
                offer(self.discharge, bed)
                if _can_cancel(bed.arrival, "A01"):
                    offer(self.cancel_admission, bed)
                continue
            offer(self.clean, bed)
            offer(self.cancel_reservation if bed.is_reserved else self.reserve, bed)
            if bed.can_take_a_patient:
                offer(self.admit, bed)
                if bed.departure:
                    offer(self.admit_backdated, bed)
                if _can_cancel(bed.departure, "A03"):
                    offer(self.cancel_discharge, bed)
        for old, new in permutations(self.beds.values(), 2):
            if old.arrival and new.arrival and not (old.is_held or new.is_held):
                offer(self.swap, old, new)
            elif old.arrival and new.can_take_a_patient:
                offer(self.transfer, old, new)
                offer(self.move_by_update, old, new)
                if _can_cancel(old.arrival, "A02") and old.arrival is new.departure:
                    offer(self.cancel_transfer, old, new)
        return found

    def admit(self, bed, now):
        return [self._move("A01", now, now, into=bed)]

    def admit_backdated(self, bed, now):
        """It is dated just after the last patient left, and so before the bed was cleaned."""
        return [self._move("A01", now, bed.departure.happened + 1, into=bed)]

    def discharge(self, bed, now):
        return [self._move("A03", now, now, out_of=bed)]

    def transfer(self, old, new, now):
        return [self._move("A02", now, now, into=new, out_of=old)]

    def move_by_update(self, old, new, now):
        message = self._move("A08", now, now, into=new, out_of=old)
        del message.facts[old.name], message.fields[6]
        return [message]

    def swap(self, one, other, now):
        messages = [self._move("A02", now, now, *beds) for beds in ((one, other), (other, one))]
        one.arrival, other.arrival = messages
        one.departure = other.departure = None
        return messages

    # A cancellation carries the time of the event that it cancels.

    def cancel_admission(self, bed, now):
        return [self._move("A11", now, bed.arrival.occurred, out_of=bed)]

    def cancel_discharge(self, bed, now):
        return [self._move("A13", now, bed.departure.occurred, into=bed)]

    def cancel_transfer(self, new, old, now):
        return [self._move("A12", now, new.arrival.occurred, into=old, out_of=new)]

    def clean(self, bed, now):
        bed.is_clean, bed.is_held = True, False
        return [BedMessage("A20", {bed.name: "clean"}, now, now, {1: bed.name, 2: "U"})]

    def hold(self, bed, now):
        """Housekeeping may be called before the patient has been discharged."""
        bed.is_held = True
        return [BedMessage("A20", {bed.name: "held"}, now, now, {1: bed.name, 2: "H"})]

    def reserve(self, bed, now):
        bed.is_reserved = True
        return [BedMessage("A15", {bed.name: "reserved"}, now, now, {42: bed.name})]

    def cancel_reservation(self, bed, now):
        bed.is_reserved = False
        return [BedMessage("A26", {bed.name: "unreserved"}, now, now, {42: bed.name})]

    def census(self, bed, now):
        """The messages that tell the whole truth about a bed, once it is cleaned if it is empty."""
        messages = self.cancel_reservation(bed, now)
        if bed.arrival:
            occupied = BedMessage("A20", {bed.name: "taken"}, now, now, {1: bed.name, 2: "O"})
            return [*messages, occupied]
        return messages + self.clean(bed, now)

    def _move(self, event, now, occurred, into=None, out_of=None):
        message = BedMessage(event, {}, now, occurred)
        if out_of:
            message.facts[out_of.name], message.fields[6 if into else 3] = "left", out_of.name
            out_of.arrival, out_of.departure, out_of.is_clean = None, message, False
        if into:
            message.facts[into.name], message.fields[3] = "taken", into.name
            into.arrival, into.departure, into.is_reserved = message, None, False
        return message


def _can_cancel(message, event):
    return message is not None and message.event == event and message.recorded is not None
