"""Commands that talk to a broker as a hospital or a subscriber would."""

import secrets
from contextlib import aclosing, nullcontext
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, Typer

from broker.cli import options
from broker.cli.connection import make_target, over_mllp, run_until_stopped, with_options_of
from broker.cli.options import MappingFile, ViewName, load_mapping
from broker.cli.output import progress_bar, say
from broker.errors import ConfigError, PeerError, Refusal

if TYPE_CHECKING:
    from broker.kit.client import Target
    from broker.kit.views import View
    from broker.rules.query import Query

commands = Typer()
_LARGE_REPORT = 256 * 2**10  # Bytes. A smaller one is sent too quickly to need a progress bar.


class PushFormat(StrEnum):
    table = "table"
    hl7 = "hl7"
    json = "json"


@commands.command()
@with_options_of(make_target)
def publish(
    target: "Target",
    files: Annotated[list[Path], Argument(metavar="FILE...", help="Reports; - is standard input.")],
    mapping: MappingFile = None,
) -> None:
    """Send reports over mllp://, mllps://, http:// or https://."""
    from broker.kit import publisher

    mapping_toml = load_mapping(mapping)
    failed = False
    for file, report in [(file, options.read_file(file)) for file in files]:
        bar = progress_bar(
            f"Sending {file} ({len(report) / 10**6:.1f} MB)", f"The broker is storing {file}"
        )
        try:
            with bar if len(report) >= _LARGE_REPORT else nullcontext() as on_sent:
                ack = publisher.publish(target, report, mapping_toml, on_sent)
            warnings, errors = ack.warnings, []
            if not ack.accepted:
                errors = ack.errors or [ack.reason]
        except Refusal as refusal:
            warnings, errors = [], [str(refusal)]
        for kind, lines in (("warning", warnings), ("refused", errors)):
            for line in lines:
                say(f"{file}: {kind}: {line}")
        if not errors:
            print(f"{file}: accepted")
        failed |= bool(errors)
    raise Exit(failed)


@commands.command()
@over_mllp
def subscribe(
    target: "Target",
    tag: Annotated[str, Option(help="The query tag [default: a new one]")] = "",
    count: Annotated[int | None, Option(min=1, help="Cancel after this many messages.")] = None,
    format: Annotated[PushFormat, Option(help="How to show each push.")] = PushFormat.table,
    to: Annotated[str, Option(help="MSH-5: a facility or reporting organisation.")] = "",
    ids: options.Ids = None,
    service: options.Services = None,
    near: Annotated[str, Option(metavar="LAT,LON,KM", help="Only within this circle.")] = "",
    every: Annotated[int | None, Option(min=1, help="Seconds between scheduled pushes.")] = None,
    view: Annotated[
        ViewName | None, Option(help="[default: dispatch for a table, and otherwise stated]")
    ] = None,
) -> None:
    """Be a subscriber. Reconnects by itself, and cancels on Ctrl-C."""
    from broker.formats.hl7v2.z08.queries import read_circle
    from broker.kit import views
    from broker.rules.query import Query

    _check_is_mllp(target)
    options.note_unusual_services(service)
    try:
        circle = read_circle(near, ",") if near else None
    except ValueError as expected:
        raise ConfigError(f"--near: expected {expected}") from None
    if view is None and format is PushFormat.table:
        view = ViewName.dispatch  # Programs that read the other formats expect the stated view.
    query = Query(
        header=target.header(to),
        tag=tag or f"cli-{secrets.token_hex(4)}",
        facilities=tuple(ids or ()),
        services=tuple(service or ()),
        near=circle,
        every=every,
        dispatch=view is ViewName.dispatch,
    )
    shown = {"table": views.TableView, "json": views.JsonView, "hl7": views.View}[format]()
    run_until_stopped(_watch(target, query, shown, count))


def _check_is_mllp(target: "Target") -> None:
    if target.is_http:
        expected = "expected mllp://host:port or mllps://host:port"
        raise ConfigError(f"HAVE_BROKER_URL or --broker: {expected}")


async def _watch(target: "Target", query: "Query", view: "View", count: int | None) -> None:
    from dataclasses import replace

    from broker.kit import subscriber
    from broker.rules.messages import HEARTBEATS

    seen, is_subscribed = 0, False
    try:
        async with aclosing(subscriber.follow(target, query)) as events:
            async for event in events:
                if isinstance(event, subscriber.ReceivedPush):
                    is_subscribed = True
                    if event.kind not in HEARTBEATS:
                        seen += 1
                view.show(event)
                if seen == count:
                    break
    except subscriber.SubscriptionEnded as ended:
        is_subscribed = False  # After a takeover, a cancel would end the other's subscription.
        view.end(str(ended))
        raise
    finally:
        view.close()
        try:
            if is_subscribed:
                await subscriber.cancel(replace(target, timeout=3), query.header, query.tag)
        except PeerError as error:
            say(f"subscription {query.tag} is not cancelled: {error}")


@commands.command()
@over_mllp
def cancel(
    target: "Target", tag: Annotated[str, Option(help="The subscription's query tag.")]
) -> None:
    """Cancel a subscription that was made with the same MSH-3 and MSH-4."""
    import asyncio

    from broker.kit import subscriber

    _check_is_mllp(target)
    asyncio.run(subscriber.cancel(target, target.header(), tag))
    print(f"{tag}: cancelled")
