"""The words of an alert. They are plain text, and the title holds nothing that anyone typed."""

from typing import NamedTuple

from broker.config.settings import AlertKind, Config

LINES_PER_KIND = 20
_LONGEST_LINE = 400
# In the order in which a message tells them.
_HEADINGS: dict[AlertKind, str] = {
    "store": "Store",
    "request": "Status requests",
    "restriction": "Restrictions",
    "ed": "ED status",
    "overdue": "Overdue",
    "feed": "Feeds",
    "subscriber": "Subscribers",
    "certificate": "Certificates",
}


class AlertText(NamedTuple):
    title: str
    body: str


class Digest:
    """What one message will say. Of a storm it keeps the newest lines, and counts the rest."""

    def __init__(self) -> None:
        self.lines: dict[str, list[str]] = {}  # By kind, newest first.
        self.counts: dict[str, int] = {}

    def add(self, kind: str, line: str) -> None:
        self.lines[kind] = [line, *self.lines.get(kind, ())][:LINES_PER_KIND]
        self.counts[kind] = self.counts.get(kind, 0) + 1

    def copy(self) -> "Digest":
        copy = Digest()
        copy.lines, copy.counts = dict(self.lines), dict(self.counts)
        return copy

    def __len__(self) -> int:
        return sum(self.counts.values())


def worded(digest: Digest, config: Config) -> AlertText:
    summary, paragraphs = [], []
    for kind, heading in _HEADINGS.items():
        if kind not in digest.counts:
            continue
        count, lines = digest.counts[kind], list(map(_one_line, digest.lines[kind]))
        if count > len(lines):
            lines.append(f"And {count - len(lines)} more, which are not listed here.")
        summary.append(f"{heading} ({count})")
        paragraphs.append("\n".join(lines))
    return _framed(", ".join(summary), paragraphs, config)


def trial(alert_name: str, config: Config) -> AlertText:
    return _framed("Test", [f"This is a test of the alert {alert_name}. Do nothing."], config)


def _framed(summary: str, paragraphs: list[str], config: Config) -> AlertText:
    title = _one_line(f"{config.organization.name}: {summary}")
    if config.public_url:
        paragraphs = [*paragraphs, f"{config.public_url}/"]
    if config.mode == "drill":
        # Both say so, as some services drop the title and some show nothing else.
        title, paragraphs = f"DRILL {title}", ["DRILL: this is not real.", *paragraphs]
    return AlertText(title, "\n\n".join(paragraphs))


def _one_line(text: str) -> str:
    """Typed text cannot start a line of its own, or turn the direction of ours."""
    blanks = {ord(character): " " for character in text if not character.isprintable()}
    line = " ".join(text.translate(blanks).split())
    if len(line) > _LONGEST_LINE:
        return line[:_LONGEST_LINE] + "..."
    return line
