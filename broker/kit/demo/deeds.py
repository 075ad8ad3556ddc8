"""What people do in a scenario, as opposed to what the hospitals' feeds report."""

from typing import NamedTuple


class Ask(NamedTuple):
    """The coordinator asks a region's hospitals how many patients they can take."""

    title: str
    region: str
    due: float  # Seconds, at speed 1.


class Acknowledge(NamedTuple):
    facility: str


class GiveCounts(NamedTuple):
    facility: str
    triage: dict[str, int]
    by_phone: bool = False  # The coordinator then enters them.


class SendPatients(NamedTuple):
    facility: str
    so_far: dict[str, int]


class Divert(NamedTuple):
    facility: str
    reason: str
    lasts: float  # Seconds, at speed 1.


class StandDown(NamedTuple):
    """The coordinator closes the request."""


Deed = Ask | Acknowledge | GiveCounts | SendPatients | Divert | StandDown


class Cue(NamedTuple):
    second: int
    story: str
    deed: Deed
