"""The ways that `subscribe` shows pushes."""

import sys
from datetime import UTC, datetime

import msgspec
from rich.console import Group
from rich.live import Live
from rich.text import Text

from broker.formats.hl7v2.acks import read_ack
from broker.formats.hl7v2.z08.dispatch import FAILING
from broker.formats.hl7v2.z08.picture import HeldStatuses, Pushed, is_last_part, pushed_facilities
from broker.kit.cells import FacilityRow
from broker.kit.facility_table import all_facilities, stdout_console
from broker.kit.pager import Pager
from broker.kit.subscriber import Disconnected, ReceivedPush
from broker.kit.terminal import print_lines, printable
from broker.model import Facility
from broker.rules.messages import HEARTBEATS


class View:
    """Prints each message as HL7, one segment to a line."""

    def __init__(self) -> None:
        self._problem = ""  # Why nothing that was shown is current, until the next push.
        self._is_on_screen = False  # A live table shows the problem itself.

    def show(self, event: ReceivedPush | Disconnected) -> None:
        if isinstance(event, Disconnected):
            if self._problem in ("", FAILING):
                self._lose(f"{event.reason}; reconnecting")
            return
        if event.message.first("MSA"):
            for warning in read_ack(event.message).warnings:
                _note(f"warning: {warning}")
        for error in event.reading.errors:
            _note(f"unreadable: {error}")
        if event.kind != "FAILING":
            self._problem = ""
        elif self._problem != FAILING:
            self._lose(FAILING)
        self._push(event)

    def end(self, reason: str) -> None:
        """The subscription is over. The caller reports the error."""
        self._not_current(reason)

    def close(self) -> None:
        """Restores the terminal."""

    def _lose(self, problem: str) -> None:
        self._problem = problem
        self._not_current(problem)
        if not self._is_on_screen:
            _note(f"NOT CURRENT: {problem}")

    def _push(self, push: ReceivedPush) -> None:
        print_lines([*map(str, push.message.segments), ""])

    def _not_current(self, problem: str) -> None:
        """Takes back all that has been shown."""


class JsonView(View):
    """Prints one line of JSON for each message."""

    def __init__(self) -> None:
        super().__init__()
        self._last_kind = ""

    def _push(self, push: ReceivedPush) -> None:
        line = {
            "control_id": push.message.msh.text(10),
            "drill": _is_drill(push),
            "last_part": is_last_part(push.message),
            "facilities": [_as_json(row) for row in _rows(push)],
        }
        self._last_kind = push.kind
        if push.kind:
            line["kind"] = push.kind
        _print_json(line)

    def _not_current(self, problem: str) -> None:
        # Programs that read the stated view expect a message on every line.
        if self._last_kind and problem != FAILING:
            _print_json({"kind": "LOST", "problem": problem, "facilities": []})


class TableView(View):
    """On a terminal, one table that stays current. Otherwise, a table for each message."""

    def __init__(self) -> None:
        super().__init__()
        self._console = stdout_console()
        self._is_on_screen = self._console.is_terminal
        self._held = HeldStatuses()
        self._shown: dict[str, FacilityRow] = {}
        self._heading = Text("Subscribing...")
        self._pager = Pager(self._console)
        self._live: Live | None = None

    def close(self) -> None:
        if self._live:
            self._live.stop()

    def _push(self, push: ReceivedPush) -> None:
        if push.is_first:
            self._held.lose("the full status is still coming")
        self._held.take(push.message, push.reading, push.overdue)
        if push.kind in HEARTBEATS:
            return
        rows = {each.facility.id: each for each in _rows(push)}
        if not self._console.is_terminal:
            table = all_facilities([rows[id] for id in sorted(rows)], self._console)
            self._console.print(Group(_heading(push, len(rows)), table))
        elif self._held.problem:
            self._show_unknown(self._held.problem)
        else:
            changed = sum(self._shown.get(id) != each for id, each in rows.items())
            held = {id: _row(each) for id, each in self._held.current.items()}
            # A facility that has left the scope or is retired is shown once more, then dropped.
            shown = {id: each for id, each in held.items() if id in rows or not _has_left(each)}
            heading = _heading(push, len(shown))
            if shown and not push.is_first:
                heading.append(f", {changed} changed")
            self._draw(heading, shown)

    def _not_current(self, problem: str) -> None:
        self._held.lose(problem)
        if self._console.is_terminal:
            self._show_unknown(problem)
        else:
            self._console.print(_not_current_heading(problem), soft_wrap=True)

    def _show_unknown(self, problem: str) -> None:
        names = {id: Facility(id, name=row.facility.name) for id, row in self._shown.items()}
        rows = {id: FacilityRow(facility, False, None) for id, facility in names.items()}
        self._draw(_not_current_heading(problem), rows)

    def _draw(self, heading: Text, rows: dict[str, FacilityRow]) -> None:
        self._heading, self._shown = heading, rows
        self._pager.show(rows.values())
        if self._live is None:
            self._live = Live(console=self._console, get_renderable=self._render)
            self._live.start(refresh=True)

    def _render(self) -> Group:
        heading = self._heading
        # The last line stays free, or the terminal would scroll when the cursor comes to rest.
        taken = len(heading.wrap(self._console, self._console.width)) + 1
        return Group(heading, self._pager.page(self._console.height - taken))


def _heading(push: ReceivedPush, total: int) -> Text:
    time = datetime.now(UTC).astimezone()
    count = {0: "nothing in scope yet", 1: "1 facility"}.get(total, f"{total} facilities")
    heading = Text()
    if _is_drill(push):
        heading.append("DRILL ", "bold yellow")
    return heading.append(f"RTB^Z09 at {time:%H:%M:%S}: {count}")


def _not_current_heading(problem: str) -> Text:
    return Text(f"NOT CURRENT, every status is unknown: {printable(problem)}", "bold white on red")


def _note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def _print_json(line: object) -> None:
    sys.stdout.buffer.write(msgspec.json.encode(line) + b"\n")
    sys.stdout.buffer.flush()


def _rows(push: ReceivedPush) -> list[FacilityRow]:
    return list(map(_row, pushed_facilities(push.message, push.reading, push.overdue).values()))


def _row(pushed: Pushed) -> FacilityRow:
    return FacilityRow(pushed.facility, pushed.overdue, pushed.marks, answer=pushed.answer)


def _as_json(row: FacilityRow) -> dict[str, object]:
    fields: dict[str, object] = {**msgspec.to_builtins(row.facility), "overdue": row.overdue}
    if row.answer:
        fields["ambulances"] = row.answer
    if row.marks:
        fields["marks"] = row.marks
    if warnings := row.alarms():
        fields["warnings"] = warnings
    return fields


def _has_left(row: FacilityRow) -> bool:
    return row.marks is not None and (row.marks.left_scope or row.marks.retired)


def _is_drill(push: ReceivedPush) -> bool:
    return push.message.msh.text(11) in ("T", "D")
