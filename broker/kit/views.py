"""The ways that `subscribe` shows pushes."""

import sys
from datetime import UTC, datetime

import msgspec
from rich.console import Group
from rich.live import Live
from rich.text import Text

from broker.kit.cells import FacilityRow
from broker.kit.client import is_last_part
from broker.kit.facility_table import all_facilities, stdout_console
from broker.kit.pager import Pager
from broker.kit.subscriber import Disconnected, ReceivedPush
from broker.kit.terminal import print_lines, printable


class View:
    """Prints each message as HL7, one segment to a line."""

    def __init__(self) -> None:
        self._lost = False

    def show(self, event: ReceivedPush | Disconnected) -> None:
        if isinstance(event, ReceivedPush):
            self._lost = False
            for error in event.reading.errors:
                self._note(f"unreadable: {error}")
            self._push(event)
        elif not self._lost:
            self._lost = True
            self._note(f"{event.reason}; reconnecting")

    def close(self) -> None:
        """Restores the terminal."""

    def _push(self, push: ReceivedPush) -> None:
        print_lines([*map(str, push.message.segments), ""])

    def _note(self, text: str) -> None:
        print(printable(text), file=sys.stderr)


class JsonView(View):
    """Prints one line of JSON for each message."""

    def _push(self, push: ReceivedPush) -> None:
        facilities = [_as_json(row) for row in _rows(push)]
        line = {
            "control_id": push.message.msh.text(10),
            "drill": _is_drill(push),
            "last_part": is_last_part(push.message),
            "facilities": facilities,
        }
        sys.stdout.buffer.write(msgspec.json.encode(line) + b"\n")
        sys.stdout.buffer.flush()


class TableView(View):
    """On a terminal, one table that stays current. Otherwise, a table for each message."""

    def __init__(self) -> None:
        super().__init__()
        self._console = stdout_console()
        self._facilities: dict[str, FacilityRow] = {}
        self._heading = Text("Subscribing...")
        self._pager = Pager(self._console)
        self._live: Live | None = None

    def close(self) -> None:
        if self._live:
            self._live.stop()

    def _push(self, push: ReceivedPush) -> None:
        facilities = {each.facility.id: each for each in _rows(push)}
        changed = sum(self._facilities.get(id) != each for id, each in facilities.items())
        is_update = self._console.is_terminal and not push.is_first
        if is_update:
            # A facility that has left the scope or is retired is shown once more, then dropped.
            kept = {id: each for id, each in self._facilities.items() if not _has_left(each)}
            facilities = kept | facilities
        # The old status of a facility that we could not read must not pass for current.
        unreadable = {error.facility for error in push.reading.errors}
        self._facilities = {id: each for id, each in facilities.items() if id not in unreadable}
        time = datetime.now(UTC).astimezone()
        total = len(self._facilities)
        count = {0: "nothing in scope yet", 1: "1 facility"}.get(total, f"{total} facilities")
        heading = Text()
        if _is_drill(push):
            heading.append("DRILL ", "bold yellow")
        heading.append(f"RTB^Z09 at {time:%H:%M:%S}: {count}")
        if is_update and total:
            heading.append(f", {changed} changed")
        self._heading = heading
        if not self._console.is_terminal:
            rows = [each for _, each in sorted(self._facilities.items())]
            self._console.print(Group(heading, all_facilities(rows, self._console)))
            return
        self._pager.show(self._facilities.values())
        if self._live is None:
            self._live = Live(console=self._console, get_renderable=self._render)
            self._live.start(refresh=True)

    def _note(self, text: str) -> None:
        if self._live and self._lost:
            self._heading = Text(f"NOT CURRENT: {printable(text)}", "bold white on red")
        else:
            super()._note(text)

    def _render(self) -> Group:
        heading = self._heading
        # The last line stays free, or the terminal would scroll when the cursor comes to rest.
        taken = len(heading.wrap(self._console, self._console.width)) + 1
        return Group(heading, self._pager.page(self._console.height - taken))


def _rows(push: ReceivedPush) -> list[FacilityRow]:
    marks = push.reading.marks
    return [
        FacilityRow(facility, facility.id in push.overdue, marks.get(facility.id))
        for facility in push.reading.facilities
    ]


def _as_json(row: FacilityRow) -> dict[str, object]:
    fields: dict[str, object] = {**msgspec.to_builtins(row.facility), "overdue": row.overdue}
    if row.marks:
        fields["marks"] = row.marks
    if warnings := row.alarms():
        fields["warnings"] = warnings
    return fields


def _has_left(row: FacilityRow) -> bool:
    return row.marks is not None and (row.marks.left_scope or row.marks.retired)


def _is_drill(push: ReceivedPush) -> bool:
    return push.message.msh.text(11) in ("T", "D")
