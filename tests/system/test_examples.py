"""Every message and file in the manual is one that we would accept."""

import json
import re
from datetime import UTC

import pytest

from broker.config import units
from broker.config.settings import load_bed_list
from broker.formats.common.context import Context
from broker.formats.table.episodes import read_episodes
from broker.formats.table.registry import read_registry_table
from broker.formats.table.staff import read_staff
from broker.kit.validation import validate
from tests.support.examples import PAGES

BLOCK = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)


def blocks_in(*languages):
    """Each such block, with the TOML block straight before it, which is a table's mapping."""
    for page in PAGES:
        text, previous = page.read_text("utf-8"), None
        for block in BLOCK.finditer(text):
            mapping = ""
            if previous and previous[1] == "toml" and block.start() - previous.end() <= 2:
                mapping = previous[2]
            if block[1] in languages:
                line = text.count("\n", 0, block.start()) + 1
                yield pytest.param(block[2], mapping, id=f"{page.name}:{line}")
            previous = block


def assert_valid(text, mapping=""):
    verdict = validate(text.encode(), mapping.encode())
    assert verdict.errors == 0, "\n".join(verdict.lines("example"))


@pytest.mark.parametrize(("text", "mapping"), list(blocks_in("hl7", "xml")))
def test_hl7_and_xml(text, mapping):
    assert_valid(text)


@pytest.mark.parametrize(("text", "mapping"), list(blocks_in("json")))
def test_json(text, mapping):
    """FHIR is a report. Other JSON belongs to the HTTP API, which `validate` does not read."""
    if "resourceType" in json.loads(text):
        assert_valid(text)


@pytest.mark.parametrize(("text", "mapping"), list(blocks_in("csv")))
def test_csv(text, mapping, tmp_path):
    """Lists of beds, staff, episodes or facilities are no reports, so each has its own reader."""
    header, *rows = text.splitlines()
    if "location" in header.split(","):
        (tmp_path / "beds.csv").write_text(text)
        assert len(load_bed_list(tmp_path / "beds.csv").by_key) == len(rows)
    elif "email" in header.split(","):
        assert [row.fault for row in read_staff(text.encode())] == [""] * len(rows)
    elif "until" in header.split(","):
        episodes, warnings = read_episodes(text.encode(), UTC, is_drill=False)
        assert (len(episodes), warnings) == (len(rows), [])
    elif "regions" in header.split(","):
        context = Context()
        assert len(read_registry_table(text.encode(), None, context, units.seconds)) == len(rows)
        assert not context.reading.warnings
    else:
        assert_valid(text, mapping)


def test_no_example_escapes_by_lacking_a_language():
    assert [block.id for block in blocks_in("")] == []
