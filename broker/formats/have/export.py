"""What the broker publishes as XML: current status in HAVE 2.0, and status requests."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from lxml import etree
from msgspec.structs import replace

from broker.formats.common import exports
from broker.formats.have import v2
from broker.formats.have.document import Element
from broker.formats.have.envelopes import write_de
from broker.formats.have.leaves import PLAIN_TEXT
from broker.model import Report
from broker.rules import mixing
from broker.rules.status import CurrentStatus, by_source
from broker.rules.status_requests import StatusRequest
from broker.rules.views import View, in_view

_REQUESTS = "urn:have-broker:status-request"


def have_report(
    statuses: Sequence[CurrentStatus],
    broker: Report,
    *,
    drill: bool,
    mark_overdue: bool = False,
    view: View = "stated",
) -> Report:
    groups = by_source(statuses, broker)
    if len(groups) == 1:
        opening = groups[0][0]
    else:
        opening = mixing.for_a_broker(groups, broker)
    report = replace(opening, facilities=tuple(in_view(status, view) for status in statuses))
    overdue = {status.id for status in statuses if status.overdue and mark_overdue}
    report = exports.with_marks(report, {status.id: status.marks for status in statuses}, overdue)
    if drill:
        return exports.marked_as_drill(report)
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


def request_element(request: StatusRequest) -> Element:
    """The content of an EDXL-DE Request. It is in our namespace, as HAVE has no such element."""
    root = etree.Element(f"{{{_REQUESTS}}}statusRequest", nsmap={"sr": _REQUESTS})
    times = {"opened": request.opened, "due": request.due, "closed": request.closed}
    children = [
        ("id", request.id),
        ("title", request.title),
        *((name, time.isoformat(timespec="seconds")) for name, time in times.items() if time),
        *(("ask", each) for each in request.ask),
        *(("facility", id) for id in request.facilities),
    ]
    for name, text in children:
        etree.SubElement(root, f"{{{_REQUESTS}}}{name}").text = PLAIN_TEXT.text_of(text)
    return root
