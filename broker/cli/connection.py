"""The options that say how to reach a broker, declared once for every command that connects."""

import inspect
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import quote

from broker.cli import options
from broker.cli.output import say
from broker.errors import PeerError

if TYPE_CHECKING:
    from broker.kit.client import Target

T = TypeVar("T")
Command = Callable[..., None]
# Called as `call(method, path, json=..., params=...)`. Returns the answer's JSON, or raises
# PeerError if the broker refuses.
Call = Callable[..., Any]
DRILL_WARNING = "DRILL: this is exercise data"
_WARNINGS = {
    "drill": DRILL_WARNING,
    "store_failing": "the broker cannot store reports, so this may be out of date",
}


def with_options_of(
    factory: Callable[..., object], without: tuple[str, ...] = ()
) -> Callable[[Command], Command]:
    """Adds the factory's options to a command, and passes its result as the first argument."""
    shared = [p for p in inspect.signature(factory).parameters.values() if p.name not in without]

    def decorate(command: Command) -> Command:
        @wraps(command)
        def run(**given: Any) -> None:
            first = factory(**{option.name: given.pop(option.name) for option in shared})
            command(first, **given)

        parameters = [*list(inspect.signature(command).parameters.values())[1:], *shared]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        return run

    return decorate


def make_target(
    broker: options.Url = options.MLLP_URL,
    application: options.Application = options.APPLICATION,
    facility: options.Facility = "",
    token: options.Token = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> "Target":
    from broker.kit.client import Target

    return Target(broker, application, facility, token, ca, cert, key, timeout)


def _make_call(
    broker: options.Url = options.HTTP_URL,
    token: options.Token = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> Call:
    from broker.kit import http

    target = make_target(broker, token=token, ca=ca, cert=cert, key=key, timeout=timeout)
    warnings = dict(_WARNINGS)  # Each is printed once, however many calls the command makes.

    def call(method: str, path: str, **request: Any) -> Any:
        status, answer = http.call(target, method, path, **request)
        fields = answer if isinstance(answer, dict) else {}
        if status >= 300:
            raise PeerError(f"the broker answered {status}: {fields.get('error', '')}")
        for flag in filter(fields.get, list(warnings)):
            say(f"warning: {warnings.pop(flag)}")
        return answer

    return call


over_http = with_options_of(_make_call)
over_mllp = with_options_of(make_target, without=("token",))


def read_answer(answer: Any, kind: type[T]) -> T:
    import msgspec

    try:
        return msgspec.convert(answer, kind)
    except msgspec.ValidationError as error:
        raise PeerError(f"the answer is not a broker's: {error}") from None


def in_path(id: str) -> str:
    """An id as one segment of a path. Dots are escaped too, as `..` would mean the parent."""
    return quote(id, safe="", errors="replace").replace(".", "%2E")


def delete_each(call: Call, collection: str, ids: list[str], outcome: str) -> None:
    for id in ids:
        try:
            call("DELETE", f"{collection}/{in_path(id)}")
        except PeerError as error:
            raise PeerError(f"{id}: {error}") from None
        print(f"{id}: {outcome}")


def run_until_stopped(work: Coroutine[Any, Any, None]) -> bool:
    """Returns whether it ran to its end. Ctrl-C and SIGTERM let it clean up first."""
    import asyncio
    import signal

    async def stoppable() -> bool:
        task = asyncio.create_task(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task
        return not task.cancelled()

    return asyncio.run(stoppable())
