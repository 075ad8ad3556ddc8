"""Whatever is compressed or stored as changes comes back exactly, whatever happened since."""

import asyncio
import base64
import random
import re
from datetime import UTC, datetime, timedelta

from hypothesis import example, given
from hypothesis import strategies as st

from broker.core.commit.changes import PackedInput
from broker.core.commit.store import MessageFilter
from broker.formats import inputs
from broker.rules.messages import RecordedMessage
from broker.store import history_rows, is_postgres, open_store, packing, report_rows, scrubbing
from tests.support.samples import FULL_REPORT, ago, oru

PIECES = st.one_of(
    st.binary(max_size=20),
    st.binary(min_size=40, max_size=200).map(base64.b64encode),
    st.sampled_from([b"^Base64^", b"\\X0D0A\\", b"=", b"A" * 70_001]),
)
MESSAGES = st.lists(PIECES, max_size=8).map(b"".join)
DOCUMENTS = st.lists(st.sampled_from(["", "a", "b", "c", '"é\\']), max_size=12).map(",".join)


@given(MESSAGES, MESSAGES)
def test_any_bytes_come_back_from_any_base(message, base):
    message = b"^Base64^" + message
    assert packing.unpack(packing.pack(message)) == message
    changes = packing.compress(packing.decode_base64(message), packing.decode_base64(base))
    assert packing.unpack(changes, packing.pack(base)) == message


@given(DOCUMENTS, DOCUMENTS)
@example("a,b,", "c,c,c,b")
def test_any_document_comes_back_from_its_changes(base, document):
    assert history_rows.with_changes(base, history_rows.changes_between(base, document)) == document


def rows(store, sql, *values):
    return store.reader.run(lambda db: db.execute(sql, values))


def varied(id, beds, second, remark=""):
    text = FULL_REPORT.decode().replace("COMM-HOSP", id).replace("Command centre open", remark)
    text = re.sub("(?<=<lastUpdate>)[^<]*", ago(seconds=3000 - 5 * second), text)
    return text.replace("<availableCount>2<", f"<availableCount>{beds}<").encode()


async def test_a_later_report_is_stored_once_as_a_few_changes(start, db):
    broker = await start(db=db)
    peer = await broker.connect()
    for second, beds in enumerate((1, 100)):  # More digits shift all the Base64 that follows.
        await peer.ask(oru(varied("A", beds, second)))
    await broker.core.save()
    sizes = """SELECT length(body), length(document), length(head) FROM reports
               JOIN history ON history.report_id = reports.id
               JOIN messages ON messages.report_id = reports.id ORDER BY reports.id"""
    _, (body, document, head) = await rows(broker.core.store, sizes)
    assert (body < 150, document < 150, head) == (True, True, 0)


async def test_a_long_input_is_packed_before_its_commit_and_comes_back(start, db):
    broker = await start(db=db)
    packed_ahead = []
    broker.core.committer.listen(
        lambda changes: packed_ahead.extend(type(body) for _, body in changes.reports)
    )
    message = oru(varied("A", 1, 0, "x" * 2**20))
    assert (await (await broker.connect()).ask(message))["MSA-1"] == "AA"
    (stored,) = await rows(broker.core.store, f"SELECT {report_rows.INPUT} FROM reports")
    assert (packed_ahead, report_rows.input_of(*stored)) == ([PackedInput], message)


async def test_all_that_is_kept_reads_back_after_prunes_scrubs_and_restarts(start, db, request):
    chance = random.Random(request.config.getoption("--seed"))
    nodes = [await start(db=db) for _ in range(2 if is_postgres(db) else 1)]
    sent, statuses, times = {}, {}, [datetime.now(UTC)]
    kept_from = times[0]

    async def publish(step, id):
        node, remark = chance.choice(nodes), chance.randbytes(chance.choice([0, 0, 0, 3000])).hex()
        document = varied(id, step, step, remark or "none")
        if chance.random() < 0.3:
            document = re.sub(rb"(?s)<futureServices>.*</futureServices>", b"", document)
        data = chance.choice([document, *[oru(document, id=f"M{step}")] * 3])
        assert (await (await node.connect()).ask(data))["MSA-1"] == "AA"
        status = node.core.facilities.by_id[id]
        sent[status.source.id] = (status.source.received, data)
        statuses[id, status.as_of] = (status.source.received, status.with_ages())

    async def check():
        for node in nodes:
            await node.core.save()
        store = chance.choice(nodes).core.store
        stored = await rows(store, f"SELECT id, {report_rows.INPUT} FROM reports")
        found = {id: report_rows.input_of(*columns) for id, *columns in stored}
        assert found == {
            id: data for id, (at, data) in sent.items() if id in found or at > kept_from
        }
        history = {
            (id, entry.as_of): entry.facility
            for id in "ABC"
            for entry in await store.history(id, None, 999)
        }
        assert history == {
            key: facility
            for key, (at, facility) in statuses.items()
            if key in history or at > kept_from
        }
        messages = set()
        for id, _ in await store.records(MessageFilter(direction="in", limit=999)):
            ((_, message),) = await store.records(MessageFilter(id=id))
            messages.add(message.head)
        assert messages >= {data for at, data in sent.values() if at > kept_from}
        assert messages <= {data for _, data in sent.values()}

    for step in range(45):
        work = [publish(step, id) for id in chance.sample("ABC", chance.randint(1, 3))]
        if step % 4 == 3:
            kept_from = max(kept_from, chance.choice(times[-6:]))
            work.append(chance.choice(nodes).core.store.prune(kept_from, 9999, 2**30))
        await asyncio.gather(*work)
        times.append(datetime.now(UTC))
        if step % 15 == 9:
            await nodes[0].stop()
            assert await scrubbing.scrub(db, inputs.storable) == {"messages": 0, "reports": 0}
            await nodes[0].start()
        if step % 5 == 4:
            await check()
    store = nodes[0].core.store
    await store.prune(kept_from := datetime.now(UTC) + timedelta(days=1), 9999, 2**30)
    await check()
    replaced = "SELECT count(*), max(id) - count(*) FROM {} WHERE replaced IS NULL"
    for table in ("input_bases", "history_bases"):
        ((current, pruned),) = await rows(store, replaced.format(table))
        assert (await rows(store, f"SELECT count(*) FROM {table}"), pruned > 0) == ([(3,)], True)
        assert current == 3


async def test_a_base_does_not_keep_what_was_scrubbed(start, db):
    broker = await start(db=db)
    peer, clean = await broker.connect(), oru(varied("A", 1, 1))
    await peer.ask(clean)
    await broker.stop()
    # As if a report that named a patient had been the base, and had since been pruned.
    dirty = clean.replace(b"\r", b"\rPID|1||4711||ZYXWVU^JANE\r", 1)
    store = await open_store(db, "live")
    changes = packing.compress(packing.decode_base64(clean), packing.decode_base64(dirty))
    await rows(store, "UPDATE reports SET body = ?", changes)
    await rows(store, "UPDATE input_bases SET data = ?", packing.pack(dirty))
    await store.close()
    await scrubbing.scrub(db, inputs.storable)
    await broker.start()
    await (await broker.connect()).ask(later := oru(varied("A", 2, 2)))
    store = broker.core.store
    bases = [packing.unpack(data) for (data,) in await rows(store, "SELECT data FROM input_bases")]
    assert {b"ZYXWVU" in base for base in bases} == {False}
    stored = await rows(store, f"SELECT {report_rows.INPUT} FROM reports ORDER BY id")
    assert [report_rows.input_of(*columns) for columns in stored] == [clean, later]
    assert (await store.records(MessageFilter(id=1)))[0][1].head == clean


async def test_a_message_saved_after_its_report_was_pruned_keeps_its_own_bytes(start, db):
    broker = await start(db=db)
    peer, first, at = await broker.connect(), oru(varied("A", 1, 1)), broker.clock.time()
    for data in (first, oru(varied("A", 2, 2))):
        await peer.ask(data)
    await broker.core.save()
    store = broker.core.store
    await store.prune(datetime.now(UTC) + timedelta(days=1), 9999, 2**30)
    late = RecordedMessage(at + 2, "in", "", "", "", "", "accepted", "", "", len(first), first)
    await store.save_records([late])
    ((id, _),) = await store.records(MessageFilter())
    assert (await store.records(MessageFilter(id=id)))[0][1] == late
