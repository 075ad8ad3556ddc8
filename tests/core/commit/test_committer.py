"""What is committed stays committed, whatever those who are told of it do."""

from tests.support.samples import facility, qsb


async def test_a_listener_that_raises_neither_undoes_nor_repeats_a_commit(start, db, caplog):
    broker = await start(db=db)
    committer, told_broken, told_sound = broker.core.committer, [], []
    hospital, ems = await broker.connect(), await broker.connect()
    await ems.ask(qsb())

    def broken(changes):
        told_broken.append(changes.revision)
        raise RuntimeError("a bug")

    committer.listen(broken)
    committer.listen(lambda changes: told_sound.append(changes.revision))
    revisions = []
    for beds in (1, 2):
        await hospital.publish(facility("A", beds))
        assert (await ems.receive()).beds == {"A": beds}
        await committer.refresh()
        revisions.append((await broker.core.store.changes(0)).revision)
        assert (committer.revision, committer.failure) == (revisions[-1], "")
    assert told_broken == told_sound == revisions
    assert len(await broker.core.store.history("A", None, 9)) == 2
    assert [record.msg for record in caplog.records].count("listener.bug") == 2
    caplog.clear()
