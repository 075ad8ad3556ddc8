"""Notes the marks in a publisher's reports (docs/conformance.md#marks).

Marks are our convention, so none breaks a rule. Their forms are stated here a second time, so that
the check does not take the server's word for them.
"""

import re
from collections.abc import Iterator

from broker.errors import quoted
from broker.formats.hl7v2.datatypes import read_dtm
from broker.formats.hl7v2.er7 import Message
from broker.formats.hl7v2.escapes import unescape
from broker.formats.hl7v2.z08.tables import rows
from broker.formats.profile import TABLES

# How each mark starts, and its whole form. They are in the order in which they are sent.
_FORMS = {
    "OVERDUE:": "OVERDUE: no update since <DTM>",
    "LEFT SCOPE": "LEFT SCOPE",
    "NEWER REPORT REFUSED": "NEWER REPORT REFUSED <DTM>",
    "RESTORED FROM BACKUP": "RESTORED FROM BACKUP <DTM>",
}


def notes_on_marks(report: Message) -> Iterator[tuple[str, str]]:
    """Each note comes with its subject, so that a mark on many facilities can be noted once."""
    for facility, comment in _facility_comments(report):
        still_allowed = list(_FORMS)
        for line in re.split(r"\r\n|[\r\n]", comment):
            start = next((start for start in _FORMS if line.lstrip().startswith(start)), None)
            if start is None:
                still_allowed = []  # The hospital's own words have begun.
                continue
            found = f"facility {quoted(facility)} has"
            if not _has_form(line, _FORMS[start]):
                expected = _FORMS[start].replace("<DTM>", "<DTM with an offset>")
                note = f"{found} the malformed mark {quoted(line, 80)}; expected {expected}"
                yield f"malformed {start}", note
            elif start not in still_allowed:
                note = f"{found} the misplaced mark {quoted(line, 80)}; marks come first, in order"
                yield f"misplaced {start}", note
            else:
                still_allowed = still_allowed[still_allowed.index(start) + 1 :]
                yield start, f"{found} the mark {quoted(line, 80)}"


def _facility_comments(report: Message) -> Iterator[tuple[str, str]]:
    """A facility's own Comment is the row straight after its Facility row."""
    previous = None
    for row in rows(report):
        if previous and previous.table is TABLES["Facility"] and row.table is TABLES["Comment"]:
            yield unescape(previous.cell("id")), unescape(row.cell("defaulttext"))
        previous = row


def _has_form(line: str, form: str) -> bool:
    match = re.fullmatch(form.replace("<DTM>", r"([0-9.+-]+)"), line)
    if match is None:
        return False
    try:
        return all(read_dtm(time).tzinfo for time in match.groups())
    except ValueError:
        return False
