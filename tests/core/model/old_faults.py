"""Faults that the broker once had. Each can be put back, to show that the machine finds it.

Each takes pytest's `monkeypatch`. `FAULTS` says how the complaint about it must begin.
"""

from msgspec.structs import replace

from broker.core.coordination.holds import Holds
from broker.core.facilities import bed_counts, current, decision
from broker.core.facilities.beds import SingleBeds
from broker.core.facilities.missed import MissedStatements
from broker.rules import ages, bed_rules, doubt, parts
from broker.rules.status import CurrentStatus


def _wrap(patch, holder, name, wrapper):
    """The wrapper gets the real function before its own arguments."""
    real = getattr(holder, name)
    patch.setattr(holder, name, lambda *arguments: wrapper(real, *arguments))


def an_arrival_dated_before_the_cleaning_is_dropped(patch):
    def after(real, bed, event):
        is_late = bed and event.earlier < bed.time and event.earlier < event.later
        return None if is_late and event.effect in ("admitted", "returned") else real(bed, event)

    _wrap(patch, bed_rules, "after", after)


def a_departure_vacates_the_next_patients_bed(patch):
    def departed(real, held, event):
        return replace(real(held, event), arrivals=())

    _wrap(patch, bed_rules, "_departed", departed)


def a_discharge_lifts_a_hold(patch):
    def departed(real, held, event):
        return real(replace(held, if_empty="unknown"), event)

    _wrap(patch, bed_rules, "_departed", departed)


def a_reservation_is_ignored(patch):
    def after(real, bed, event):
        return None if event.effect == "reserved" else real(bed, event)

    _wrap(patch, bed_rules, "after", after)


def an_admission_that_was_not_stored_leaves_the_bed_free(patch):
    patch.setattr(SingleBeds, "_doubts_if_lost", lambda *_: {})


def a_recount_overwrites_the_form(patch):
    def must_be_stated(real, tally, before, held):
        return real(tally, before, held) or not held.is_ours

    def service_beds(real, *arguments):
        return real(*arguments)._replace(time=arguments[1].now)

    _wrap(patch, bed_counts, "_must_be_stated", must_be_stated)
    _wrap(patch, bed_counts, "_service_beds", service_beds)


def a_confirmation_beats_a_newer_closure(patch):
    def confirmed(real, known, names, time, by):
        known = real(known, names, time, by)
        restated = {part: replace(known.stamp_of(part), as_of=time) for part in names if by}
        return replace(known, stamps=(known.stamps or {}) | restated)

    _wrap(patch, current, "confirmed", confirmed)


def any_report_ends_every_doubt(patch):
    patch.setattr(doubt, "after", lambda *_: ())


def a_closure_that_was_not_stored_leaves_no_mark(patch):
    patch.setattr(MissedStatements, "doubts_if_lost", lambda *_: {})


def a_new_name_ends_overdue(patch):
    def merge(real, held, statement, now):
        merged = real(held, statement, now)
        time = max(merged.known.last_update, statement.stamp.as_of)
        return merged._replace(known=replace(merged.known, last_update=time))

    _wrap(patch, decision, "merge", merge)


def a_retired_facilitys_free_beds_come_back(patch):
    patch.setattr(SingleBeds, "forget_retired", lambda *_: None)


def a_regions_hold_overrides_a_reported_closure(patch):
    """The broker never had this one. It is the way in which a hold would do most harm."""

    def begin(real, holds, batch, request):
        return real(holds, batch, request._replace(region=""))

    _wrap(patch, Holds, "begin", begin)


def all_good_news_is_unknown(patch):
    """The broker never had this one. It is the cheap way never to look too open."""

    def with_ages(real, status):
        values = parts.split(real(status))
        for part in filter(parts.can_age, values):
            values[part] = ages.with_time(values[part], status.as_of, is_stale=True)
        return parts.assemble(status.id, values)

    _wrap(patch, CurrentStatus, "with_ages", with_ages)


FAULTS = {
    an_arrival_dated_before_the_cleaning_is_dropped: "more open",
    a_departure_vacates_the_next_patients_bed: "more open",
    a_discharge_lifts_a_hold: "more open",
    a_reservation_is_ignored: "more open",
    an_admission_that_was_not_stored_leaves_the_bed_free: "more open",
    a_recount_overwrites_the_form: "more open",
    a_confirmation_beats_a_newer_closure: "more open|good news is missing",
    any_report_ends_every_doubt: "more open",
    a_closure_that_was_not_stored_leaves_no_mark: "more open",
    a_new_name_ends_overdue: "more open",
    a_retired_facilitys_free_beds_come_back: "more open|good news is missing",
    a_regions_hold_overrides_a_reported_closure: "more open",
    all_good_news_is_unknown: "good news is missing",
}
