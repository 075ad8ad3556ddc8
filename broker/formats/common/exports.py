"""Adds our marks to an exported report, reads them back, and merges an update's rows.

A hospital's own HAVE is never searched for marks. An export that holds any says so in a note.
"""

from collections.abc import Collection, Mapping

from msgspec.structs import replace

from broker.formats.common.mark_lines import marked, unmarked
from broker.model import Facility, Report, Text, join_texts
from broker.rules import ages, parts
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.mixing import with_note, without_note
from broker.rules.reading import ParsedInput

_MARKED = "marked"
# HAVE has no way to say that it is a drill, so our export says it in the report's first remark.
_DRILL_REMARK = "DRILL: this is exercise data, not real status."
UPDATE_AS_REPORT = (
    "the input is an update, and this format cannot say so; if it is published, it may erase "
    "what the update leaves out, such as a closure. Publish the input itself"
)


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


def fold_updates(reading: ParsedInput) -> None:
    """Leaves one status for each facility of an update: the latest statement of each part."""
    if not reading.is_update:
        return
    for position, report in enumerate(reading.reports):
        by_id: dict[str, list[Facility]] = {}
        for facility in report.facilities:
            by_id.setdefault(facility.id, []).append(facility)
        facilities = tuple(map(_folded, by_id.values()))
        reading.reports[position] = replace(report, facilities=facilities)


def _folded(statements: list[Facility]) -> Facility:
    if len(statements) == 1:
        return statements[0]
    newest = max(filter(None, (each.last_update for each in statements)), default=None)
    if newest:
        statements = sorted(statements, key=lambda each: each.last_update or newest)
    held = {}
    for statement in statements:
        as_of = statement.last_update
        for name, part in parts.split(statement).items():
            held[name] = part
            is_older = newest and as_of and newest - as_of > ages.OWN_TIME_AFTER
            if as_of and is_older and not parts.is_profile(name) and not ages.has_any(part):
                held[name] = ages.with_time(part, as_of, is_stale=False)
    return replace(parts.assemble(statements[0].id, held), last_update=newest)


def take_drill_remark(reading: ParsedInput) -> None:
    for position, report in enumerate(reading.reports):
        if report.remarks and report.remarks.text.startswith(_DRILL_REMARK):
            reading.drill = reading.drill or "the report's remarks mark it as a drill"
            rest = replace(report.remarks, text=report.remarks.text.partition("\n")[2])
            reading.reports[position] = replace(report, remarks=None if rest == Text() else rest)


def marked_as_drill(report: Report) -> Report:
    return replace(report, remarks=join_texts(Text(_DRILL_REMARK), report.remarks))
