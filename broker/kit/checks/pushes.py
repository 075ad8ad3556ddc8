"""The training hospitals that `check subscriber` sends, and the RTBs that carry them.

The broker's own rules and renderer make every row, so a client meets what a broker would send.
"""

from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from broker import model
from broker.formats.hl7v2 import charsets
from broker.formats.hl7v2.sender import Sender
from broker.formats.hl7v2.z08.dispatch import zsb
from broker.formats.hl7v2.z08.rows import opening_rows
from broker.formats.hl7v2.z08.rtb import HEARTBEAT_COUNTS, Envelope, qak_counts, write_last_rtb
from broker.outputs.rtb_bodies import rendered
from broker.rules.merging import Known, Stamp
from broker.rules.messages import HEARTBEATS, PushKind
from broker.rules.query import Query
from broker.rules.status import CurrentStatus, ReceivedReport
from broker.rules.views import View

OK = model.Status(is_ok=True)
OVERDUE_AFTER = 6 * 3600
_REPORT = model.Report(
    "en", model.Organization((model.OrganizationName("Conformance check", "TEST"),))
)


class Push(NamedTuple):
    """One message."""

    kind: PushKind | Literal["LAST"]
    statuses: tuple[CurrentStatus, ...] = ()  # Those of the whole push.
    part: slice = slice(None)  # Those that this message has.
    have_left_scope: bool = False
    promised: float = 3600  # Seconds until the next message. A check sends no heartbeat unasked.


def ward(code: str, free: int | None, status: model.Status = OK, name: str = "") -> model.Service:
    return model.Service(model.Text(name or code), code, status, beds=model.Beds(free, 20))


def hospital(id: str, *wards: model.Service, name: str = "", **fields: Any) -> model.Facility:
    name = name or f"Test Hospital {id}"
    point = model.Point(pos=(0.0, 0.0), id="point")
    return model.Facility(
        id=id,
        name=model.Text(name),
        kind="Hospital",
        organization=model.Organization((model.OrganizationName(name, id),)),
        location=model.Location("http://www.opengis.net/def/crs/EPSG/0/4326", point),
        services=wards,
        **{"status": OK, **fields},
    )


def status_of(
    facility: model.Facility,
    reported: datetime | None = None,
    stamps: dict[str, Stamp] | None = None,
    **fields: Any,
) -> CurrentStatus:
    """As a broker would hold it now. `stamps` are for the parts that are older than the rest."""
    now = datetime.now(UTC).replace(microsecond=0)
    reported = reported or now
    known = Known(facility, reported, Stamp(reported), stamps)
    status = CurrentStatus(known, ReceivedReport(_REPORT, reported, ""), **fields)
    return status.aged(now, OVERDUE_AFTER).decided(None, now)


def write_push(sender: Sender, query: Query, view: View, push: Push) -> bytes:
    control_id = sender.control_ids.take()
    if push.kind == "LAST":
        return write_last_rtb(sender, query, "an admin cancelled the subscription", control_id)
    envelope, total = Envelope(sender, query), len(push.statuses)
    start, end, _ = push.part.indices(total)
    counts = qak_counts(total, end - start, total - end)
    if push.kind in HEARTBEATS:
        counts = HEARTBEAT_COUNTS
    rows = "".join(
        rendered(status, view, has_left=push.have_left_scope) for status in push.statuses[push.part]
    )
    if rows:
        rows = opening_rows(_REPORT) + rows
    body = charsets.encode(rows, envelope.charset)
    head = envelope.header(control_id, counts, body.isascii())
    if view == "dispatch":
        head += zsb(push.kind, sender.now(), push.promised)
    return head + body
