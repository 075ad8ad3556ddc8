"""Shows facilities on a screen that cannot scroll, a page at a time if they do not fit."""

import re
import threading
import time
from collections.abc import Callable, Iterable

from rich.console import Console, Group, RenderableType
from rich.text import Text

from broker.kit.cells import FacilityRow
from broker.kit.facility_table import WIDE, facility_lines, facility_table
from broker.rules.alarms import LEVELS, Alarm

SECONDS_A_PAGE = 8
_MARGIN = 4  # The lines of a screen that a heading and a footer may take.


class Pager:
    def __init__(self, console: Console, monotonic: Callable[[], float] = time.monotonic) -> None:
        self._console, self._monotonic = console, monotonic
        self._facilities: list[FacilityRow] = []
        self._seen_warnings: set[tuple[str, str]] = set()  # Facility id and critical warning.
        self._start = self._end = 0  # The slice of the facilities that is on screen.
        self._turned = monotonic()
        self._lock = threading.Lock()  # The screen is redrawn by a thread of its own.

    def show(self, facilities: Iterable[FacilityRow]) -> None:
        """Jumps straight to the page of a facility that has a new critical warning."""
        warned = [(row.alarms(), row) for row in facilities]
        warned.sort(key=lambda pair: _rank(*pair))
        critical = {
            (row.facility.id, alarm.words): place
            for place, (alarms, row) in enumerate(warned)
            for alarm in alarms
            if alarm.level == "critical"
        }
        new_warnings = [
            place
            for key, place in critical.items()
            if _without_figures(key) not in self._seen_warnings
        ]
        with self._lock:
            self._facilities = [row for _, row in warned]
            self._seen_warnings = set(map(_without_figures, critical))
            if new_warnings:
                self._start, self._turned = self._page_with(min(new_warnings)), self._monotonic()

    def page(self, height: int) -> RenderableType:
        """No more than `height` lines. The worst come first."""
        with self._lock:
            facilities, console = self._facilities, self._console
            if console.width >= WIDE and 2 * len(facilities) < height:
                table = facility_table(facilities, console.width)
                if len(console.render_lines(table, console.options.update(height=None))) <= height:
                    return table
            self._turn_if_due()
            lines = self._fill(max(height - 1, 2))
            if self._end - self._start < len(facilities):
                span = f"{self._start + 1} to {self._end} of {len(facilities)}, worst first"
                footer = f"{span}; the page turns every {SECONDS_A_PAGE} s"
                lines.append(Text(footer, "reverse", no_wrap=True))
            return Group(*lines)

    def _page_with(self, place: int) -> int:
        """The start of a page that shows this facility. The first page is preferred."""
        before = self._facilities[: min(place + 1, self._console.height)]
        lines = sum(len(facility_lines(row, self._console)) for row in before)
        if lines <= self._console.height - _MARGIN:
            return 0
        return place

    def _turn_if_due(self) -> None:
        if self._monotonic() - self._turned >= SECONDS_A_PAGE:
            self._start, self._turned = self._end, self._monotonic()
        if self._start >= len(self._facilities):
            self._start = 0

    def _fill(self, room: int) -> list[Text]:
        lines: list[Text] = []
        self._end = self._start
        for row in self._facilities[self._start : self._start + room]:
            more = facility_lines(row, self._console)
            if lines and len(lines) + len(more) > room:
                break
            lines += more
            self._end += 1
        if len(lines) > room:  # One facility overfills the screen. Its warnings come first.
            left_out = len(lines) - room + 1
            note = f"  and {left_out} more lines; `have-broker facilities` shows them all"
            lines[room - 1 :] = [Text(note, "reverse", no_wrap=True)]
        return lines


def _rank(alarms: tuple[Alarm, ...], row: FacilityRow) -> tuple[int, bool, str]:
    """The worst come first. At one level, those that are overdue come last."""
    worst = min((LEVELS.index(alarm.level) for alarm in alarms), default=len(LEVELS))
    return worst, row.overdue, row.facility.id


def _without_figures(warning: tuple[str, str]) -> tuple[str, str]:
    """Drops the digits, so that an offload time growing by a minute is not a new warning."""
    id, words = warning
    return id, re.sub("[0-9]+", "", words)
