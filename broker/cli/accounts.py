"""Commands for the people and systems that the database holds. Most ask a running broker."""

from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option, Typer

from broker.cli import options
from broker.cli.clients import RoleName
from broker.cli.connection import DRILL_WARNING, Call, delete_each, in_path, over_http, read_answer
from broker.cli.options import ListFormat, TextFormat
from broker.cli.output import as_text, print_json, print_table, say
from broker.errors import PeerError

commands = Typer()
users = Typer(help="People's accounts. For admins and managers.", no_args_is_help=True)
commands.add_typer(users, name="user")
systems = Typer(help="Clients that need no edit of the configuration.", no_args_is_help=True)
commands.add_typer(systems, name="system")


class SeesName(StrEnum):
    own = "own"
    region = "region"
    all = "all"


Entry = dict[str, Any]
Email = Annotated[str, Argument(metavar="EMAIL", help="The person's address.")]
Name = Annotated[str, Argument(metavar="NAME", help="Such as valley-his.")]
Roles = Annotated[list[RoleName] | None, Option(help="What it may do; repeats.")]
Facilities = Annotated[
    list[str] | None, Option(metavar="ID", help="An id, a pattern, or * for all; repeats.")
]
Regions = Annotated[list[str] | None, Option(help="A region of the registry; repeats.")]
Sees = Annotated[SeesName | None, Option(help="Whose status it may read.")]
Expires = Annotated[str | None, Option(metavar="DATE", help="Its last day, or never.")]
Networks = Annotated[
    list[str] | None, Option(metavar="CIDR", help="Where its MLLP comes from; repeats.")
]
Application = Annotated[str | None, Option(help="Its MSH-3.")]
Certificate = Annotated[str | None, Option(metavar="NAME", help="The name in its certificate.")]


@commands.command()
def invite_admin(config: options.ConfigFile = None, db: options.Db = None) -> None:
    """Print a link that makes an admin, or lets one back in. Run it on the broker's machine."""
    from broker.config.loading import load
    from broker.kit.setup import first_admin

    print(first_admin.invite(load(config, {"db": db})))
    say("Whoever opens this link becomes an admin. It works once, for 3 days.")


@users.command("add")
@over_http
def add_user(
    call: Call,
    email: Email,
    name: Annotated[str, Option(help="Their name.")],
    role: Roles = None,
    facility: Facilities = None,
    region: Regions = None,
    sees: Sees = None,
    expires: Expires = None,
    format: options.TextOrJson = TextFormat.text,
) -> None:
    """Invite a person, and show the link once."""
    fields = _grant(role, facility, region, sees) | _expiry(expires)
    _show(call("POST", "/api/users", json={"name": name, "email": email, **fields}), format)


@users.command("import")
@over_http
def import_users(
    call: Call,
    file: Annotated[Path, Argument(metavar="FILE", help="A table; - is standard input.")],
    format: options.TextOrJson = TextFormat.text,
) -> None:
    """Invite everyone in a staff list, all or none. Existing accounts stay as they are."""
    answer = call("POST", "/api/users/import", content=options.read_file(file))
    outcome = read_answer(answer, dict[str, list[Any]])
    if format is TextFormat.json:
        print_json(outcome)
        return
    for each in outcome["added"]:
        _show(each, format)
    say(f"{file}: {len(outcome['added'])} invited, {len(outcome['existing'])} had an account")


@users.command("list")
@over_http
def list_users(call: Call, format: options.TableOrJson = ListFormat.table) -> None:
    """Show the people, and when each last did anything."""
    _list(call("GET", "/api/users"), format, {"Name": "name", "Email": "email", "State": "state"})


@users.command("change")
@over_http
def change_user(
    call: Call,
    email: Email,
    name: Annotated[str | None, Option(help="Their name.")] = None,
    role: Roles = None,
    facility: Facilities = None,
    region: Regions = None,
    sees: Sees = None,
    expires: Expires = None,
    disable: Annotated[
        bool | None, Option("--disable/--enable", help="Whether they are kept out.")
    ] = None,
) -> None:
    """Change or disable an account. A list that is given replaces the one it had."""
    fields = _grant(role, facility, region, sees) | _expiry(expires)
    fields |= _given(name=name, disabled=disable)
    _show(call("PATCH", _path_of(call, email), json=_not_empty(fields)))


@users.command("invite")
@over_http
def invite_user(call: Call, email: Email, format: options.TextOrJson = TextFormat.text) -> None:
    """Make a new link for someone who has lost theirs, or forgotten their password."""
    _show(call("POST", f"{_path_of(call, email)}/invite"), format)


@users.command("remove")
@over_http
def remove_user(call: Call, email: Email) -> None:
    """Remove an account. What the person did stays in the events."""
    call("DELETE", _path_of(call, email))
    print(f"{email}: removed")


@systems.command("add")
@over_http
def add_system(
    call: Call,
    name: Name,
    role: Roles = None,
    facility: Facilities = None,
    region: Regions = None,
    sees: Sees = None,
    network: Networks = None,
    application: Application = None,
    certificate: Certificate = None,
    format: options.TextOrJson = TextFormat.text,
) -> None:
    """Add a system, and show its token once."""
    settings = _grant(role, facility, region, sees)
    settings |= _given(
        name=name, networks=network, application=application, certificate=certificate
    )
    _show(call("POST", "/api/clients", json=settings), format)


@systems.command("list")
@over_http
def list_systems(call: Call, format: options.TableOrJson = ListFormat.table) -> None:
    """Show the systems, with those of the configuration."""
    _list(call("GET", "/api/clients"), format, {"Name": "name", "In the file": "read_only"})


@systems.command("change")
@over_http
def change_system(
    call: Call,
    name: Name,
    role: Roles = None,
    facility: Facilities = None,
    region: Regions = None,
    sees: Sees = None,
    network: Networks = None,
    application: Application = None,
    certificate: Certificate = None,
    beds: Annotated[Path | None, Option(metavar="FILE", help="Its bed list, for ADT.")] = None,
    mapping: Annotated[Path | None, Option(metavar="FILE", help="Its tables' mapping.")] = None,
) -> None:
    """Change a system, or upload its bed list or mapping."""
    settings = _grant(role, facility, region, sees)
    settings |= _given(networks=network, application=application, certificate=certificate)
    files = _given(beds=beds, mapping=mapping)
    _not_empty(settings | files)
    uploads = {part: options.read_file(file) for part, file in files.items()}
    path = f"/api/clients/{in_path(name)}"
    if settings:
        _show(call("PATCH", path, json=settings))
    for part, content in uploads.items():
        call("PUT", f"{path}/{part}", content=content)
        print(f"{name}: {files[part]} is uploaded")


@systems.command("rotate")
@over_http
def rotate_system(
    call: Call,
    name: Name,
    overlap: Annotated[str, Option(help="How long the old token still works, such as 24h.")] = "0",
    format: options.TextOrJson = TextFormat.text,
) -> None:
    """Give a system a new token, and show it once."""
    _show(call("POST", f"/api/clients/{in_path(name)}/token", json={"overlap": overlap}), format)


@systems.command("remove")
@over_http
def remove_system(call: Call, name: Name) -> None:
    """Remove a system. Its tokens and connections end at once."""
    delete_each(call, "/api/clients", [name], "removed")


def _given(**fields: object) -> Entry:
    return {name: value for name, value in fields.items() if value is not None}


def _grant(roles: Roles, facilities: Facilities, regions: Regions, sees: Sees) -> Entry:
    """`--region ""` empties the list."""
    bounds = _given(facilities=facilities, regions=regions)
    return _given(roles=roles, sees=sees) | {k: list(filter(None, v)) for k, v in bounds.items()}


def _expiry(expires: str | None) -> Entry:
    return {"expires": None} if expires == "never" else _given(expires=expires)


def _not_empty(fields: Entry) -> Entry:
    if not fields:
        raise BadParameter("give an option that says what to change")
    return fields


def _path_of(call: Call, email: str) -> str:
    for user in read_answer(call("GET", "/api/users"), list[Entry]):
        if user.get("email") == email.strip().lower():
            return f"/api/users/{in_path(user['id'])}"
    raise PeerError(f"{email}: no such person among those that you may manage")


def _show(answer: Any, format: TextFormat = TextFormat.text) -> None:
    entry = read_answer(answer, Entry)
    who = entry.get("email") or entry.get("name")
    for warning in entry.get("warnings", ()):
        say(f"warning: {who}: {warning}")
    if format is TextFormat.json:
        print_json(entry)
        return
    outcome = entry.get("invite") or entry.get("token") or "changed"
    print(as_text(f"{who}: {outcome}{' (also mailed)' if entry.get('mailed') else ''}"))


def _list(answer: Any, format: ListFormat, columns: dict[str, str]) -> None:
    entries = read_answer(answer, list[Entry])
    if any(entry.get("drill") for entry in entries):
        say(f"warning: {DRILL_WARNING}")
    if format is ListFormat.json:
        print_json(entries)
        return
    rows = []
    for entry in entries:
        first = [{True: "yes", False: ""}.get(entry[key], entry[key]) for key in columns.values()]
        bounds = [*entry["facilities"], *(f"region {each}" for each in entry["regions"])]
        used = entry["last_used"] and datetime.fromisoformat(entry["last_used"])
        rows.append((*first, ", ".join(entry["roles"]), ", ".join(bounds), entry["sees"], used))
    print_table((*columns, "Roles", "Facilities", "Sees", "Last used"), rows)
