"""Our marks in a HAVE export, and the way back.

A hospital's own HAVE is never searched for marks. An export that holds any says so in a note.
"""

from collections.abc import Collection, Mapping

from msgspec.structs import replace

from broker.formats.mark_lines import marked, unmarked
from broker.model import Report
from broker.model.marks import NO_MARKS, Marks
from broker.model.mixing import with_note, without_note
from broker.model.reading import ParsedInput

_MARKED = "marked"


def with_marks(report: Report, marks: Mapping[str, Marks], overdue: Collection[str] = ()) -> Report:
    facilities = tuple(
        marked(f, marks.get(f.id, NO_MARKS), overdue=f.id in overdue) for f in report.facilities
    )
    if facilities == report.facilities:
        return report
    return with_note(replace(report, facilities=facilities), _MARKED, "true")


def take_marks(reading: ParsedInput) -> None:
    """Moves the marks of any export out of the comments, to `reading.marks` and `.overdue`."""
    for position, report in enumerate(reading.reports):
        report, note = without_note(report, _MARKED)
        if note:
            found = [unmarked(facility) for facility in report.facilities]
            reading.marks |= {each.facility.id: each.marks for each in found}
            for each in found:
                if each.overdue or each.marks.left_scope:
                    reading.overdue.add(each.facility.id)
            facilities = tuple(each.facility for each in found)
            reading.reports[position] = replace(report, facilities=facilities)
