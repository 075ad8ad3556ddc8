"""Where taking an update word for word would leave a facility more open than it is."""

from broker.model import Facility, Status, Traffic
from broker.rules import ages, parts
from broker.rules.words import means_closed


def colour_fault(update: Facility, before: Facility, after: Facility) -> str:
    """Why to refuse an update, if a colour alone would take the place of a closure."""
    if not any(map(_is_colour_alone, ages.dated_values(update))):
        return ""
    old, new = parts.split(before), parts.split(after)
    for part in sorted(old.keys() & new.keys()):
        was, now = list(ages.dated_values(old[part])), list(ages.dated_values(new[part]))
        is_lost = sum(map(_is_closure, now)) < sum(map(_is_closure, was))
        if is_lost and any(map(_is_colour_alone, now)):
            problem = "a colour alone would end its closure; say too whether it is open"
            return f"{parts.as_spelt(parts.whole_of(part), after)}: {problem}"
    return ""


def _is_closure(value: object) -> bool:
    if isinstance(value, Traffic):
        return means_closed(value.status) or value.status == "advisory"
    return isinstance(value, Status) and value.is_ok is False


def _is_colour_alone(value: object) -> bool:
    if isinstance(value, Traffic):
        return bool(value.colour) and not value.status
    return isinstance(value, Status) and bool(value.colour) and value.is_ok is None
