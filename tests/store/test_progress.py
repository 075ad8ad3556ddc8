"""Long work shows progress at a terminal, and nowhere else."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import pytest

from tests.support.samples import DATA

pty = pytest.importorskip("pty")


def at_a_terminal(*arguments):
    """What the command shows on a terminal that is its standard error."""
    ours, theirs = pty.openpty()
    command, shown = [sys.executable, "-m", "broker", *map(str, arguments)], b""
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(
        command, stderr=theirs, stdout=subprocess.DEVNULL, env=environment
    ) as run:
        os.close(theirs)
        with suppress(OSError):  # Linux ends a terminal with an error.
            while data := os.read(ours, 65536):
                shown += data
    os.close(ours)
    assert run.returncode == 0, shown
    return shown.decode()


def test_each_long_command_says_what_it_is_doing(tmp_path, postgres):
    db, copy = tmp_path / "old.db", tmp_path / "copy.db"
    with closing(sqlite3.connect(db)) as connection:
        connection.executescript((DATA / "stores" / "0001-sqlite.sql").read_text("utf-8"))
    assert "copying the database" in at_a_terminal("backup", copy, "--db", db)
    shown = at_a_terminal("scrub", "--db", db)
    assert all(words in shown for words in ("upgrading the database", "scrubbing reports", "100%"))
    assert "checking the copy" in at_a_terminal("restore", copy, "--db", db)
    assert "copying and checking history" in at_a_terminal("copy", db, postgres.new_database())
