"""The limit on a broker's facilities, and reports that are committed a slice at a time."""

import pytest

from broker.core.commit import committer
from broker.core.facilities import beds as single_beds
from broker.core.facilities import intake
from broker.errors import Unavailable
from broker.store.report_rows import INPUT, input_of
from broker.store.session import Session
from tests.support import beds
from tests.support.peers import until
from tests.support.samples import ago, facility, oru, report

IDS = [f"F{number}" for number in range(7)]


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    """Two facilities of one service to a slice."""
    monkeypatch.setattr(intake, "LARGE", 3 * (intake._FACILITY + 1))
    monkeypatch.setattr(intake, "_SLICE", 2 * (intake._FACILITY + 1))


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


async def test_a_long_batch_goes_in_slices_and_is_stored_once(start, db):
    broker = await start(db=db)
    commits = watch_commits(broker)
    batch = b"".join(oru(report(facility(id))) for id in IDS)
    assert (await broker.http("POST", "/api/reports", content=batch)).json()["changed"] == IDS
    assert len(commits) == 4
    sql = f"SELECT id, body_in, {INPUT} FROM reports ORDER BY id"
    (first, _, *stored), *others = await broker.core.store.reader.run(Session.execute, sql)
    assert input_of(*stored) == batch
    assert [(body_in, body) for _, body_in, body, *_ in others] == [(first, b"")] * 6


@pytest.mark.parametrize("failing", [1, 2])
async def test_a_failed_slice_puts_all_the_rest_in_doubt(start, db, monkeypatch, failing):
    broker = await start(db=db)
    await post(broker, *map(facility, IDS))
    commits = watch_commits(broker)
    monkeypatch.setattr(committer, "_AFTER_LOST_AT_ONCE", 3)
    fail_commits(broker, monkeypatch, {failing})
    assert (await post(broker, *(facility(id, 0) for id in IDS))).status_code == 503
    await until(lambda: not broker.core.committer.failure)
    assert max(map(len, commits)) <= 3
    await broker.restart()
    in_doubt = [id for id in IDS if broker.core.facilities.by_id[id].marks.refused]
    assert in_doubt == IDS[2 * (failing - 1) :]


async def test_a_report_that_is_stored_in_part_is_not_acknowledged(broker, monkeypatch):
    fail_commits(broker, monkeypatch, {2})
    assert (await post(broker, *map(facility, IDS))).status_code == 503
    assert list(broker.core.facilities.by_id) == IDS[:2]
    assert (await post(broker, *map(facility, IDS))).json()["accepted"] == IDS


async def post_rows(broker, header, rows):
    table = "\n".join([f"id,updated,{header}", *(f"A,{ago(minutes=m)},{row}" for m, row in rows)])
    return (await broker.http("POST", "/api/reports", content=table)).json()


async def test_past_rows_become_history_and_are_never_current(start, db):
    broker = await start(db=db)
    seen = []
    broker.core.committer.listen(lambda changes: seen.extend(changes.facilities.values()))
    rows = [(minutes, "normal") for minutes in range(40, 1, -1)] + [(1, "closed")]
    receipt = await post_rows(broker, "ed_status", rows)
    assert (receipt["accepted"], receipt["warnings"]) == (["A"] * 40, [])
    assert [status.ambulances.state for status in seen] == ["closed"]
    await broker.restart()
    history = await broker.core.store.history("A", None, 100)
    states = [entry.facility.emergency_department.traffic.status for entry in history]
    assert states == ["closed"] + ["normal"] * 39
    assert not any(entry.partial for entry in history)


async def test_a_past_row_is_current_for_what_no_later_row_states(start, db):
    broker = await start(db=db)
    rows = [
        (31, "burnUnit,9"),
        (30, "burnUnit,0"),
        *((m, f"surgery,{m}") for m in range(20, 0, -1)),
    ]
    await post_rows(broker, "service,available", rows)
    assert beds.counts(broker, "A") == {"surgery": 1, "burnUnit": 0}
    history = await broker.core.store.history("A", None, 100)
    assert [ward.beds.available for ward in history[0].facility.services] == [1, 0]
    assert [entry.partial for entry in history] == [False] * 10 + [True] * 11


async def test_of_many_undated_reports_the_last_wins(broker):
    reports = [facility("A", 9, code="surgery"), *(facility("A", n) for n in range(30, -1, -1))]
    batch = b"".join(oru(report(each)) for each in reports)
    await broker.http("POST", "/api/reports", content=batch)
    assert beds.counts(broker, "A") == {"burnUnit": 0}
    (newest,) = await broker.core.store.history("A", None, 1)
    assert newest.facility.services[0].beds.available == 0


async def test_a_bed_that_changes_while_a_long_batch_is_applied_keeps_both(
    start, tmp_path, monkeypatch
):
    monkeypatch.setattr(single_beds, "_EVENTS_IN_A_COMMIT", 2)
    broker = await start(clients=beds.clients(tmp_path))
    batcher, live = await broker.connect(), await broker.connect()
    applied_ahead = broker.core.beds._applied_ahead

    async def with_an_admission_between(client, messages):
        ahead = await applied_ahead(client, messages)
        if ahead:
            await beds.send(live, beds.adt("A01", beds.A), beds.adt("A01", beds.BURN))
        return ahead

    monkeypatch.setattr(broker.core.beds, "_applied_ahead", with_an_admission_between)
    cleaned = (beds.adt("A20", bed, "U", at=beds.dtm(-60)) for bed in (beds.A, beds.B, beds.C))
    await beds.send(batcher, b"".join(cleaned))
    assert list((await beds.states(broker)).values()).count("occupied") == 2
    assert beds.counts(broker) == {"intensiveCare": 2, "burnUnit": 0}
