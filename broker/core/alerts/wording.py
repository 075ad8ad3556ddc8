"""The words of an alert. They are plain text, and the title holds nothing that anyone typed."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from broker.config.settings import AlertKind, Config

LINES_PER_KIND = 20
_SHORTEST_LINE, _LONGEST_LINE = 100, 400  # The shortest still has the time and the hospital.
# In the order in which a message lists them.
_HEADINGS: dict[AlertKind, str] = {
    "store": "Store",
    "request": "Status requests",
    "hold": "Diversion policy",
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

    @property
    def length(self) -> int:
        """Many services put the title above the body, and count them together."""
        return len(self.title) + len("\r\n") + len(self.body)


class Line(NamedTuple):
    kind: str
    number: int  # Among those of its kind in the digest, from 1.
    text: str


class Digest:
    """What is waiting to be sent. Of too many lines it keeps the newest, and counts the rest."""

    def __init__(self) -> None:
        self._lines: dict[str, list[Line]] = {}  # By kind, oldest first.
        self.has_new_request = False

    def add(self, kind: str, text: str) -> None:
        earlier = self._lines.get(kind, [])
        number = earlier[-1].number + 1 if earlier else 1
        self._lines[kind] = [*earlier, Line(kind, number, text)][-LINES_PER_KIND:]

    def lines(self) -> list[Line]:
        """In the order in which to send them: by kind, and then oldest first."""
        return [line for kind in _HEADINGS for line in self._lines.get(kind, ())]

    def copy(self) -> "Digest":
        copy = Digest()
        copy._lines, copy.has_new_request = dict(self._lines), self.has_new_request
        return copy

    def __len__(self) -> int:
        return sum(lines[-1].number for lines in self._lines.values())


def next_message(
    lines: Sequence[Line], sent: Collection[Line], longest: int, config: Config
) -> tuple[AlertText, list[Line]]:
    """A message of at most `longest` characters, and which of the `lines` it holds.

    The oldest go first, so that the last message about a hospital has its present state.
    """
    unlisted = dict.fromkeys(_HEADINGS, 0)
    for kind in _HEADINGS:
        first = next((line for line in lines if line.kind == kind), None)
        if first and first not in sent:
            before = max((line.number for line in sent if line.kind == kind), default=0)
            unlisted[kind] = max(first.number - 1 - before, 0)
    unsent = [line for line in lines if line not in sent]
    shown = [line._replace(text=one_line(line.text)) for line in unsent]
    for count in range(len(shown), 0, -1):
        text = _with_headings(shown[:count], unlisted, config)
        if text.length <= longest:
            return text, unsent[:count]
    room = max(len(shown[0].text) - (text.length - longest) - len("..."), _SHORTEST_LINE)
    cut = shown[0]._replace(text=one_line(shown[0].text, room))
    return _with_headings([cut], unlisted, config), unsent[:1]


def _with_headings(lines: list[Line], unlisted: dict[AlertKind, int], config: Config) -> AlertText:
    summary, paragraphs = [], []
    for kind, heading in _HEADINGS.items():
        if texts := [line.text for line in reversed(lines) if line.kind == kind]:
            summary.append(f"{heading} ({len(texts) + unlisted[kind]})")
            if unlisted[kind]:
                texts.append(f"And {unlisted[kind]} more, which are not listed here.")
            paragraphs.append("\n".join(texts))
    return _with_title(", ".join(summary), paragraphs, config)


def sample_alert(alert_name: str, config: Config) -> AlertText:
    return _with_title("Test", [f"This is a test of the alert {alert_name}. Do nothing."], config)


def _with_title(summary: str, paragraphs: list[str], config: Config) -> AlertText:
    title = one_line(f"{config.organization.name}: {summary}")
    if config.public_url:
        paragraphs = [*paragraphs, f"{config.public_url}/"]
    if config.mode == "drill":
        # Both say so, as some services drop the title and some show nothing else.
        title, paragraphs = f"DRILL {title}", ["DRILL: this is not real.", *paragraphs]
    return AlertText(title, "\n\n".join(paragraphs))


def one_line(text: str, longest: int = _LONGEST_LINE) -> str:
    """Typed text must not start a line of its own, or reverse the writing direction of ours."""
    blanks = {ord(character): " " for character in text if not character.isprintable()}
    line = " ".join(text.translate(blanks).split())
    if len(line) > longest:
        return line[:longest] + "..."
    return line
