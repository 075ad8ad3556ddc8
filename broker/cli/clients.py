"""Commands that edit the clients of a configuration file."""

import os
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option, Typer

from broker.cli import options
from broker.cli.connection import Call, over_http, read_answer
from broker.cli.options import ListFormat, RequiredConfig, TextFormat
from broker.cli.output import print_json, print_table, progress_bar, say
from broker.errors import ConfigError

if TYPE_CHECKING:
    from broker.config.settings import Client
    from broker.kit.setup.enrolment import Credentials

commands = Typer()
clients = Typer(help="Who may connect. These edit the configuration.", no_args_is_help=True)
commands.add_typer(clients, name="client")
_RELOAD = "A broker that is running takes the change on SIGHUP."
ClientName = Annotated[str, Argument(metavar="NAME", help="The client.")]


class RoleName(StrEnum):
    publish = "publish"
    subscribe = "subscribe"
    coordinate = "coordinate"
    admin = "admin"
    manage = "manage"


@clients.command()
@over_http
def add(
    call: Call,
    config: RequiredConfig,
    name: Annotated[str, Argument(metavar="NAME", help="Such as community-hospital.")] = "",
    role: Annotated[list[RoleName] | None, Option(help="What it may do; repeats.")] = None,
    facility: Annotated[
        list[str] | None, Option(metavar="ID", help="An id or a pattern; repeats [default: all]")
    ] = None,
    network: Annotated[
        list[str] | None, Option(metavar="CIDR", help="Where its MLLP comes from; repeats.")
    ] = None,
    application: Annotated[str, Option(help="Its MSH-3.")] = "",
    certificate: Annotated[str, Option(metavar="NAME", help="The name in its certificate.")] = "",
    issue_certificate: Annotated[
        bool, Option("--issue-certificate", help="Sign one, with the authority of init --tls.")
    ] = False,
    beds: Annotated[Path | None, Option(metavar="FILE", help="Its bed list, for ADT.")] = None,
    mapping: Annotated[Path | None, Option(metavar="FILE", help="Its tables' mapping.")] = None,
    from_registry: Annotated[
        bool, Option("--from-registry", help="A publisher for each facility that has none.")
    ] = False,
    region: Annotated[str, Option(help="With --from-registry: only this region.")] = "",
    format: options.TextOrJson = TextFormat.text,
) -> None:
    """Add a client, and show its token once, on a sheet to hand over."""
    from broker.config.loading import load
    from broker.kit.setup import enrolment

    if certificate and issue_certificate:
        raise BadParameter("give either --certificate or --issue-certificate")
    roles = list(dict.fromkeys(each.value for each in role or ()))
    if from_registry:
        if any((name, facility, network, application, certificate, beds)):
            raise BadParameter(
                "--from-registry takes no NAME, --facility, --network, --application, "
                "--certificate or --beds, which are each of one client"
            )
        new = _for_registered(call, config, region)
        roles = list(dict.fromkeys(["publish", *roles]))
    elif not (name and roles) or region:
        raise BadParameter("give NAME and --role, or else --from-registry and perhaps --region")
    else:
        new = [{"name": name, "facilities": facility}]
    shared = {
        "networks": network,
        "application": application,
        "certificate": certificate,
        "beds": _relative_to_config(config, beds),
        "mapping": _relative_to_config(config, mapping),
    }
    merged = ({"name": each["name"], "roles": roles} | each | shared for each in new)
    settings = [{key: value for key, value in each.items() if value} for each in merged]
    # A key takes about a tenth of a second to make, so thousands of clients take minutes.
    with progress_bar(f"Adding clients: {len(settings):,}"):
        added = enrolment.add(config, settings, issue_certificates=issue_certificate)
    if format is TextFormat.json and from_registry:
        print_json([each._asdict() for each in added])
    else:
        _print_sheets(added, format)
    if "publish" in roles and not (facility or from_registry):
        say(f"warning: without --facility, {name} may report any id that nobody owns")
    for problem in enrolment.mllp_conflicts(load(config)):
        say(f"warning: {problem}")
    say(f"Clients added to {config}: {len(added)}. {_RELOAD}")


@clients.command("list")
def list_clients(config: RequiredConfig, format: options.TableOrJson = ListFormat.table) -> None:
    """Show the clients, and how each is known."""
    from broker.config.loading import load

    rows = [_as_json(client) for client in load(config).clients]
    if format is ListFormat.json:
        print_json(rows)
    elif rows:
        print_table(("Name", "Roles", "Facilities", "Known by"), map(_row, rows))
    else:
        print("the file has no clients, so until an account is stored everyone has every role")


@clients.command()
def rotate(
    name: ClientName, config: RequiredConfig, format: options.TextOrJson = TextFormat.text
) -> None:
    """Give a client a new token, and show it once."""
    from broker.kit.setup import enrolment

    _print_sheets([enrolment.rotate(config, name)], format)
    say("The old token works until the broker gets SIGHUP, or is restarted.")


@clients.command()
def remove(name: ClientName, config: RequiredConfig) -> None:
    """Remove a client."""
    from broker.kit.setup import enrolment

    enrolment.remove(config, name)
    print(f"{name}: removed")
    say("It can still connect until the broker gets SIGHUP, or is restarted.")


def _for_registered(call: Call, file: Path, region: str) -> list[dict[str, Any]]:
    from broker.config.loading import load
    from broker.kit.setup.enrolment import for_registered

    config = load(file)
    entries = read_answer(call("GET", "/api/registry"), list[dict[str, Any]])
    if region:
        entries = [entry for entry in entries if region in entry.get("regions", ())]
    if not entries:
        raise ConfigError("no registered facility matches; see `registry list`")
    return for_registered(entries, config)


def _relative_to_config(config: Path, file: Path | None) -> str:
    """A path on the command line starts at the working folder; in the file, at its own."""
    if file is None:
        return ""
    folder, file = config.parent.resolve(), file.parent.resolve() / file.name
    if file.is_relative_to(folder):
        file = file.relative_to(folder)
    return os.fspath(file)


def _print_sheets(credentials: list["Credentials"], format: TextFormat) -> None:
    for number, each in enumerate(credentials):
        if format is TextFormat.json:
            print_json(each._asdict())
            continue
        if number:
            print(f"\n{'-' * 72}\n")
        print(each.sheet, end="")
        if each.files:
            say(f"Hand over with the sheet: {', '.join(each.files)}")


def _as_json(client: "Client") -> dict[str, Any]:
    known_by = [str(network) for network in client.networks]
    if client.token_sha256:
        known_by.insert(0, "token")
    if client.certificate:
        known_by.append(f"certificate {client.certificate}")
    if client.application:
        known_by.append(f"MSH-3 {client.application}")
    return {
        "name": client.name,
        "roles": sorted(client.roles),
        "facilities": client.facilities,
        "known_by": known_by,
    }


def _row(client: dict[str, Any]) -> tuple[str, ...]:
    facilities = ["all"] if client["facilities"] is None else client["facilities"]
    return client["name"], *map(", ".join, (client["roles"], facilities, client["known_by"]))
