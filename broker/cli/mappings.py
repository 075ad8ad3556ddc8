"""The `--mapping` option, for every command that reads tables."""

from pathlib import Path
from typing import Annotated

from typer import Option

from broker.cli import options
from broker.errors import ConfigError

MappingFile = Annotated[
    Path | None, Option(metavar="FILE", help="For a table that does not have our own columns.")
]


def load_mapping(file: Path | None) -> bytes:
    """The mapping as it is written, once it is known to be good. Empty if there is none."""
    if file is None:
        return b""
    from broker.formats.table.mapping import read_mapping

    data = options.read_file(file)
    try:
        read_mapping(data)
    except ConfigError as error:
        raise ConfigError(f"--mapping: {file}: {error}") from None
    return data
