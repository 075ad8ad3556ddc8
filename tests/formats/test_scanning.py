import re

import pytest

from broker.formats.common import scanning


@pytest.mark.parametrize("before", range(2**17 - 6, 2**17 + 2))
def test_what_lies_across_two_windows_is_found_once(before):
    data = b"x" * before + b"<PID>" + b"x" * 2**17 + b"<a>"
    assert list(scanning.places(data, b"<PID>")) == [before]
    assert scanning.count(data, b"<PID>") == 1
    assert scanning.contains(data, b"<PID>")
    assert not scanning.contains(data, b"<PIE>")
    assert scanning.has_match(data, re.compile(b"<PID>"))
    assert not scanning.has_match(data, re.compile(b"<PIE>"))
    assert scanning.lowered(data) == data.lower()
