"""DeliveryState by itself: no broker, no I/O and no clock."""

import pytest

from broker.core.delivery.state import DeliveryState
from broker.rules.messages import PushMessage

EVENTS = {
    "reinstate": lambda state: state.configured(is_served=True),
    "suspend": lambda state: state.configured(is_served=False),
    "attach": lambda state: state.attached(),
    "detach": lambda state: state.detached(1),
    "peer_down": lambda state: state.peer_down("no route", 1),
    "peer_up": lambda state: state.peer_up(),
}
WAYS_TO = {
    "suspended": [],
    "detached": ["reinstate"],
    "attached": ["reinstate", "attach"],
    "unreachable": ["reinstate", "attach", "peer_down"],
}
# Where each event leads, in the order of EVENTS. A dash is an event that must not happen there.
OUTCOMES = {
    "suspended": "detached suspended - - - -",
    "detached": "detached suspended attached - - -",
    "attached": "- - - detached unreachable attached",
    "unreachable": "- - - detached unreachable attached",
}


def state_that_is(connection, is_deferred=False):
    state = DeliveryState(10, 0, is_deferred=is_deferred)
    for event in WAYS_TO[connection]:
        EVENTS[event](state)
    return state


def send(state, ids, answer=None, count=None, retries=None):
    """Sends one part. Returns its ids, and the cursor and `full` if a new push was planned."""
    asked, retries = [], [] if retries is None else retries
    push = state.next_push(lambda *owed: asked.extend(owed) or tuple(ids))
    part = push.ids[push.position :][:count]
    message = PushMessage("M", b"", b"", len(part))
    state.sent(push, message, 2, awaits_answer=True)
    if answer:
        retries.extend(state.answered(push, message, answer, 3))
    return "".join(part), *asked


@pytest.fixture
def state():
    """Attached, and up to date."""
    state = state_that_is("attached")
    assert send(state, "ABC", "accepted") == ("ABC", 10, True)
    assert not state.has_something_to_send
    return state


@pytest.mark.parametrize("connection", OUTCOMES)
def test_each_event_leads_where_it_should_or_raises(connection):
    for event, outcome in zip(EVENTS.values(), OUTCOMES[connection].split(), strict=True):
        state = state_that_is(connection)
        if outcome == "-":
            with pytest.raises(KeyError):
                event(state)
            outcome = connection
        else:
            event(state)
        assert state.reported_state == outcome


def test_a_deferred_subscription_is_sent_nothing_until_its_start():
    state = state_that_is("attached", is_deferred=True)
    assert (state.reported_state, state.has_something_to_send) == ("deferred", False)
    state.start_time_reached()
    assert (state.reported_state, state.has_something_to_send) == ("attached", True)


def test_an_unanswered_push_gives_way_to_a_newer_one_that_covers_it(state):
    state.facility_changed(11, "changed", 5)
    assert send(state, "A") == ("A", 11, False)
    state.facility_changed(12, "changed", 6)
    assert state.outstanding().since == 5
    assert send(state, "AB", "accepted") == ("AB", 11, False)
    assert state.outstanding().cursor is None


def test_a_push_that_is_partly_confirmed_is_finished_first(state):
    state.whole_scope_due()
    assert send(state, "ABC", "accepted", count=1) == ("A", None, True)
    state.facility_changed(11, "changed", 5)
    assert send(state, "unused", "accepted") == ("BC",)
    assert send(state, "A", "accepted") == ("A", 11, False)


def test_a_refusal_is_final(state):
    state.facility_changed(11, "changed", 5)
    send(state, "A", "refused", retries=(retries := []))
    assert (retries, state.has_something_to_send, state.unconfirmed) == ([], False, None)


@pytest.mark.parametrize("answer", ["refused", "retry"])
def test_one_bad_facility_keeps_no_other_from_the_peer(state, answer):
    state.whole_scope_due()
    send(state, "ABCDEFGH", answer, retries=(retries := []))
    taken = ""
    for _ in range(10):
        if retries:
            state.retry_time_reached(retries.pop(0))
            is_bad = "C" in state.next_push(None).ids
            (part,) = send(state, "unused", answer if is_bad else "accepted", retries=retries)
            taken += "" if is_bad else part
    assert sorted(taken) == list("ABDEFGH")
    assert [retry.ids for retry in retries] == ([("C",)] if answer == "retry" else [])


def test_a_stream_of_changes_keeps_no_retry_back(state):
    state.facility_changed(11, "changed", 5)
    send(state, "A", "retry", retries=(retries := []))
    state.retry_time_reached(*retries)
    state.facility_changed(12, "changed", 6)
    assert send(state, "B", "accepted") == ("A",)
    assert send(state, "B", "accepted") == ("B", 12, False)


def test_a_rejected_part_holds_up_no_change_and_only_what_is_left_of_it_is_retried(state):
    state.facility_changed(11, "changed", 5)
    send(state, "AB", "retry", retries=(retries := []))
    state.facility_changed(12, "changed", 7)
    assert send(state, "B", "accepted") == ("B", 12, False)
    assert (state.has_something_to_send, state.outstanding().cursor) == (False, 11)
    state.retry_time_reached(*retries)
    assert send(state, "unused", "accepted") == ("A",)


def test_with_on_change_off_a_change_waits_for_the_schedule(state):
    state.facility_changed(11, "off", 5)
    assert not state.has_something_to_send
    state.whole_scope_due()
    assert send(state, "A") == ("A", 11, True)


@pytest.mark.parametrize("has_new_bounds", [False, True])
def test_what_was_in_flight_is_owed_after_a_restart(state, has_new_bounds):
    state.facility_changed(11, "changed", 5)
    send(state, "A")
    again = state_that_is("detached")
    again.resumed(state.snapshot("id", 10, None, 12, 6), "changed", has_new_bounds=has_new_bounds)
    assert send(again, "A") == ("A", 11, has_new_bounds)


def test_a_reload_alone_overwrites_nothing_that_another_node_has_saved():
    state = state_that_is("detached")
    state.configured(is_served=True)
    assert not state.is_unsaved
