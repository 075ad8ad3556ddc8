"""The examples in the docs, as the tests run them."""

import re

from tests.support.samples import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def text_of(name):
    """A page, by its file's name alone."""
    (page,) = (page for page in PAGES if page.name == name)
    return page.read_text("utf-8")


def examples(page, language):
    """Each block in this language, with the `text` block that follows it at once, or ""."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?"
    return re.findall(pattern, text_of(page), re.MULTILINE | re.DOTALL)
