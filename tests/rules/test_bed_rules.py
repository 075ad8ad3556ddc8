"""Each rule for single beds, from the ADT that a hospital would send."""

import random
from datetime import UTC, datetime, timedelta

import pytest
from msgspec import json

from broker.formats import inputs
from broker.formats.common.context import Options
from broker.rules import beds
from broker.rules.beds import Bed, BedList
from tests.support.beds import A, B, adt

OPTIONS = Options(beds=BedList())
MIDNIGHT = datetime(2026, 3, 11, tzinfo=UTC)
TURNAROUND = 7200


def at(minutes):
    return (MIDNIGHT + timedelta(minutes=minutes)).strftime("%Y%m%d%H%M%S+0000")


def told(story):
    """Each step is like `A03 900/810`: the event in bed A, recorded at 9:00, occurred at 8:10.

    A letter is a reported status. `A02<` comes from bed B, and `A02>` goes to it.
    """
    for step in story.split(", "):
        event, times = step.split()
        recorded, _, occurred = (t and at(int(t[:-2]) * 60 + int(t[-2:])) if t != "/" else t
                                 for t in times.partition("/"))  # fmt: skip
        more = {"at": recorded, "occurred": occurred}
        if len(event) == 1:
            yield adt("A20", A, event, **more)
        elif event in ("A15", "A26"):
            yield adt(event, B, pending=A, **more)
        else:
            places = {"": (A, ""), "<": (A, B), ">": (B, A), "=": (A, A)}[event[3:]]
            yield adt(event[:3], *places, **more)


def take(states, data, now):
    for message in inputs.read(data, OPTIONS).bed_messages:
        for event in message.events:
            key, effect = beds.key_of(event.location), beds.effect_of(event, {}) or "unknown"
            if bed := beds.after(states.get(key), effect, message, now):
                states[key] = json.decode(json.encode(bed), type=Bed)


def end_of(messages, bed=None, hour=48):
    states, now = {beds.key_of(A): bed}, MIDNIGHT + timedelta(hours=hour)
    for message in messages:
        take(states, message, MIDNIGHT + timedelta(hours=12))
    return beds.status_of(states[beds.key_of(A)], TURNAROUND, now)


STORIES = {
    # One that takes a bed counts by its later time, and one that frees it by its earlier.
    "A01 700, A03 900, U 930, A13 950/900": "occupied",
    "U 930, A01 950/915": "occupied",
    "A01 900, U 950/830": "occupied",
    "U 930, O 950/900": "occupied",
    "O 920, A03 950/900": "occupied",
    "A01 700, U 930, A03 950/900": "free",
    # Arrivals and departures are matched.
    "A01 700, A01 900, A03 950": "occupied",
    "A01 700, A01 900, A03 950, A03 1100": "free",
    "A01 900, A03 950/810": "occupied",
    "A03 900, A01 950/850": "occupied",
    "A01 1000/700, A03 1005/900": "free",
    "A01 700, A01 900, A03 950/940, A03 955/940": "occupied",
    "A01 700/650, A01 705/650, A03 900": "free",
    "A01 700, A01 800, O 830, A03 900": "free",
    "O 700, A01 710/655, A03 900": "free",
    "O 600, A02< 900, A02> 901": "occupied",
    "A02< 900, A02> 901": "occupied",
    "A02< 900, A02> 1000": "free",
    "U 800, A02< 900, A02> 901": "free",
    "A01 700, A17< 800, A03 900": "free",
    "A01 700, A02= 800, A03 900": "free",
    # One patient, under several events.
    "A04 700, A01 800, A03 900": "free",
    "A04 700, A06 800, A03 900": "free",
    "A04 700, A07 800, A03 900": "free",
    "A01 700, A07 730, A06 800, A03 900": "free",
    "A04 700, A01 730, A01 800, A03 900": "occupied",
    "A04 700, A06< 800, A03 900": "occupied",
    "A04 700, A01> 800": "unknown",
    "A04 700, A01> 800, A04 830, A03 900": "free",
    "A01 700, A01> 800": "occupied",
    # Cancellations.
    "A01 700, A11 710/700": "free",
    "A01 700, A11 710/700, A01 720/700": "occupied",
    "A01 700, A11 710, A01 720/700": "occupied",
    "A01 700, A03 900, A13 910/900, A03 920/900": "free",
    "A01 700, A03 900, A13 910, A03 920/845": "free",
    "U 600, A02< 700, A12> 710/700": "unknown",
    "U 600, A02< 700, A12> 710/700, A01 800, A03 900": "free",
    # A departure lifts no hold.
    "A01 700, H 900, A03 901": "housekeeping",
    "K 600, A01 700, A03 900": "contaminated",
    "A01 700, I 800, A03 900": "isolated",
    "C 600, X 700, A03 900": "closed",
    "H 600, A01 700, A03 900, U 930": "free",
    # A patient who is seen in a free bed.
    "U 600, A08 900": "unknown",
    "U 600, A10 900": "unknown",
    "A03 830, A22 900": "unknown",
    "U 600, A08 900, A03 1000": "free",
    "U 600, A08 900, A03 1000/800": "unknown",
    "A01 700, A08 910, A03 920/900": "free",
    "U 600, A02< 900, A02> 900": "occupied",  # A swap, whose first admission was lost.
    # Reservations.
    "U 600, A15 900": "reserved",
    "A01 700, A15 800, A03 900, U 930": "reserved",
    "U 600, A15 900, A26 930/900": "free",
    "U 600, A15 700, A15 900, U 910, A26 930/800": "reserved",
    "U 600, A15 900, A02< 930, A03 1100": "free",
}


@pytest.mark.parametrize(("story", "state"), STORIES.items())
def test_a_story_ends_the_same_in_any_order_and_however_often_it_is_sent(story, state):
    messages, chance = list(told(story)), random.Random(1)
    assert end_of(messages) == state
    assert end_of([*messages, *told(story)]) == state  # With new control ids.
    for _ in range(4):
        assert end_of(chance.sample(messages * 2, 2 * len(messages))) == state


def test_turnaround_runs_from_the_later_time():
    messages = list(told("A01 700, A03 950/810"))
    assert [end_of(messages, hour=hour) for hour in (11.8, 11.9)] == ["housekeeping", "free"]


@pytest.mark.parametrize(
    ("effect", "story", "state"),
    [
        ("free", "A01 830", "free"),
        ("free", "A01 950/830", "occupied"),
        ("occupied", "U 830", "occupied"),
        ("occupied", "A03 950", "free"),
        ("occupied", "A01 900, A03 950", "free"),
        ("occupied", "A01 930, A03 950", "occupied"),
        ("vacated", "A01 830", "free"),
        ("vacated", "A08 930", "unknown"),
        ("housekeeping", "A03 950", "housekeeping"),
    ],
)
def test_a_bed_that_release_0_2_stored_keeps_its_meaning(effect, story, state):
    nine = "2026-03-11T09:00:00Z"
    stored = {"effect": effect, "time": nine, "since": nine, "ties": [f"{effect} M0"]}
    assert end_of(told(story), json.decode(json.encode(stored), type=Bed)) == state


def ordinary_month(chance, ward, *, reports_cleaning):
    """Gives the messages, as (minute sent, bytes), and each bed's stays, as (from, to)."""
    messages, stays = [], {bed: [] for bed in ward}

    def send(minute, event, bed, other="", late=0, **more):
        occurred = at(minute) if late else ""
        data = adt(event, bed, other, at=at(minute + late), occurred=occurred, **more)
        for _ in range(2 if chance.random() < 0.03 else 1):
            messages.append((minute + late, data))

    for bed in ward:
        send(0, "A20", bed, "U")
        minute = chance.randrange(60, 600)
        while minute < 30 * 1440:
            end, way_in = minute + chance.randrange(600, 4000), chance.random()
            if way_in < 0.3:
                send(minute, "A04", bed)
                send(minute + 90, chance.choice(["A01", "A06"]), bed)
            elif way_in < 0.5:
                send(minute - 20, "A15", "ED^1", pending=bed)
                send(minute, "A02", bed, "ED^1")
            else:
                send(minute, "A01", bed, late=chance.choice([0, 0, 15]))
            send(chance.randrange(minute + 100, end - 200), "A08", bed)
            if chance.random() < 0.05:
                send(end - 150, "A03", bed)
                send(end - 150, "A13", bed, late=20)
            if chance.random() < 0.2:
                send(end, "A02", "OTHER^1", bed)
            else:
                send(end, "A03", bed, late=chance.choice([0, 0, 0, 30, 30, 400]))
                send(end + 500, "A08", bed, discharged=at(end))
            if reports_cleaning:
                send(end + 5, "A20", bed, "H")
                send(end + 120, "A20", bed, "U")
            stays[bed].append((minute, end))
            minute = end + chance.randrange(150, 1500)
    return sorted(messages, key=lambda each: each[0]), stays


@pytest.mark.parametrize("reports_cleaning", [True, False])
def test_over_an_ordinary_month_the_count_stays_close_to_the_truth(request, reports_cleaning):
    chance = random.Random(request.config.getoption("--seed"))
    ward = [f"w^{number}" for number in range(20)]
    messages, stays = ordinary_month(chance, ward, reports_cleaning=reports_cleaning)
    states, waiting, shortfalls = {}, messages[::-1], []

    def free_beds(minute):
        now = MIDNIGHT + timedelta(minutes=minute)
        return {bed for bed in ward if beds.status_of(states.get(bed), TURNAROUND, now) == "free"}

    for minute in range(0, 30 * 1440 + 1, 60):
        while waiting and waiting[-1][0] <= minute:
            sent, data = waiting.pop()
            take(states, data, MIDNIGHT + timedelta(minutes=sent))
        shown = free_beds(minute)
        # An admission may take 15 minutes to be keyed.
        assert not [bed for bed in shown if any(a + 15 <= minute < z for a, z in stays[bed])]
        ready = {bed for bed in ward if not any(a <= minute < z + 120 for a, z in stays[bed])}
        shortfalls.append(len(ready - shown))
    last_week = shortfalls[-7 * 24 :]
    assert sum(last_week) / len(last_week) < 1
    # The engine sends the last day again, and then the whole month.
    before = {bed: (states[bed].effect, states[bed].since) for bed in ward}
    for days in (1, 30):
        for sent, data in messages:
            if minute - days * 1440 <= sent <= minute:
                take(states, data, MIDNIGHT + timedelta(minutes=minute))
        assert {bed: (states[bed].effect, states[bed].since) for bed in ward} == before
