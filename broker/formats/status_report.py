"""Current status as one HAVE 2.0 document, bare or in EDXL-DE, for the export and for webhooks."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from msgspec.structs import replace

from broker.formats import inputs
from broker.formats.common import exports
from broker.formats.have import v2
from broker.formats.have.envelopes import write_de
from broker.model import Report
from broker.rules import mixing
from broker.rules.status import CurrentStatus, by_source


def have_report(
    statuses: Sequence[CurrentStatus], broker: Report, *, drill: bool, mark_overdue: bool = False
) -> Report:
    groups = by_source(statuses, broker)
    if len(groups) == 1:
        opening = groups[0][0]
    else:
        opening = mixing.for_a_broker(groups, broker)
    report = replace(opening, facilities=tuple(status.facility for status in statuses))
    overdue = {status.id for status in statuses if status.overdue and mark_overdue}
    report = exports.with_marks(report, {status.id: status.marks for status in statuses}, overdue)
    if drill:
        return inputs.marked_as_drill(report)
    return report


def have_document(
    report: Report,
    envelope: Literal["de1", "de2"] | None,
    *,
    sender: str,
    sent: datetime,
    id: str,
    drill: bool,
) -> bytes:
    if envelope is None:
        return v2.write(report)
    return write_de(
        [v2.build(report)],
        version="1.0" if envelope == "de1" else "2.0",
        sender=sender,
        sent=sent,
        distribution_id=id,
        drill=drill,
    )
