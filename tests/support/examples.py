"""The examples in the docs, as the tests run them."""

import re

from tests.support.samples import ROOT


def examples(page, language):
    """Each block in this language, with the `text` block that follows it at once, or ""."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?"
    return re.findall(pattern, (ROOT / "docs" / page).read_text(), re.MULTILINE | re.DOTALL)
