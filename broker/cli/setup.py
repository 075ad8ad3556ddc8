"""Commands that make a configuration, check one, and renew its certificates."""

import json
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, BadParameter, Exit, Option, Typer

from broker.cli import options
from broker.cli.options import RequiredConfig, TextFormat
from broker.cli.output import print_json, say

commands = Typer()
configuration = Typer(help="Check a configuration.", no_args_is_help=True)
commands.add_typer(configuration, name="config")
certificates = Typer(help="The certificates of init --tls.", no_args_is_help=True)
commands.add_typer(certificates, name="certificate")


@commands.command()
def init(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write broker.toml.")],
    name: Annotated[str, Option(help="Your organisation. Without it, a terminal is asked.")] = "",
    timezone: Annotated[str, Option(help="For times that have no offset.")] = "UTC",
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    public_name: Annotated[
        list[str] | None, Option(metavar="HOST", help="The name that others connect to; repeats.")
    ] = None,
    mllp_port: Annotated[int, Option(min=1, max=65535, help="For HL7.")] = 2575,
    http_port: Annotated[int, Option(min=1, max=65535, help="For the board and API.")] = 8575,
    tls: Annotated[
        bool, Option("--tls", help="Also make a private authority and a certificate.")
    ] = False,
    drill: Annotated[bool, Option("--drill", help="For an exercise, with test data.")] = False,
    format: options.TextOrJson = TextFormat.text,
) -> None:
    """Write a first configuration, and show its admin's invitation and token once."""
    from broker.config.settings import is_loopback
    from broker.kit.setup import first_admin, secret_files, starter

    file = folder / starter.FILE_NAME
    secret_files.check_absent(file)
    names = public_name or []
    if not name:
        if not (sys.stdin.isatty() and sys.stderr.isatty()):
            raise BadParameter("give your organisation's name", param_hint="'--name'")
        name = typer.prompt("Your organisation's name", err=True)
        timezone = typer.prompt("Its time zone", timezone, value_proc=_time_zone, err=True)
        if is_loopback(host) and typer.confirm("Will other machines connect?", err=True):
            host = "0.0.0.0"
            names = names or [typer.prompt("This machine's name, as they know it", err=True)]
            tls = tls or typer.confirm("Make certificates for a pilot?", default=True, err=True)
    choices = starter.Choices(name, timezone, host, names, mllp_port, http_port, tls, drill)
    config, token = starter.write(folder, choices)
    invite = first_admin.invite(config)
    if not (tls or is_loopback(host)):
        say("warning: without TLS, tokens cross the network in the clear")
    if format is TextFormat.json:
        print_json({"config": str(file), "name": "admin", "token": token, "invite": invite})
        return
    flag = f"--config {shlex.quote(str(file))}"
    print(f"Wrote {file}. Start the broker:\n\n  have-broker serve {flag}\n")
    print("Then open this link to make your own account. It works once, for 3 days.\n")
    print(f"invite: {invite}\n")
    print("For commands and scripts, keep the admin's token, which is shown only this once:\n")
    print(f"token: {token}")
    if tls:
        print(f"\nBrowsers and peers must trust {folder / 'tls/ca.pem'}; commands take it as --ca.")


def _time_zone(answer: str) -> str:
    from broker.config.units import zone

    try:
        zone(answer)
    except ValueError as expected:
        raise BadParameter(str(expected)) from None
    return answer


@commands.command()
def drill(
    folder: Annotated[Path, Argument(metavar="DIR", help="Where to write the drill's files.")],
    config: RequiredConfig,
    db: options.Db = None,
    mllp_port: Annotated[int, Option(min=1, max=65535, help="The drill's, for HL7.")] = 2576,
    http_port: Annotated[int, Option(min=1, max=65535, help="The drill's board and API.")] = 8576,
    public_url: Annotated[str, Option(metavar="URL", help="The drill's, behind a proxy.")] = "",
) -> None:
    """Make a drill broker with the live one's registry, policies and people, and no status."""
    from broker.kit.setup import drill as drill_folder
    from broker.kit.setup.starter import FILE_NAME

    address = drill_folder.Address(mllp_port, http_port, public_url)
    made = drill_folder.write(folder, config, db, address)
    # The record of someone who was removed is copied too, but is nobody to count.
    kinds = [each.kind for each in made.documents if not json.loads(each.body).get("removed")]
    print(f"registered facilities: {kinds.count('registry')}")
    print(f"policies: {len(made.config.policies)}")
    print(f"people: {kinds.count('people')}")
    print(f"systems: {kinds.count('systems') + len(made.config.clients)}")
    print(f"left out: {', '.join(['all status and history', *made.left_out])}")
    if made.config.sso:
        say("note: for single sign-on, the provider must allow the drill's address too")
    print(f"start it with: have-broker serve --config {shlex.quote(str(folder / FILE_NAME))}")


@configuration.command("check")
def check_config(config: RequiredConfig, format: options.TextOrJson = TextFormat.text) -> None:
    """Find what would stop or harm a start, without starting. Exits with 1 on errors."""
    from broker.kit.setup.config_check import check
    from broker.kit.terminal import printable

    found = check(config)
    if format is TextFormat.json:
        print_json({"errors": found.errors, "warnings": found.warnings})
    else:
        for kind, lines in (("error", found.errors), ("warning", found.warnings)):
            for line in lines:
                print(f"{kind}: {printable(line)}")
        print(f"{config}: errors: {len(found.errors)}, warnings: {len(found.warnings)}")
    raise Exit(bool(found.errors))


@certificates.command()
def renew(
    config: RequiredConfig,
    client: Annotated[
        list[str] | None, Option(metavar="NAME", help="This client's instead; repeats.")
    ] = None,
) -> None:
    """Renew the broker's certificate for a year. Keys and tokens stay the same."""
    from broker.config.loading import load
    from broker.kit.setup import renewal

    renewed = renewal.renew(load(config), client or ())
    for each in renewed:
        print(f"{each.file}: valid until {each.certificate.not_valid_after_utc:%Y-%m-%d}")
    if any(each.ends_with_authority for each in renewed):
        say("warning: that is less than a year, because the authority expires then")
    if client:
        say("Hand each file to its client. The old certificate works until it expires.")
    else:
        say("A broker that is running takes it on SIGHUP.")
