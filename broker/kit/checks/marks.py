"""Notes the marks in a publisher's reports (docs/reference/conformance.md#marks).

Marks are our convention, so none breaks a rule. Their forms are stated here a second time, so that
the check is independent of the server's code.
"""

import re
from collections.abc import Iterator

from broker.errors import quoted
from broker.formats.common.dtm import read_dtm
from broker.formats.common.profile import TABLES
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08.tables import Row, rows

# How each mark starts, and its whole form. They are in the order in which they are sent.
_FACILITY_MARKS = {
    "OVERDUE:": "OVERDUE: no update since <DTM>",
    "RETIRED": "RETIRED",
    "LEFT SCOPE": "LEFT SCOPE",
    "NEWER REPORT REFUSED": "NEWER REPORT REFUSED <DTM>",
    "RESTORED FROM BACKUP": "RESTORED FROM BACKUP <DTM>",
    "AS OF": "AS OF <DTM>",
}
_PART_MARKS = {
    "RESTRICTED": "RESTRICTED since <DTM>[ until <DTM>]: <words>",
    "HELD OPEN until": "HELD OPEN until <DTM>",
    "AS OF": "AS OF <DTM>",
    "STALE:": "STALE: was <words>",
}
_FORMS = _FACILITY_MARKS | _PART_MARKS


def notes_on_marks(report: Message) -> Iterator[tuple[str, str]]:
    """Each note comes with its subject, so that a mark on many facilities can be noted once."""
    for facility, comment, forms in _comments(report):
        still_allowed = list(forms)
        found = f"facility {quoted(unescape(facility.cell('id')))} has"
        for line in re.split(r"\r\n|[\r\n]", comment):
            start = next((start for start in _FORMS if line.lstrip().startswith(start)), None)
            if start is None:
                still_allowed = []  # Free text has begun, and no mark may follow it.
            elif not _has_form(line, _FORMS[start]):
                expected = _FORMS[start].replace("<DTM>", "<DTM with an offset>")
                note = f"{found} the malformed mark {quoted(line, 80)}; expected {expected}"
                yield f"malformed {start}", note
            elif start not in still_allowed:
                rule = "marks come first, in order, in the comment that they belong to"
                yield f"misplaced {start}", f"{found} the misplaced mark {quoted(line, 80)}; {rule}"
            elif start == "RETIRED" and facility.cell("status-isok") != "N":
                note = f"{found} the mark 'RETIRED', but its isOK is not N, so it retires nothing"
                yield "ineffective RETIRED", note
            else:
                still_allowed = still_allowed[still_allowed.index(start) + 1 :]
                yield start, f"{found} the mark {quoted(line, 80)}"


def _comments(report: Message) -> Iterator[tuple[Row, str, dict[str, str]]]:
    """Each comment within a facility, with that facility's row and the marks that it may have."""
    facility = previous = None
    for row in rows(report):
        if row.table is TABLES["Facility"]:
            facility = row
        if facility and row.table is TABLES["Comment"]:
            # A facility's own Comment is the row straight after its Facility row.
            forms = _PART_MARKS
            if previous is facility:
                forms = _FACILITY_MARKS
            yield facility, unescape(row.cell("defaulttext")), forms
        elif facility:
            for key in row.layout.positions:
                if key.endswith("comment") and (cell := row.cell(key)):
                    yield facility, unescape(re.split("[~^]", cell)[0]), _PART_MARKS
        previous = row


def _has_form(line: str, form: str) -> bool:
    pattern = form.replace("[", "(?:").replace("]", ")?")
    match = re.fullmatch(pattern.replace("<DTM>", r"([0-9.+-]+)").replace("<words>", ".+"), line)
    if match is None:
        return False
    try:
        return all(read_dtm(time).tzinfo for time in match.groups() if time)
    except ValueError:
        return False
