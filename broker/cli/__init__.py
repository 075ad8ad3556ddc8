"""The `have-broker` command.

Each command imports what it needs when it runs, so that the client commands start quickly.
"""

import io
import os
import sys
from typing import Annotated

import typer

from broker.cli import (
    accounts,
    admin,
    checks,
    clients,
    diversions,
    events,
    facilities,
    files,
    messaging,
    registry,
    restrictions,
    serve,
    setup,
    status_requests,
    summary,
)
from broker.cli.output import say
from broker.errors import BrokerError

app = typer.Typer(
    help="The HL7 v2.8 subscription broker for hospital availability (EDXL-HAVE).",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for module in (
    setup,
    serve,
    accounts,
    clients,
    messaging,
    files,
    checks,
    facilities,
    registry,
    restrictions,
    diversions,
    status_requests,
    summary,
    events,
    admin,
):
    app.add_typer(module.commands)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"have-broker {version('have-broker')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # A character that the terminal lacks is shown as an escape, and does not end the command.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="have-broker")
    except BrokerError as error:
        say(f"error: {error}")
        sys.exit(1)
    except BrokenPipeError:  # As under `| head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
