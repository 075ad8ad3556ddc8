"""Words that mean closed or unknown, even where HAVE's list for an element lacks them."""

import re
import unicodedata

_PUNCTUATION = re.compile(r"[\s/_-]+")

# Whatever one of these is said of can take no patient.
CLOSURES = (
    "Closed",
    "TemporarilyClosed",
    "Evacuating",
    "Evacuated",
    "Evacuation",
    "Full",
    "Exceeded",
    "NotAvailable",
    "Unavailable",
    "OutOfService",
    "Offline",
    "Divert",
    "Diverted",
    "Diverting",
    "Diversion",
    "OnDivert",
    "OnDiversion",
    "Bypass",
    "OnBypass",
    "Lockdown",
    "Quarantine",
)
UNKNOWNS = ("Unknown", "UNK", "NotKnown", "NotReported", "Unspecified", "NoInformation", "NoData")


def caseless(id: str) -> str:
    """The same for ids that differ only in case, or in the width of their characters."""
    return unicodedata.normalize("NFKC", id).casefold()


def loosely(word: str) -> str:
    """A listed word in the form that it matches in: Vacant/Available is VacantAvailable."""
    return _PUNCTUATION.sub("", word.lower())


_CLOSURES = frozenset(map(loosely, CLOSURES))
_UNKNOWNS = frozenset(map(loosely, UNKNOWNS))


def means_closed(word: str) -> bool:
    return loosely(word) in _CLOSURES


def means_unknown(word: str) -> bool:
    return loosely(word) in _UNKNOWNS
