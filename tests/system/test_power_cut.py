"""The file system under a busy broker stops without flushing, as it does when the power fails.

The database is on an ext4 image of the test's own. `scripts/faults 60 1 power_cut` runs for longer.
"""

import asyncio
import fcntl
import os
import shutil
import signal
import sqlite3
import struct
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from broker.errors import Unavailable
from broker.store import open_store
from broker.store.sqlite.files import FileWatch
from tests.support.peers import PATIENCE, until
from tests.system.test_faults import IDS, Load

EXT4_IOC_SHUTDOWN, NO_LOG_FLUSH = 0x8004587D, 2
# The broker has no setting for this, so that nobody can choose it.
WITHOUT_SYNCING = """
from broker.cli import main
from broker.store.sqlite.store import SqliteSession

def connect(session, synced=SqliteSession.connect):
    connection = synced(session)
    connection.execute("PRAGMA synchronous = OFF")
    return connection

SqliteSession.connect = connect
main()
"""


class Disk:
    def __init__(self, folder):
        self.image, self.folder = folder / "disk.img", folder / "disk"
        self.folder.mkdir()
        with self.image.open("wb") as image:
            image.truncate(512 * 2**20)
        subprocess.run(["mkfs.ext4", "-q", self.image], check=True, capture_output=True)

    def mount(self):
        command = ["mount", "-o", "loop", self.image, self.folder]
        subprocess.run(command, check=True, capture_output=True)

    def unmount(self):
        subprocess.run(["umount", self.folder], check=True)

    def cut_power(self):
        descriptor = os.open(self.folder, os.O_RDONLY)
        try:
            # On a folder that is not mounted, this would stop the machine's own file system.
            assert os.fstat(descriptor).st_dev != self.image.stat().st_dev
            fcntl.ioctl(descriptor, EXT4_IOC_SHUTDOWN, struct.pack("I", NO_LOG_FLUSH))
        finally:
            os.close(descriptor)


def freeze(process):
    """A power cut stops the program too. It must not see how a sync in progress ends, because
    ext4 may report success for one that its shutdown has cut short.
    """
    process.send_signal(signal.SIGSTOP)
    # Only the event loop's thread has to have stopped, as no other sends an ACK.
    deadline = time.monotonic() + PATIENCE
    while Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[0] != "T":
        assert time.monotonic() < deadline, "the broker did not stop"
        os.sched_yield()


@pytest.fixture
def disk(tmp_path):
    if sys.platform != "linux" or os.geteuid() != 0 or not shutil.which("mkfs.ext4"):
        pytest.skip("mounting an ext4 image needs Linux, root and mkfs.ext4")
    disk = Disk(tmp_path)
    try:
        disk.mount()
    except subprocess.CalledProcessError as error:
        pytest.skip(f"cannot mount an ext4 image here: {error.stderr.decode().strip()}")
    yield disk
    if disk.folder.is_mount():
        disk.unmount()
    disk.image.unlink()


@pytest.fixture
def lost_in_cuts(request, disk, spawn):
    async def lost_in_cuts(cuts, **options):
        """How many acknowledged reports are missing afterwards."""
        db = str(disk.folder / "have.db")
        broker = await spawn("serve", "--db", db, **options)
        load = Load([broker], None, request.config.option.seed)
        for cut in range(cuts):
            if cut:
                await broker.start()
            async with asyncio.timeout(2 * PATIENCE), asyncio.TaskGroup() as group:
                publishing = (load.again_and_again(load.publish, IDS[n::4]) for n in range(4))
                publishers = [group.create_task(each) for each in publishing]
                target = load.tally["reports"] + load.chance.randint(20, 200)
                await until(lambda target=target: load.tally["reports"] >= target)
                await asyncio.sleep(load.chance.random() / 50)  # Anywhere within a commit.
                freeze(broker.process)
                disk.cut_power()
                await broker.stop()
                for publisher in publishers:
                    publisher.cancel()
            disk.unmount()
            disk.mount()
        store, lost = await open_store(db, "live"), 0
        try:
            for id, counts in load.acknowledged.items():
                history = await store.history(id, None, 10**9)
                lost += len(set(counts) - {p.facility.services[0].beds.available for p in history})
        finally:
            await store.close()
        print(f"\n{cuts} cuts: {load.tally['reports']} reports acknowledged, {lost} lost")
        return lost

    return lost_in_cuts


async def test_no_acknowledged_report_is_lost(request, lost_in_cuts):
    assert await lost_in_cuts(request.config.option.kills) == 0


async def test_without_syncing_reports_are_lost(lost_in_cuts):
    assert await lost_in_cuts(1, program=(sys.executable, "-c", WITHOUT_SYNCING)) > 0


def test_a_file_that_cannot_be_read_is_a_failing_store(disk):
    path = disk.folder / "have.db"
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE broker (revision)")
    with closing(FileWatch(path)) as files:
        disk.cut_power()
        with pytest.raises(Unavailable, match=r"have\.db cannot be read: Input/output error"):
            files.check()
