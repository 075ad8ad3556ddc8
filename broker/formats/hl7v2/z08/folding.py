"""Moves HAVE 2.0 values that have no column in Appendix B into ones that do, and back."""

from msgspec.structs import replace

from broker import model
from broker.formats.common.dtm import read_dtm, write_dtm
from broker.formats.common.mark_lines import Unmarked, marked, unmarked
from broker.model import Facility, join_texts
from broker.rules import mixing
from broker.rules.marks import NO_MARKS, Marks
from broker.rules.mixing import COMMUNITY

_PERIOD_ID = "urn:have-broker:reportingPeriod"
_PERIOD_ENDS = {"fromDateTime": "start", "toDateTime": "end"}


def fold(facility: Facility, marks: Marks = NO_MARKS, *, overdue: bool = False) -> Facility:
    """The facility with its marks, rearranged so that the profile's columns reach all of it."""
    facility = marked(facility, marks, overdue=overdue)
    return replace(
        facility,
        remarks=join_texts(
            facility.remarks, facility.services_remarks, facility.future_services_remarks
        ),
        future_services=tuple(map(_fold_period, facility.future_services)),
        resources=tuple(map(_fold_remarks, facility.resources)),
        staffing=tuple(map(_fold_remarks, facility.staffing)),
    )


def unfold(facility: Facility) -> Unmarked:
    """Restores future periods, and takes the marks out: they are not the hospital's words."""
    periods = tuple(map(_unfold_period, facility.future_services))
    return unmarked(replace(facility, future_services=periods))


def _fold_remarks(resources: model.Resources) -> model.Resources:
    items = (*resources.needs, *resources.offers)
    lines = (mixing.led(item.kind.value if item.kind else "", item.remarks) for item in items)
    return replace(resources, remarks=join_texts(resources.remarks, *lines))


def _fold_period(service: model.Service) -> model.Service:
    if not service.period:
        return service
    parameters = tuple(
        model.Parameter(name, values=(model.ParameterValue(write_dtm(moment)),))
        for name, attr in _PERIOD_ENDS.items()
        if (moment := getattr(service.period, attr))
    )
    period = model.Extension(COMMUNITY, _PERIOD_ID, parameters)
    return replace(service, extensions=(period, *service.extensions))


def _unfold_period(service: model.Service) -> model.Service:
    if not service.extensions or service.extensions[0].id != _PERIOD_ID:
        return service
    first, *rest = service.extensions
    try:
        ends = {_PERIOD_ENDS[p.name]: read_dtm(p.values[0].value) for p in first.parameters}
    except (LookupError, ValueError):
        return service  # Not as we write it, so it stays an extension.
    if not all(end.tzinfo for end in ends.values()):
        return service
    return replace(service, period=model.Period(**ends), extensions=tuple(rest))
