"""Tells a list for the registry from a faulty report, as the two need different advice."""

from broker.config import units
from broker.errors import Refusal
from broker.formats.common.context import Context
from broker.formats.table.grid import read_grid
from broker.formats.table.mapping import OF_FACILITY
from broker.formats.table.registry import read_registry_table
from broker.kit.validation.findings import Violation

NO_REPORT = Violation(
    "error",
    "the table has no column of ours that gives a status, so it is no report",
    "give a list of facilities to `have-broker registry import`; "
    "for a report, start from `have-broker template`, or give a mapping",
)
_STATUS_FIELDS = {*OF_FACILITY, "service"} - {"remarks"}


def is_registry_list(data: bytes) -> bool:
    try:
        if not read_registry_table(data, None, Context(), units.seconds):
            return False
    except Refusal:
        return False
    try:
        return _STATUS_FIELDS.isdisjoint(read_grid(data, None, Context()).mapping.fields)
    except Refusal:
        return True  # Only the registry knows its columns, as with HIFLD's file.
