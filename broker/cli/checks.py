"""Commands that test messages and peers.

They exit with 0 when all is well, 1 when what they test is wrong, and 2 when they could not run.
"""

from collections.abc import Coroutine, Iterator
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, Exit, Option, Typer

from broker.cli import options
from broker.cli.connection import make_target, run_until_stopped, with_options_of
from broker.cli.options import MappingFile, TextFormat, ViewName, load_mapping
from broker.cli.output import say
from broker.errors import BrokerError, ConfigError, Refusal

if TYPE_CHECKING:
    from ssl import SSLContext

    from broker.kit.checks.results import Results
    from broker.kit.client import Target
    from broker.rules.views import View

commands = Typer()
check = Typer(help="Test a peer against Appendix B.", no_args_is_help=True, rich_markup_mode=None)
commands.add_typer(check, name="check")

LOOPBACK = "127.0.0.1"
CHECK_APPLICATION = "HAVE-CHECK"


class MessageFormat(StrEnum):
    text = "text"
    hl7 = "hl7"


class AckCode(StrEnum):
    AA = "AA"
    AE = "AE"
    AR = "AR"
    none = "none"


Files = Annotated[list[Path], Argument(metavar="FILE...", help="- is standard input.")]
TextOrHl7 = Annotated[
    MessageFormat, Option(help="text names each cell; hl7 is one segment to a line.")
]
Host = Annotated[str, Option(help="The address to listen on.")]
Port = Annotated[int, Option(min=0, max=65535, help="The port to listen on; 0 takes a free one.")]
ServerCert = Annotated[Path | None, Option(metavar="FILE", help="Our certificate, for TLS.")]
ClientCa = Annotated[
    Path | None, Option(metavar="FILE", help="Require a client certificate from this authority.")
]
Junit = Annotated[Path | None, Option(metavar="FILE", help="Also write JUnit XML here.")]
Strict = Annotated[bool, Option("--strict", help="Fail on our conventions too.")]
RequireAll = Annotated[bool, Option("--require-all", help="Fail on a rule that is not seen.")]


def _seconds(help: str) -> Any:
    return Option(min=0, max=10**7, metavar="SECONDS", help=help)


@commands.command()
def validate(
    files: Files,
    format: Annotated[TextFormat, Option(help="json is one line for each file.")] = TextFormat.text,
    strict: Annotated[bool, Option("--strict", help="Fail on warnings too.")] = False,
    mapping: MappingFile = None,
) -> None:
    """Find what is wrong with reports or HL7 messages. Exits with 1 on errors."""
    import json

    import msgspec

    from broker.kit import validation
    from broker.kit.terminal import print_lines

    with _exit_2_on_error():
        mapping_toml = load_mapping(mapping)
    status = 0
    for file in files:
        try:
            verdict = validation.validate(options.read_file(file), mapping_toml)
        except ConfigError as error:
            say(f"error: {error}")
            status = 2
            continue
        if format is TextFormat.json:
            totals = {"file": str(file), "errors": verdict.errors, "warnings": verdict.warnings}
            print(json.dumps(totals | {"findings": msgspec.to_builtins(verdict.findings)}))
        else:
            print_lines(verdict.lines(str(file)))
        if verdict.errors or (strict and verdict.warnings):
            status = max(status, 1)
    raise Exit(status)


@commands.command()
@with_options_of(make_target, without=("application", "facility", "token"))
def send(
    target: "Target",
    files: Files,
    wait: Annotated[float, _seconds("How long to stay for pushes afterwards.")] = 0,
    format: TextOrHl7 = MessageFormat.text,
) -> None:
    """Send HL7 files as they are, and print the replies. Exits with 1 if any is not accepted."""
    import asyncio

    from broker.kit import sending, transcript

    show = partial(transcript.show, as_hl7=format is MessageFormat.hl7)
    with _exit_2_on_error():
        messages = [message for file in files for message in _read_messages(file)]
        accepted = asyncio.run(sending.send(target, messages, wait, show, say))
    raise Exit(not accepted)


@commands.command()
def listen(
    host: Host = LOOPBACK,
    port: Port = 6661,
    answer: Annotated[
        AckCode, Option(case_sensitive=False, help="The MSA-1 to send.")
    ] = AckCode.AA,
    delay: Annotated[float, _seconds("How long to hold each answer back.")] = 0,
    count: Annotated[int | None, Option(min=1, help="Stop after this many messages.")] = None,
    format: TextOrHl7 = MessageFormat.text,
    ca: ClientCa = None,
    cert: ServerCert = None,
    key: options.Key = None,
) -> None:
    """Be a subscriber's endpoint: print each message, and acknowledge it."""
    from broker.kit import client, transcript
    from broker.kit.endpoint import Endpoint

    async def run(tls: "SSLContext | None") -> None:
        show = partial(transcript.show, as_hl7=format is MessageFormat.hl7)
        code = None if answer is AckCode.none else answer.value
        endpoint = Endpoint(options.APPLICATION, code, delay, count, show)
        async with client.serve(host, port, tls, options.TIMEOUT, endpoint.handle) as address:
            say(f"listening on {address}")
            await endpoint.done.wait()

    with _exit_2_on_error():
        run_until_stopped(run(_server_tls(ca, cert, key)))


@check.command()
def publisher(
    url: Annotated[str, Argument(metavar="URL", help="mllp://host:port or mllps://host:port")],
    to: Annotated[str, Option(help="MSH-5: whom the subscriptions address.")] = "",
    wait: Annotated[float, _seconds("How long to wait for a later report.")] = 3,
    strict: Strict = False,
    require_all: RequireAll = False,
    junit: Junit = None,
    application: options.Application = CHECK_APPLICATION,
    facility: options.Facility = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = 10,
) -> None:
    """Subscribe, ask wrongly and cancel, and judge the answers. Leaves no subscription behind."""
    from broker.config.units import mllp_address
    from broker.kit.checks import rules
    from broker.kit.checks.publisher import check_publisher
    from broker.kit.checks.results import Results

    target = make_target(url, application, facility, "", ca, cert, key, timeout)
    results = Results("publisher", rules.PUBLISHER, require_all=require_all)
    with _exit_2_on_error():
        try:
            mllp_address(url)
        except ValueError as expected:
            raise ConfigError(f"URL: {expected}") from None
        _run_check(check_publisher(results, target, to, wait), results, strict, junit)


@check.command()
def subscriber(
    host: Host = LOOPBACK,
    port: Port = 2575,
    wait: Annotated[float, _seconds("How long to wait for an ACK, or for the right picture.")] = 2,
    picture: Annotated[
        str,
        Option(metavar="URL|FILE", help="Play the test cases, and read the client's picture here."),
    ] = "",
    view: Annotated[ViewName | None, Option(help="[default: as the QSB asks]")] = None,
    strict: Strict = False,
    require_all: RequireAll = False,
    junit: Junit = None,
    ca: ClientCa = None,
    cert: ServerCert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> None:
    """Play the publisher, with training data, and judge the client that subscribes."""
    from broker.kit import client
    from broker.kit.checks import rules
    from broker.kit.checks.pictures import PictureCheck
    from broker.kit.checks.results import Results
    from broker.kit.checks.subscriber import SubscriberCheck

    applied = rules.WITH_PICTURE if picture else rules.SUBSCRIBER
    results = Results("subscriber", applied, require_all=require_all)
    given = cast("View | None", view and view.value)

    async def run(tls: "SSLContext | None") -> None:
        fake_publisher = SubscriberCheck(results, CHECK_APPLICATION, timeout, wait, given)
        if picture:
            fake_publisher = PictureCheck(results, CHECK_APPLICATION, timeout, wait, picture, given)
        async with client.serve(host, port, tls, timeout, fake_publisher.handle) as address:
            say(f"waiting for a QSB^Z08 on {address}")
            await fake_publisher.run(say)

    with _exit_2_on_error():
        _run_check(run(_server_tls(ca, cert, key)), results, strict, junit)


@check.command()
def cases(folder: Annotated[Path, Argument(metavar="FOLDER")]) -> None:
    """Write test cases for a subscriber: RTBs, and the picture that it must hold after them."""
    from broker.kit.checks.cases import write_cases

    with _exit_2_on_error():
        try:
            count = write_cases(folder)
        except OSError as error:
            raise ConfigError(f"cannot write in {folder}: {error.strerror}") from None
    print(f"{folder}: {count} cases")


@contextmanager
def _exit_2_on_error() -> Iterator[None]:
    try:
        yield
    except BrokerError as error:
        say(f"error: {error}")
        raise Exit(2) from None


def _read_messages(file: Path) -> Iterator[tuple[str, bytes]]:
    from broker.formats.common.decoding import is_xml
    from broker.kit import hl7file

    data = options.read_file(file)
    try:
        contents = hl7file.read(data)
    except Refusal as refusal:
        raise ConfigError(f"{file}: {refusal}") from None
    if not contents.messages:
        problem = f"{file}: no line starts with MSH"
        if is_xml(data):
            problem += "; send XML with `publish`"
        raise ConfigError(problem)
    if contents.batch_fault:
        raise ConfigError(f"{file}: {contents.batch_fault}")
    for line in contents.skipped:
        say(f"{file}:{line}: warning: the line belongs to no message, and is not sent")
    for saved in contents.messages:
        if saved.joined:
            say(f"{file}:{saved.joined[0]}: warning: wrapped lines are joined, from this one on")
        yield f"{file}:{saved.lines[0]}", saved.data


def _server_tls(ca: Path | None, cert: Path | None, key: Path | None) -> "SSLContext | None":
    from broker import network

    if cert is None and (ca or key):
        raise ConfigError("--ca and --key need --cert")
    if cert is None:
        return None
    return network.server_tls(cert, key or cert, ca, required=True)


def _run_check(
    work: Coroutine[Any, Any, None], results: "Results", strict: bool, junit: Path | None
) -> None:
    from broker.kit.terminal import print_lines

    if not run_until_stopped(work):
        results.abort_reason = "the check was interrupted"
    print_lines(results.lines())
    try:
        if junit:
            junit.write_bytes(results.junit(strict=strict))
    except OSError as error:
        raise ConfigError(f"cannot write {junit}: {error.strerror}") from None
    raise Exit(results.status(strict=strict))
