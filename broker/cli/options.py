"""Options that several commands take, and the reading of their values."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from broker.cli.output import say
from broker.errors import ConfigError

MLLP_URL, HTTP_URL = "mllp://127.0.0.1:2575", "http://127.0.0.1:8575"
APPLICATION = "HAVE-CLI"
TIMEOUT = 60.0


class ListFormat(StrEnum):
    table = "table"
    json = "json"


class ReportFormat(StrEnum):
    table = "table"
    json = "json"
    csv = "csv"


class ViewName(StrEnum):
    stated = "stated"
    dispatch = "dispatch"


class TextFormat(StrEnum):
    text = "text"
    json = "json"


class OutputFormat(StrEnum):
    hl7 = "hl7"
    have = "have"
    json = "json"
    fhir = "fhir"
    csv = "csv"
    xlsx = "xlsx"
    safr = "safr"


TableOrJson = Annotated[ListFormat, Option(help="How to show it.")]
TableJsonOrCsv = Annotated[ReportFormat, Option(help="How to show it.")]
Since = Annotated[str | None, Option(metavar="TIME", help="The period's start.")]
Until = Annotated[str | None, Option(metavar="TIME", help="The period's end.")]
TextOrJson = Annotated[TextFormat, Option(help="How to show it.")]
RequiredConfig = Annotated[
    Path, Option(envvar="HAVE_BROKER_CONFIG", metavar="FILE", help="The TOML configuration.")
]
ConfigFile = Annotated[
    Path | None, Option(envvar="HAVE_BROKER_CONFIG", metavar="FILE", help="A TOML configuration.")
]
Db = Annotated[
    str | None, Option(metavar="PATH|URL", help="The database [default: have-broker.db]")
]
MappingFile = Annotated[
    Path | None, Option(metavar="FILE", help="For a table that does not have our own columns.")
]
FacilityId = Annotated[str, Argument(metavar="FACILITY", help="Its id or alias.")]
Ids = Annotated[list[str] | None, Option("--id", help="Only this facility; repeats.")]
Services = Annotated[list[str] | None, Option(help="Only with this service; repeats.")]
Url = Annotated[str, Option(envvar="HAVE_BROKER_URL", metavar="URL", help="Where the broker is.")]
Application = Annotated[str, Option(help="Our MSH-3.")]
Facility = Annotated[str, Option(help="Our MSH-4.")]
Token = Annotated[str, Option(envvar="HAVE_BROKER_TOKEN", help="The bearer token, for HTTP.")]
Ca = Annotated[Path | None, Option(metavar="FILE", help="The authority to trust, as PEM.")]
Cert = Annotated[Path | None, Option(metavar="FILE", help="Our certificate, for mutual TLS.")]
Key = Annotated[Path | None, Option(metavar="FILE", help="Its key.")]
Timeout = Annotated[
    float, Option(min=0.001, metavar="SECONDS", help="How long to wait for an answer.")
]


def note_unusual_services(services: list[str] | None) -> None:
    """A misspelt code finds nothing, which looks as if there were no beds.

    This is only a note, because a community may have codes of its own.
    """
    if not services:
        return
    from difflib import get_close_matches

    from broker.formats.inputs.service_codes import STANDARD

    known = {code.lower(): code for code in STANDARD}
    for service in services:
        if service and (typed := service.lower()) not in known:
            close = [code for code in known if typed in code] or get_close_matches(typed, known)
            note = f"note: {service!r} is not a standard service code"
            if close:
                note += f"; the closest is {known[close[0]]}"
            say(note)


def read_file(path: Path) -> bytes:
    try:
        if str(path) == "-":
            return sys.stdin.buffer.read()
        return path.read_bytes()
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}") from None


def load_mapping(file: Path | None) -> bytes:
    """Checks the mapping file, and returns its bytes. They are empty if there is no file."""
    if file is None:
        return b""
    from broker.formats.table.mapping import read_mapping

    data = read_file(file)
    try:
        read_mapping(data)
    except ConfigError as error:
        raise ConfigError(f"--mapping: {file}: {error}") from None
    return data
