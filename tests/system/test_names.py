"""A class name has one meaning, so that a reader need not ask which one is meant."""

import re
from collections import Counter

from tests.support.samples import ROOT


def test_no_class_name_is_used_twice():
    source = "\n".join(file.read_text("utf-8") for file in (ROOT / "broker").rglob("*.py"))
    names = Counter(re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
