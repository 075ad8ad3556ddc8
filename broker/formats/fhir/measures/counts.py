"""Reads the counts of one MeasureReport, and their time."""

import re
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import NamedTuple

from broker.errors import ApplicationError, Code, quoted
from broker.formats.common import plausible, values
from broker.formats.common.context import Options
from broker.formats.fhir.groups.counts import Warn, read_moment, read_number
from broker.formats.fhir.measures import codes
from broker.formats.fhir.measures.resources import (
    MeasureGroup,
    MeasurePeriod,
    MeasureReport,
    Population,
)

MAX_POPULATIONS = 2000  # In one report. SAFR has fewer than 80.
_DAY = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}")


class MeasureCount(NamedTuple):
    meaning: codes.CountCode
    number: int | None
    at: datetime | None


def is_of_beds(report: MeasureReport) -> bool:
    """Its codes decide, because every jurisdiction has its own URL for the measure."""
    if relayed_update(report):
        return True
    return any(_coded(report)) or any(codes.is_unmapped(group.code) for group in report.group)


def relayed_update(report: MeasureReport) -> str:
    """The facility's lastUpdate if a broker wrote the report, and otherwise nothing."""
    return next((e.value_date_time for e in report.extension if e.url == codes.LAST_UPDATE), "")


def read_counts(
    report: MeasureReport, sent: str, options: Options, warn: Warn
) -> list[MeasureCount]:
    """`sent` dates a report that has no time of its own. Raises Refusal rather than guess."""
    if report.status.strip().lower() != "complete":
        raise ApplicationError(f"its status is {quoted(report.status)}; expected 'complete'")
    populations = [each for group in report.group for each in group.population]
    if len(populations) > MAX_POPULATIONS:
        raise ApplicationError(f"it has over {MAX_POPULATIONS} populations", Code.VALUE_TOO_LONG)
    elements: list[MeasureReport | MeasureGroup | Population] = [report, *report.group]
    if any(each.modifier_extension for each in elements + populations):
        raise ApplicationError("a modifierExtension may change what a count means; we know none")
    at = _time(report, sent, options, warn)
    counts = []
    for meaning, group, population in _coded(report):
        own = next((e.value_date_time for e in group.extension if e.url == codes.AS_OF), "")
        count = MeasureCount(meaning, _number(meaning, population, warn), at)
        if own:
            count = count._replace(at=read_moment(own, options, warn))
        counts.append(count)
    if any(count.meaning.loinc for count in counts):
        _warn_of_unknown_codes(report, warn)
    return counts


def _coded(report: MeasureReport) -> Iterator[tuple[codes.CountCode, MeasureGroup, Population]]:
    """SAFR has the code on the group, and SANER on the population."""
    for group in report.group:
        if meaning := codes.meaning_of(group.code):
            for population in _initial(group):
                yield meaning, group, population
            continue
        for population in group.population:
            if meaning := codes.meaning_of(population.code):
                yield meaning, group, population


def _initial(group: MeasureGroup) -> list[Population]:
    """The group's initial populations. If it has none, its count is unknown."""
    found = [p for p in group.population if p.code is None or codes.is_initial_population(p.code)]
    return found or [Population()]


def _warn_of_unknown_codes(report: MeasureReport, warn: Warn) -> None:
    for number, group in enumerate(report.group, 1):
        if not (codes.meaning_of(group.code) or codes.is_unmapped(group.code)):
            warn(f"group {number} has no code of SAFR's, and is passed over")


def _number(meaning: codes.CountCode, population: Population, warn: Warn) -> int | None:
    number = read_number(population.count, meaning.name, "a count cannot be negative")
    if number is None:
        warn(f"{meaning.name} has no count, so it is unknown")
        return None
    if not plausible.PLACES.allows(number):
        warn(plausible.implausible_message(meaning.name, number))
        return None
    return number


def _time(report: MeasureReport, sent: str, options: Options, warn: Warn) -> datetime | None:
    """The earlier of `date` and the period's end: converters stamp old counts with today."""
    period = report.period or MeasurePeriod()
    texts = [text.strip() for text in (report.date, period.end) if text.strip()]
    if not texts:
        texts = [text.strip() for text in (period.start or sent,) if text.strip()]
    moments = [read_moment(text, options, warn) for text in texts if not _DAY.fullmatch(text)]
    earliest = min(moments, default=None)
    days = [text for text in texts if _DAY.fullmatch(text)]
    if not days:
        return earliest
    try:
        midnight = datetime.combine(values.day(min(days)), time())
    except ValueError as expected:
        raise ApplicationError(f"its time is {quoted(min(days))}; expected {expected}") from None
    zone = options.timezone
    if earliest and earliest.tzinfo:
        zone = earliest.tzinfo
    start = values.in_zone(midnight, zone, options.arrived)
    if earliest and earliest < start + timedelta(days=1):
        return earliest
    warn(f"{min(days)} has no time of day, so its counts are dated {start.isoformat()}")
    return start
