"""Commands that talk to a broker as a hospital or a subscriber would."""

import secrets
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from broker.cli import options
from broker.cli.activity import sending
from broker.cli.mappings import MappingFile, load_mapping
from broker.errors import ConfigError, PeerError, Refusal

if TYPE_CHECKING:
    from broker.kit.client import Target
    from broker.kit.views import View
    from broker.rules.query import Query

commands = Typer()


class PushFormat(StrEnum):
    table = "table"
    hl7 = "hl7"
    json = "json"


@commands.command()
def publish(
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Reports; - is standard input.")],
    broker: options.Url = options.MLLP_URL,
    application: options.Application = options.APPLICATION,
    facility: options.Facility = "",
    token: options.Token = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
    mapping: MappingFile = None,
) -> None:
    """Send reports over mllp://, mllps://, http:// or https://."""
    from broker.kit import publisher
    from broker.kit.client import Target

    target = Target(broker, application, facility, token, ca, cert, key, timeout)
    layout = load_mapping(mapping)
    failed = False
    for file, report in [(file, options.read_file(file)) for file in files]:
        try:
            with sending(str(file), len(report)) as on_sent:
                ack = publisher.publish(target, report, layout, on_sent)
            warnings, errors = ack.warnings, []
            if not ack.accepted:
                errors = ack.errors or [ack.reason]
        except Refusal as refusal:
            warnings, errors = [], [str(refusal)]
        for kind, lines in (("warning", warnings), ("refused", errors)):
            for line in lines:
                options.say(f"{file}: {kind}: {line}")
        if not errors:
            print(f"{file}: accepted")
        failed |= bool(errors)
    raise Exit(failed)


@commands.command()
def subscribe(
    broker: options.Url = options.MLLP_URL,
    tag: Annotated[str, Option(help="The query tag [default: a new one]")] = "",
    count: Annotated[int | None, Option(min=1, help="Cancel after this many messages.")] = None,
    format: Annotated[PushFormat, Option(help="How to show each push.")] = PushFormat.table,
    to: Annotated[str, Option(help="MSH-5: a facility or reporting organisation.")] = "",
    ids: Annotated[list[str] | None, Option("--id", help="Only this facility; repeats.")] = None,
    service: Annotated[list[str] | None, Option(help="Only with this service; repeats.")] = None,
    near: Annotated[str, Option(metavar="LAT,LON,KM", help="Only within this circle.")] = "",
    every: Annotated[int | None, Option(min=1, help="Seconds between scheduled pushes.")] = None,
    application: options.Application = options.APPLICATION,
    facility: options.Facility = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> None:
    """Be a subscriber. Reconnects by itself, and cancels on Ctrl-C."""
    import asyncio

    from broker.formats.hl7v2.z08.queries import read_circle
    from broker.kit import views
    from broker.kit.client import Target
    from broker.rules.query import Query

    target = Target(broker, application, facility, "", ca, cert, key, timeout)
    _check_is_mllp(target)
    options.note_unusual_services(service)
    circle = None
    try:
        if near:
            circle = read_circle(near, ",")
    except ValueError as expected:
        raise ConfigError(f"--near: expected {expected}") from None
    query = Query(
        header=target.header(to),
        tag=tag or f"cli-{secrets.token_hex(4)}",
        facilities=tuple(ids or ()),
        services=tuple(service or ()),
        near=circle,
        every=every,
    )
    view = {"table": views.TableView, "json": views.JsonView, "hl7": views.View}[format]()
    asyncio.run(_watch(target, query, view, count))


def _check_is_mllp(target: "Target") -> None:
    if target.is_http:
        expected = "expected mllp://host:port or mllps://host:port"
        raise ConfigError(f"HAVE_BROKER_URL or --broker: {expected}")


async def _watch(target: "Target", query: "Query", view: "View", count: int | None) -> None:
    import asyncio
    import signal
    from contextlib import aclosing, suppress
    from dataclasses import replace

    from broker.kit import subscriber

    if task := asyncio.current_task():
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    seen = 0
    try:
        async with aclosing(subscriber.follow(target, query)) as events:
            async for event in events:
                if isinstance(event, subscriber.ReceivedPush):
                    seen += 1
                view.show(event)
                if seen == count:
                    break
    except asyncio.CancelledError:
        pass
    finally:
        view.close()
        try:
            if seen:
                await subscriber.cancel(replace(target, timeout=3), query.header, query.tag)
        except PeerError as error:
            options.say(f"subscription {query.tag} is not cancelled: {error}")


@commands.command()
def cancel(
    tag: Annotated[str, Option(help="The subscription's query tag.")],
    broker: options.Url = options.MLLP_URL,
    application: options.Application = options.APPLICATION,
    facility: options.Facility = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> None:
    """Cancel a subscription that was made with the same MSH-3 and MSH-4."""
    import asyncio

    from broker.kit import subscriber
    from broker.kit.client import Target

    target = Target(broker, application, facility, "", ca, cert, key, timeout)
    _check_is_mllp(target)
    asyncio.run(subscriber.cancel(target, target.header(), tag))
    print(f"{tag}: cancelled")
