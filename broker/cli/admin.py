"""Commands for whoever runs the broker."""

import secrets
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, delete_each, over_http, read_answer
from broker.cli.options import ListFormat
from broker.cli.output import print_json, print_table
from broker.errors import ConfigError, PeerError

commands = Typer()
_alerts = Typer(help="Work with the configured alerts.", no_args_is_help=True)
commands.add_typer(_alerts, name="alerts")


class SubscriptionAction(StrEnum):
    list = "list"
    cancel = "cancel"


@commands.command()
def token() -> None:
    """Make a token for a client, and the line for its configuration."""
    from broker.core.access import token_hash

    secret = secrets.token_hex(32)
    print(f"token: {secret}")
    print(f'token_sha256 = "{token_hash(secret)}"')


@commands.command()
def backup(
    target: Annotated[Path, Argument(metavar="FILE", help="The copy to make.")],
    config: options.ConfigFile = None,
    db: options.Db = None,
) -> None:
    """Take a consistent copy of a SQLite database, also while the broker runs."""
    from broker.config import units
    from broker.config.loading import load
    from broker.store.sqlite import store as sqlite

    source = load(config, {"db": db}).db
    if "://" in source:
        raise ConfigError("backup is for SQLite; use pg_dump for PostgreSQL")
    if not target.parent.is_dir():
        raise ConfigError(f"there is no folder {target.parent} to put the backup in")
    sqlite.backup(units.path(source), target)
    print(f"{target}: written")


@commands.command()
def restore(
    source: Annotated[
        Path | None,
        Argument(
            metavar="[FILE]",
            help="A SQLite backup. Leave it out for a database that other tools have restored.",
        ),
    ] = None,
    config: options.ConfigFile = None,
    db: options.Db = None,
    replaced: Annotated[
        str | None,
        Option(
            metavar="DB",
            help="Where the database that is replaced still is, if that is not at --db.",
        ),
    ] = None,
) -> None:
    """Go back to a backup, and tell every subscriber so. Stop the broker first."""
    import asyncio

    from broker.config.loading import load
    from broker.store import restoring

    settings = load(config, {"db": db})
    target = settings.db
    if source is None and replaced == target:
        raise ConfigError("--replaced names the database that was restored; give the one before it")
    if source is None:
        restored = asyncio.run(restoring.mark_restored(target, settings.overdue_after, replaced))
    elif "://" in target:
        raise ConfigError("restore PostgreSQL with its own tools, then run restore without FILE")
    else:
        restored = asyncio.run(
            restoring.restore(source, target, settings.overdue_after, replaced or target)
        )
    if restored.set_aside:
        print(f"the database that was replaced is now {restored.set_aside}")
    if restored.last_report:
        when = restored.last_report.isoformat(timespec="seconds")
        print(f"restored to the status of {when}; later reports are undone")
    print(f"facilities marked RESTORED until they report again: {restored.facilities}")
    print(f"subscriptions that will be pushed their whole scope: {restored.subscriptions}")
    print("everyone must sign in again")
    for heading, lines in restored.notes.items():
        if lines:
            print(f"{heading}:", *lines, sep="\n  ")


@commands.command()
def scrub(config: options.ConfigFile = None, db: options.Db = None) -> None:
    """Clear patient data from stored messages and reports. With SQLite, stop the broker first."""
    import asyncio

    from broker.config.loading import load
    from broker.formats import inputs
    from broker.store import scrubbing

    target = load(config, {"db": db}).db
    for table, rows in asyncio.run(scrubbing.scrub(target, inputs.storable)).items():
        print(f"{table}: {rows} scrubbed")


@commands.command()
def copy(
    source: Annotated[
        str, Argument(metavar="FILE", help="The SQLite database of a stopped broker.")
    ],
    target: Annotated[str, Argument(metavar="URL", help="An empty PostgreSQL database.")],
) -> None:
    """Copy everything from SQLite to PostgreSQL, and check it."""
    import asyncio

    from broker.store import copying

    for table, rows in asyncio.run(copying.copy(source, target)).items():
        print(f"{table}: {rows} rows copied and checked")


@_alerts.command("test")
def send_test(
    name: Annotated[str | None, Argument(metavar="[NAME]", help="Only this alert.")] = None,
    config: options.ConfigFile = None,
) -> None:
    """Send a test message to each address of each alert. No broker need be running."""
    from broker.config.loading import load
    from broker.core.alerts.wording import sample_alert
    from broker.outputs.alerts import destinations

    settings = load(config)
    by_name = destinations(settings)
    if not by_name:
        raise ConfigError("there are no [[alerts]]; name the configuration with --config")
    if name is not None:
        if name not in by_name:
            raise ConfigError(f"no alert is named {name}; there are: {', '.join(by_name)}")
        by_name = {name: by_name[name]}
    has_failed = False
    for alert, addresses in by_name.items():
        for address in addresses:
            try:
                address.send_and_wait(sample_alert(alert, settings))
                print(f"{alert} {address.label}: sent")
            except PeerError as error:
                has_failed = True
                print(f"{alert} {address.label}: FAILED: {error}")
    if has_failed:
        raise Exit(1)


@commands.command()
@over_http
def subscriptions(
    call: Call,
    action: Annotated[
        SubscriptionAction, Argument(metavar="[list|cancel]")
    ] = SubscriptionAction.list,
    ids: Annotated[list[str] | None, Argument(metavar="[ID]...", help="Those to cancel.")] = None,
    format: options.TableOrJson = ListFormat.table,
) -> None:
    """List subscriptions with their health, or cancel some by id. For admins."""
    if bool(ids) != (action is SubscriptionAction.cancel):
        raise ConfigError("expected `subscriptions list` or `subscriptions cancel ID...`")
    if ids:
        delete_each(call, "/api/subscriptions", ids, "cancelled")
        return
    found = read_answer(call("GET", "/api/subscriptions"), list[dict[str, Any]])
    if format is ListFormat.json:
        print_json(found)
    elif found:
        keys = ("id", "client", "application", "tag", "state", "lag_seconds", "last_error")
        print_table(
            ("Id", "Client", "MSH-3", "Tag", "State", "Lag (s)", "Last error"),
            ([status.get(key) for key in keys] for status in found),
        )
    else:
        print("no subscriptions")
