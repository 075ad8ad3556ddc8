"""What an upload would change, for the form to show before it is sent."""

from fastapi import Request
from msgspec import Struct

from broker.core.coordination.permissions import Permissions
from broker.core.facilities.current import Facilities
from broker.core.facilities.intake import Intake
from broker.core.facilities.registry import Registry
from broker.model import Facility
from broker.rules.ambulances import Ambulances
from broker.rules.reading import Finding
from broker.web.api.receiving import ReportReceiver
from broker.web.auth.guard import Publisher
from broker.web.openapi import describe
from broker.web.routing import Given, Json, strict_router

router = strict_router("/board", include_in_schema=False)
MAX_COMPARED = 200  # Statuses in one file. Each is decided on the event loop.


class ComparedFacility(Struct, omit_defaults=True):
    id: str
    name: str
    given: Facility  # The newest status that the file has for it.
    before: Facility
    after: Facility
    ambulances_after: Ambulances
    ambulances_before: Ambulances | None = None


class Comparison(Struct):
    facilities: list[ComparedFacility]
    not_compared: int  # The statuses in a file that is too long to compare.
    refused: list[Finding]
    warnings: list[Finding]


@router.post("/compare", openapi_extra=describe(Comparison))
async def compare_upload(
    request: Request,
    receiver: Given[ReportReceiver],
    intake: Given[Intake],
    facilities: Given[Facilities],
    registry: Given[Registry],
    permissions: Given[Permissions],
    client: Publisher,
) -> Json:
    """It is decided by the rules of a real report, and then nothing is stored."""
    submission = await receiver.preview(request, client)
    receipt, count = submission.receipt, len(submission.inputs)
    if count > MAX_COMPARED:
        return Json(Comparison([], count, receipt.refused, submission.parsed.warnings))

    batch, resolve = intake.try_out(submission), registry.resolver()
    oldest_first = sorted(submission.inputs, key=lambda each: each.statement.stamp.as_of)
    given = {resolve(each.statement.facility.id): each.statement.facility for each in oldest_first}
    compared = []
    for id, facility in given.items():
        before, after = facilities.by_id.get(id), facilities.get(batch, id)
        if after and id in receipt.accepted and permissions.may_read_details(client, id):
            name, stated = after.facility.name, after.with_ages()
            each = ComparedFacility(
                id, name.text if name else id, facility, Facility(id), stated, after.ambulances
            )
            if before:
                each.before, each.ambulances_before = before.with_ages(), before.ambulances
            compared.append(each)
    warnings = receipt.warnings + submission.parsed.warnings
    return Json(Comparison(compared, 0, receipt.refused, warnings))
