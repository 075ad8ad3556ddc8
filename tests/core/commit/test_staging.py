"""A decision is all or nothing, and a batch is its decisions one by one."""

import asyncio

import pytest

from broker.core.facilities.decision import Decision
from broker.rules.registry import Amendment
from tests.support import beds
from tests.support.harness import bearer
from tests.support.samples import facility, oru, report


async def events(broker):
    found = (await broker.get("/api/events?after=0"))["events"]
    return [(each["facility"], each["action"]) for each in found]


@pytest.mark.parametrize("place", ["second facility", "audit hook"])
async def test_a_bug_leaves_nothing_of_its_decision_behind(start, db, monkeypatch, caplog, place):
    broker = await start(db=db)
    core, anyone = broker.core, broker.core.access.by_token("")
    await (await broker.connect()).publish(facility("A", 1))
    owner, name = (Decision, "make") if place == "second facility" else (core.events, "add")
    sound = getattr(owner, name)

    def broken(first, *more, **options):
        if (more[0] if more else first._id) == "BAD":
            raise RuntimeError("a bug")
        sound(first, *more, **options)

    monkeypatch.setattr(owner, name, broken)
    documents = [report(facility("A", 2)), report(facility("A", 9), facility("BAD"))]
    documents.append(report(facility("B", 3)))
    outcomes = await asyncio.gather(
        *(core.inbox.receive(each, anyone) for each in documents), return_exceptions=True
    )
    assert [isinstance(each, RuntimeError) for each in outcomes] == [False, True, False]
    assert (await (await broker.connect()).ask(oru(documents[1])))["MSA-1"] == "AR"
    caplog.clear()
    await core.committer.refresh()
    await broker.restart()
    held = broker.core.facilities.by_id
    assert {id: each.facility.services[0].beds.available for id, each in held.items()} == {
        "A": 2,
        "B": 3,
    }
    assert held["A"].marks.refused, "its newer count was lost"
    assert len(await broker.core.store.history("A", None, 9)) == 2
    assert await events(broker) == [
        ("A", "first"),
        ("A", "changed"),
        ("B", "first"),
        ("A", "refused"),
    ]


async def test_mixed_inputs_that_share_a_commit_end_as_they_do_one_by_one(start, tmp_path):
    earlier, later = beds.dtm(-60), beds.dtm(-30)
    inputs = [
        *(beds.adt("A20", bed, "U", at=earlier) for bed in (beds.A, beds.B, beds.BURN)),
        b"id,ed_status\nH,closed\n",
        Amendment("H", {"aliases": ("OLD",)}, {}),
        b"id,ed_status\nOLD,normal\n",
        beds.adt("A01", beds.A, at=later),
        Amendment("H", {"retired": True}, {}),
        beds.adt("A20", beds.C, "U", at=later),
        Amendment("H", {"retired": False}, {}),
        beds.adt("A20", beds.B, "U", at=later),
    ]

    async def end(together):
        feed, ems = beds.clients(tmp_path)
        broker = await start(clients=[feed | {"roles": ["publish", "admin"]}, ems])
        core = broker.core
        sender = core.access.by_token(bearer("ADT")["Authorization"].split()[1])
        steps = [
            core.registry.amend([each], sender)
            if isinstance(each, Amendment)
            else core.inbox.receive(each, sender)
            for each in inputs
        ]
        sizes, serve = [], core.committer._serve
        core.committer._serve = lambda requests: sizes.append(len(requests)) or serve(requests)
        for batch in [steps] if together else [[step] for step in steps]:
            await asyncio.gather(*batch)
        assert (max(sizes) >= len(inputs)) == together
        found = (await broker.get("/api/events?after=0", "ADT"))["events"]
        trail = [(each["action"], each["who"], each["text"]) for each in found]
        return trail, await beds.states(broker), beds.counts(broker)

    one_by_one = await end(together=False)
    assert await end(together=True) == one_by_one
    trail, _, counts = one_by_one
    assert "retired" in [action for action, _, _ in trail]
    assert counts == {"intensiveCare": 1, "burnUnit": None}


async def test_puts_of_one_entry_that_share_a_commit_register_it_once(broker):
    registry, anyone = broker.core.registry, broker.core.access.by_token("")
    names = ["General"] * 7 + ["St Anne"]
    await asyncio.gather(
        *(registry.amend([Amendment("H", {"name": n}, {})], anyone) for n in names)
    )
    assert await events(broker) == [("H", "registered"), ("H", "changed")]
