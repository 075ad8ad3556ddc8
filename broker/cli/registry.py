"""Commands for the registry. They ask a running broker, over HTTP."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, delete_each, in_path, over_http, read_answer
from broker.cli.options import ListFormat
from broker.cli.output import print_json, print_table, progress_bar, say
from broker.errors import ConfigError, Refusal

commands = Typer()
registry = Typer(help="What the region knows of its facilities.", no_args_is_help=True)
commands.add_typer(registry, name="registry")
_MAX_LISTED = 20  # The most errors that are printed, and the most ids in one warning.
_Id = Annotated[str, Argument(metavar="ID", help="Its own id, not an alias.")]
_Name = Annotated[str, Argument(metavar="NAME")]


@registry.command("import")
@over_http
def import_table(
    call: Call,
    file: Annotated[
        Path, Argument(metavar="FILE", help="A table, or a list in JSON; - is standard input.")
    ],
    mapping: Annotated[
        Path | None, Option(metavar="FILE", help="Which column is which, as TOML.")
    ] = None,
) -> None:
    """Register the facilities of a table, all or none. It erases nothing. For admins."""
    with progress_bar(f"Reading {file}"):
        entries = _entries(file, mapping)
    with progress_bar(f"Registering {len(entries):,} facilities"):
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
    format: options.TableOrJson = ListFormat.table,
) -> None:
    """Show the registered facilities, and which have never reported."""
    entries = read_answer(call("GET", "/api/registry"), list[dict[str, Any]])
    if any(entry.get("drill") for entry in entries):
        say("warning: DRILL: this is exercise data")
    if region:
        entries = [entry for entry in entries if region in entry.get("regions", ())]
    if format is ListFormat.json:
        print_json(entries)
    elif entries:
        print_table(
            ("Id", "Name", "Regions", "Aliases", "State"), map(_row, entries), fold_ids=True
        )
    else:
        print("no registered facility matches")


@registry.command()
@over_http
def add(
    call: Call,
    id: _Id,
    name: _Name,
    region: Annotated[list[str] | None, Option(help="A region that it is in; repeats.")] = None,
) -> None:
    """Register one facility. For admins."""
    if id in _registered(call):
        raise ConfigError(f"{id} is registered already")
    call("POST", "/api/registry", json=[{"id": id, "name": name, "regions": region or []}])
    print(f"{id}: added")


@registry.command()
@over_http
def rename(
    call: Call,
    id: _Id,
    name: _Name,
    reports_win: Annotated[
        bool, Option("--reports-win", help="Use this name only where its reports give none.")
    ] = False,
) -> None:
    """Give a facility a name, which is shown whatever its reports say. For admins."""
    if id not in _registered(call):
        raise ConfigError(f"{id} is not registered; check the id, or use `registry add` first")
    call("POST", "/api/registry", json=[{"id": id, "name": name, "name_wins": not reports_win}])
    print(f"{id}: renamed")


@registry.command()
@over_http
def merge(
    call: Call,
    old: Annotated[str, Argument(metavar="OLD", help="The id of the facility that goes.")],
    new: Annotated[str, Argument(metavar="NEW", help="The id of the one that stays.")],
) -> None:
    """Retire a facility, and give its ids, people and systems to another. For admins."""
    call("POST", f"/api/registry/{in_path(old)}/merge", json={"into": new})
    print(f"{old}: merged into {new}")


@registry.command()
@over_http
def retire(
    call: Call,
    ids: Annotated[list[str], Argument(metavar="ID...", help="Their own ids, not aliases.")],
) -> None:
    """Retire facilities that have closed for good. For admins."""
    delete_each(call, "/api/registry", ids, "retired")


def _registered(call: Call) -> set[str]:
    return {each["id"] for each in read_answer(call("GET", "/api/registry"), list[dict[str, Any]])}


def _entries(file: Path, mapping_file: Path | None) -> list[dict[str, Any]]:
    from broker.config import units
    from broker.formats.common.context import Context
    from broker.formats.table.mapping import read_mapping
    from broker.formats.table.registry import read_registry_file

    mapping = read_mapping(options.load_mapping(mapping_file)) if mapping_file else None
    context = Context()
    try:
        entries = read_registry_file(options.read_file(file), mapping, context, units.seconds)
    except Refusal as refusal:
        raise ConfigError(f"{file}: {refusal}") from None
    for warning in context.reading.warnings:
        say(f"{file}: warning: {warning}")
    if errors := context.reading.errors:
        for finding in errors[:_MAX_LISTED]:
            say(f"{file}: {finding}")
        raise ConfigError(f"{file}: nothing was imported; faults: {len(errors)}")
    if not entries:
        raise ConfigError(f"{file}: it lists no facility")
    return entries


def _warn(what: str, ids: set[str]) -> None:
    if not ids:
        return
    listed = ", ".join(sorted(ids)[:_MAX_LISTED])
    if len(ids) > _MAX_LISTED:
        listed += f" and {len(ids) - _MAX_LISTED} more"
    say(f"warning: {what}: {listed}")


def _row(entry: dict[str, Any]) -> tuple[str, ...]:
    regions, aliases = ("; ".join(entry.get(name, ())) for name in ("regions", "aliases"))
    state = "has reported" if entry.get("reported") else "never reported"
    if entry.get("retired"):
        state = "merged" if entry.get("merged") else "retired"
    return entry["id"], entry.get("name", ""), regions, aliases, state
