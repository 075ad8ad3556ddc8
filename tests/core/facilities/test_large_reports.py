"""The limit on a broker's facilities, and reports that are committed a slice at a time."""

import pytest

from broker.core.facilities import intake
from broker.errors import Unavailable
from broker.store.report_rows import INPUT, input_of
from broker.store.session import Session
from tests.support.samples import ago, facility, oru, report

IDS = [f"F{number}" for number in range(7)]


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(intake, "LARGE", 3)
    monkeypatch.setattr(intake, "_SLICE", 2)


async def post(broker, *facilities):
    return await broker.http("POST", "/api/reports", content=report(*facilities))


def watch_commits(broker):
    commits = []

    def note(changes):
        if changes.facilities:
            commits.append(list(changes.facilities))

    broker.core.committer.listen(note)
    return commits


def fail_commits(broker, monkeypatch, failing):
    """Counts the commits that hold facilities, and fails those whose numbers are given."""
    commit, count = broker.core.store.commit, 0

    async def unreliable(since, decide):
        def decide_and_fail(missed):
            nonlocal count
            batch = decide(missed)
            count += bool(batch.facilities)
            if batch.facilities and count in failing:
                raise Unavailable("the disk is full")
            return batch

        await commit(since, decide_and_fail)

    monkeypatch.setattr(broker.core.store, "commit", unreliable)


async def test_a_full_broker_refuses_only_new_facilities(start):
    broker = await start(limits={"facilities": 5})
    receipt = (await post(broker, *map(facility, IDS))).json()
    assert receipt["accepted"] == IDS[:5]
    assert [finding["facility"] for finding in receipt["refused"]] == IDS[5:]
    assert "limits.facilities" in receipt["refused"][0]["message"]
    assert (await post(broker, facility("F0", 9))).json()["changed"] == ["F0"]


async def test_all_slices_are_stored_before_the_answer(start, db):
    broker = await start(db=db)
    commits = watch_commits(broker)
    assert (await post(broker, *map(facility, IDS))).json()["changed"] == IDS
    assert commits == [IDS[:2], IDS[2:4], IDS[4:6], IDS[6:]]
    await broker.restart()
    held = broker.core.facilities.by_id
    assert list(held) == IDS
    assert len({status.source.id for status in held.values()}) == 1


async def test_a_facilitys_older_status_is_never_current_between_slices(broker):
    commits = watch_commits(broker)
    old, new = facility("A", 9, updated=ago(minutes=9)), facility("A", 0, updated=ago(minutes=1))
    await post(broker, old, facility("B"), facility("C"), new, facility("D"))
    assert commits == [["B", "C"], ["A"], ["D"]]
    assert broker.core.facilities.by_id["A"].facility.services[0].beds.available == 0


@pytest.mark.parametrize("failing", [None, 1, 2])
async def test_a_long_batch_goes_in_slices_and_is_stored_once(start, db, monkeypatch, failing):
    broker = await start(db=db)
    commits = watch_commits(broker)
    fail_commits(broker, monkeypatch, {failing})
    batch = b"".join(oru(report(facility(id))) for id in IDS)
    assert (await broker.http("POST", "/api/reports", content=batch)).json()["changed"] == IDS
    assert len(commits) == (failing or 4)
    sql = f"SELECT id, body_in, {INPUT} FROM reports ORDER BY id"
    (first, _, *stored), *others = await broker.core.store.reader.run(Session.execute, sql)
    assert input_of(*stored) == batch
    assert [(body_in, body) for _, body_in, body, *_ in others] == [(first, b"")] * 6


@pytest.mark.parametrize("failing", [1, 2])
async def test_after_a_failed_slice_the_rest_is_tried_at_once(start, db, monkeypatch, failing):
    broker = await start(db=db)
    commits = watch_commits(broker)
    fail_commits(broker, monkeypatch, {failing})
    receipt = (await post(broker, *map(facility, IDS))).json()
    assert receipt["accepted"] == receipt["changed"] == IDS
    assert commits[-1] == IDS[2 * (failing - 1) :]
    await broker.restart()
    assert list(broker.core.facilities.by_id) == IDS


async def test_a_report_that_is_stored_in_part_is_not_acknowledged(broker, monkeypatch):
    fail_commits(broker, monkeypatch, {2, 3})
    assert (await post(broker, *map(facility, IDS))).status_code == 503
    assert list(broker.core.facilities.by_id) == IDS[:2]
    assert (await post(broker, *map(facility, IDS))).json()["accepted"] == IDS
