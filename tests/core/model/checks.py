"""What must hold after every step."""

from datetime import datetime
from itertools import pairwise
from math import inf

from tests.core.model import outputs
from tests.core.model.said import (
    BEDS,
    COLOURS,
    COUNTS,
    ID,
    OVERDUE_AFTER,
    PARTS,
    SERVICES,
    STATUS,
    TRAFFIC,
)


def check(found, model, now):
    """`found` is what `Driver.outputs` gives."""
    if found["json"] is None:
        is_absent(found, model, now)
        return
    assert found["ids"] == [ID], "a near miss has made a twin"
    assert not model.is_retired, "a retired facility is shown"
    facility = found["json"]
    shown = outputs.from_json(facility)
    assert shown.values.keys() <= set(PARTS), "a near miss has made a twin"
    is_no_more_open(shown, model, now)
    doubts_are_marked(facility, shown, model)
    good_news_gets_through(facility, shown, model, now)
    conclusions_follow(facility, shown)
    holds_are_narrow(facility, shown, model, now)
    episodes_follow(found)
    outputs_agree(found, shown)
    dispatch_view_agrees(found)


def is_absent(found, model, now):
    has_status = any(values for *_, values in model.statements) or model.restricted(now)
    assert not has_status, "good news is missing: the facility is in no list"
    assert found["totals"]["facilities"] == 0
    told = outputs.from_rtb(found["dispatch"]).values.values()
    assert set(told) <= {False, "closed"}, "more open: an absent facility, in the dispatch view"
    if found["rtb"]:
        last = outputs.from_rtb(found["rtb"])
        assert "retired" in last.marks, "outputs disagree: the subscriber was not told"
        assert set(last.values.values()) <= {False, "closed"}, "more open: a retired facility"


def openness(part, value):
    """Unknown is more open than a closure, but offers no more beds than 0 does."""
    if part in COUNTS or part in COLOURS:
        return value or 0
    return {False: 0, "closed": 0, "advisory": 1, None: 2, True: 3, "normal": 3}[value]


def is_no_more_open(shown, model, now):
    is_overdue, restricted = "overdue" in shown.marks, model.restricted(now)
    if now - model.last_sign_of_life > OVERDUE_AFTER and model.last_sign_of_life > -inf:
        assert is_overdue, "more open: a silent facility is not overdue"
    for part in PARTS:
        most = model.stated(part).value if model.has(part) else None
        if most is None and openness(part, model.past_blanks(part)) > openness(part, None):
            most = model.past_blanks(part)
        fresh_at = model.fresh_at_best(part)
        if _is_counted_by_adt(part, model):
            most = model.most_free(COUNTS[part], now)
            confirmed = (each.time for each in model.confirmations if each.part == part)
            fresh_at = max(fresh_at, model.feed_heard, *confirmed)
        is_stale = now - fresh_at > OVERDUE_AFTER and not is_overdue
        if is_stale and openness(part, most) > openness(part, None):
            most = None
        most, value = restricted.get(part, most), shown.values.get(part)
        if (part, most) == (TRAFFIC, "closed") and model.may_be_held_open(now):
            most = "advisory"
        assert openness(part, value) <= openness(part, most), f"more open: {part} is {value}"


def doubts_are_marked(facility, shown, model):
    has_mark = bool(shown.marks & {"refused", "restored"})
    for part in model.doubts:
        if openness(part, shown.values.get(part)) > openness(part, None):
            is_marked = has_mark and outputs.entry_of(facility, part).get("in_doubt")
            assert is_marked, f"more open: {part} is not in doubt"
    assert model.last_mishap > -inf or not has_mark, "good news is missing: a mark has no cause"


def good_news_gets_through(facility, shown, model, now):
    if now - model.last_update() < OVERDUE_AFTER:
        assert "overdue" not in shown.marks, "good news is missing: it is overdue"
    restricted = model.restricted(now)
    if facility["ambulances"]["cause"] == "held_open":
        restricted[TRAFFIC] = "advisory"
    for part in PARTS:
        value, stated = shown.values.get(part), model.stated(part)
        if _is_counted_by_adt(part, model):
            feed_heard = max(each.later for each in model.bed_facts) if model.bed_facts else -inf
            if now - feed_heard < OVERDUE_AFTER:
                least = model.least_free(COUNTS[part])
                assert (value or 0) >= least, f"good news is missing: {part} is {value}"
        # Which source's bad news a blank spares can depend on the order of arrival.
        elif model.has(part) and not model.was_ever_blank(part) and part not in restricted:
            entry = outputs.entry_of(facility, part)
            if now - model.fresh_at(part) < OVERDUE_AFTER:
                assert value == stated.value, f"good news is missing: {part} is {value}"
                assert not entry["stale"]
            assert entry["source"] == stated.sender
            as_of = outputs.minutes(entry["as_of"])
            assert model.fresh_at(part) <= as_of <= model.fresh_at_best(part)
            if stated.time > model.last_mishap:
                assert not entry.get("in_doubt"), f"good news is missing: {part} is in doubt"


def conclusions_follow(facility, shown):
    """`ed` and `availability` are what the board, searches and totals go by."""
    values, is_overdue = shown.values, "overdue" in shown.marks
    traffic = facility.get("emergency_department", {}).get("traffic", {})
    ed = values.get(TRAFFIC, "unknown")
    if ed != "closed" and values.get(STATUS) is False and "emergency_department" in facility:
        ed = "not_ok"
    if is_overdue and "restricted" not in traffic:
        ed = "overdue"
    assert facility["ed"] == ed, "outputs disagree: ed"
    states = {
        "closed": ["closed"],
        "advisory": ["advisory", "unknown"],
        "normal": ["open", "unknown"],
    }
    allowed = states.get(values.get(TRAFFIC), ["unknown"])
    if values.get(STATUS) is False:
        allowed = ["closed"]
    elif len(allowed) > 1 and (is_overdue or not shown.marks):
        allowed = ["unknown"] if is_overdue else allowed[: 1 + _is_stale(facility, TRAFFIC)]
    assert facility["ambulances"]["state"] in allowed, "outputs disagree: ambulances"
    free = {each["code"]: each["free"] for each in facility["availability"] if "free" in each}
    usable = {code: count for code, count in _offered(shown).items() if not _is_down(shown, code)}
    assert free == usable, "outputs disagree: availability"


def holds_are_narrow(facility, shown, model, now):
    answer, restricted = facility["ambulances"], model.restricted(now)
    if answer["cause"] == "held_open":
        assert model.may_be_held_open(now), "more open: a hold overrides too much"
        is_known = model.has(TRAFFIC) or model.past_blanks(TRAFFIC)
        is_fresh = is_known and now - model.fresh_at_best(TRAFFIC) < OVERDUE_AFTER
        has_advisory = any(r[1] == "advisory" and now < r[2] for r in model.restrictions)
        assert is_fresh or has_advisory, "more open: a hold has opened an ED that is unknown"
        assert "overdue" not in shown.marks, "more open: a hold has opened an overdue ED"
    elif restricted.get(TRAFFIC) == "closed" and model.may_be_held_open(now):
        stated = model.stated(TRAFFIC)
        is_sure = stated.value == "normal" and now - stated.time < OVERDUE_AFTER
        is_troubled = model.last_mishap > -inf or model.was_ever_blank(STATUS)
        assert is_troubled or not is_sure, "good news is missing: the hold lifts no diversion"


def episodes_follow(found):
    answer, episodes = found["json"]["ambulances"], found["episodes"]
    running = (episodes[0].state, episodes[0].since, episodes[0].until)
    since = datetime.fromisoformat(answer["since"])
    assert running == (answer["state"], since, None), "outputs disagree: the running episode"
    for later, earlier in pairwise(episodes):
        assert earlier.since <= earlier.until <= later.since, "outputs disagree: episodes overlap"


def outputs_agree(found, shown):
    assert outputs.from_rtb(found["rtb"]) == shown, "outputs disagree: the last push"
    have = outputs.from_have(found["have"])
    assert have == (shown.values, shown.marks - {"overdue"}), "outputs disagree: HAVE"
    offered = _offered(shown)
    assert outputs.free_in_groups(found["groups"]) == offered, "outputs disagree: Groups"
    measured = outputs.free_in_measure_reports(found["measure_reports"])
    assert measured == offered, "outputs disagree: the MeasureReport"
    for resource in found["groups"] + found["measure_reports"]:
        assert outputs.marks_of_resource(resource) == shown.marks, "outputs disagree: FHIR's tags"
    totals, facility = found["totals"], found["json"]
    assert totals["ed"] == {facility["ed"]: 1}, "outputs disagree: totals"
    assert totals["ambulances"] == {facility["ambulances"]["state"]: 1}, "outputs disagree: totals"
    free = {each["code"]: each.get("free") for each in facility["availability"]}
    added = {each["code"]: each.get("free") for each in totals["services"]}
    assert added == free, "outputs disagree: totals"


def dispatch_view_agrees(found):
    """For a reader that looks only at the traffic and the counts."""
    facility, told = found["json"], outputs.from_rtb(found["dispatch"]).values
    state = facility["ambulances"]["state"]
    traffic = {"open": "normal", "unknown": None}.get(state, state)
    assert told.get(TRAFFIC) == traffic, "outputs disagree: traffic in the dispatch view"
    counted = {each["code"]: each.get("free") for each in facility["availability"]}
    has_doubts = bool({"refused", "restored"}.intersection(facility.get("marks", ())))
    for part, code in COUNTS.items():
        count = told.get(part)
        if (outputs.entry_of(facility, part) or {}).get("in_doubt"):
            assert count is None, f"more open: {part} is in doubt, in the dispatch view"
        elif count is not None or not has_doubts:
            assert count == counted.get(code), f"outputs disagree: {part} in the dispatch view"


def _is_counted_by_adt(part, model):
    return COUNTS.get(part) in BEDS.values() and model.feed_heard > -inf


def _is_stale(facility, part):
    return bool((outputs.entry_of(facility, part) or {}).get("stale"))


def _is_down(shown, code):
    return False in (shown.values.get(STATUS), shown.values.get(f"services.{code}.status"))


def _offered(shown):
    """The counts that say something of now. A service that is down offers no bed."""
    if "overdue" in shown.marks:
        return {}
    counts = {code: shown.values.get(f"services.{code}.beds") for code in SERVICES}
    return {code: 0 if _is_down(shown, code) else n for code, n in counts.items() if n is not None}
