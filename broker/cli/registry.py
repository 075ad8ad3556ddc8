"""Commands for the registry. They ask a running broker, over HTTP."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option, Typer

from broker.cli import options
from broker.cli.activity import working
from broker.cli.connecting import Call, over_http
from broker.cli.querying import ListFormat, print_json, read_answer
from broker.errors import ConfigError, PeerError, Refusal

if TYPE_CHECKING:
    from rich.table import Table

commands = Typer()
registry = Typer(help="What the region knows of its facilities.", no_args_is_help=True)
commands.add_typer(registry, name="registry")
_MOST_LINES = 20  # Of errors, or of ids in a warning.


@registry.command("import")
@over_http
def import_table(
    call: Call,
    file: Annotated[Path, Argument(metavar="FILE", help="A table; - is standard input.")],
    mapping: Annotated[
        Path | None, Option(metavar="FILE", help="Which column is which, as TOML.")
    ] = None,
) -> None:
    """Register the facilities of a table, all or none. It erases nothing. For admins."""
    with working(f"Reading {file}"):
        entries = _entries(file, mapping)
    with working(f"Registering {len(entries):,} facilities"):
        answer = call("POST", "/api/registry", json=entries)
    outcome = read_answer(answer, dict[str, list[str]])
    added, changed, retired = (outcome.get(name, []) for name in ("added", "changed", "retired"))
    closed = {entry["id"] for entry in entries if entry.get("closed")}
    _warn("closed in the file, but not retired, as the broker knows them", closed - set(retired))
    _warn("in the file, but still retired", set(retired) - closed)
    unchanged = len(entries) - len(added) - len(changed)
    summary = f"{file}: {len(added)} added, {len(changed)} changed, {unchanged} unchanged"
    if retired:
        summary += f"; {len(retired)} of these are retired"
    print(summary)


@registry.command("list")
@over_http
def list_entries(
    call: Call,
    region: Annotated[str, Option(help="Only those in this region.")] = "",
    format: Annotated[ListFormat, Option(help="How to show them.")] = ListFormat.table,
) -> None:
    """Show the registered facilities, and which have never reported."""
    from broker.kit.table import stdout_console

    entries = read_answer(call("GET", "/api/registry"), list[dict[str, Any]])
    if any(entry.get("drill") for entry in entries):
        options.say("warning: DRILL: this is exercise data")
    if region:
        entries = [entry for entry in entries if region in entry.get("regions", ())]
    if format is ListFormat.json:
        print_json(entries)
    elif entries:
        stdout_console().print(_table(entries))
    else:
        print("no registered facility matches")


@registry.command()
@over_http
def retire(
    call: Call,
    ids: Annotated[list[str], Argument(metavar="ID...", help="Their own ids, not aliases.")],
) -> None:
    """Retire facilities that have closed for good. For admins."""
    from broker.kit import http

    for id in ids:
        try:
            call("DELETE", f"/api/registry/{http.in_path(id)}")
        except PeerError as error:
            raise PeerError(f"{id}: {error}") from None
        print(f"{id}: retired")


def _entries(file: Path, mapping_file: Path | None) -> list[dict[str, Any]]:
    from broker.config import units
    from broker.formats.common.context import Context
    from broker.formats.table.mapping import read_mapping
    from broker.formats.table.registry import read_registry_table

    mapping = None
    if mapping_file:
        text = options.read_file(mapping_file)
        try:
            mapping = read_mapping(text)
        except ConfigError as error:
            raise ConfigError(f"{mapping_file}: {error}") from None
    context = Context()
    try:
        entries = read_registry_table(options.read_file(file), mapping, context, units.seconds)
    except Refusal as refusal:
        raise ConfigError(f"{file}: {refusal}") from None
    for warning in context.reading.warnings:
        options.say(f"{file}: warning: {warning}")
    if errors := context.reading.errors:
        for finding in errors[:_MOST_LINES]:
            options.say(f"{file}: {finding}")
        raise ConfigError(f"{file}: nothing was imported; faults: {len(errors)}")
    if not entries:
        raise ConfigError(f"{file}: it lists no facility")
    return entries


def _warn(what: str, ids: set[str]) -> None:
    if not ids:
        return
    listed = ", ".join(sorted(ids)[:_MOST_LINES])
    if len(ids) > _MOST_LINES:
        listed += f" and {len(ids) - _MOST_LINES} more"
    options.say(f"warning: {what}: {listed}")


def _table(entries: list[dict[str, Any]]) -> "Table":
    from rich import box
    from rich.table import Column, Table
    from rich.text import Text

    from broker.kit.table import printable

    headings = ("Id", "Name", "Regions", "Aliases", "State")
    table = Table(*(Column(each, overflow="fold") for each in headings), box=box.SIMPLE_HEAD)
    for entry in entries:
        regions, aliases = ("; ".join(entry.get(name, ())) for name in ("regions", "aliases"))
        cells = (entry["id"], entry.get("name", ""), regions, aliases, _state(entry))
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return table


def _state(entry: dict[str, Any]) -> str:
    if entry.get("retired"):
        return "retired"
    if entry.get("reported"):
        return "has reported"
    return "never reported"
