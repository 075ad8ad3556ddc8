"""Runs the tests of the board's logic, which are in unit/, with Node's own test runner."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

FILES = sorted(Path(__file__).with_name("unit").glob("*.test.js"))


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_the_logic_of_the_board(file):
    if not (node := shutil.which("node")):
        pytest.skip("no Node is on PATH")
    environment = os.environ | {"LC_ALL": "en_US.UTF-8"}  # Numbers are written as the locale says.
    result = subprocess.run([node, file], capture_output=True, text=True, env=environment)
    assert result.returncode == 0, result.stdout + result.stderr
