"""Lets a group's commands share the options that say how to reach a broker over HTTP."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any

from broker.cli import options

# Called as `call(method, path, json=..., params=...)`. It gives the JSON of a success.
Call = Callable[..., Any]


def over_http(command: Callable[..., None]) -> Callable[..., None]:
    """The command's first parameter is a `Call`, and its user gets the connection's options."""

    @wraps(command)
    def connected(**given: Any) -> None:
        connection = {name: given.pop(name) for name in shared}
        command(_connect(**connection), **given)

    shared = inspect.signature(_connect).parameters
    own = list(inspect.signature(command).parameters.values())[1:]
    connected.__signature__ = inspect.Signature([*own, *shared.values()])  # type: ignore[attr-defined]
    connected.__annotations__ = command.__annotations__ | _connect.__annotations__
    return connected


def _connect(
    broker: options.Url = options.HTTP_URL,
    token: options.Token = "",
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
    timeout: options.Timeout = options.TIMEOUT,
) -> Call:
    from broker.kit import http
    from broker.kit.client import Target

    target = Target(broker, token=token, ca=ca, cert=cert, key=key, timeout=timeout)

    def call(method: str, path: str, **request: Any) -> Any:
        answer = http.request(target, method, path, **request)
        if isinstance(answer, dict) and answer.get("drill"):
            options.say("warning: DRILL: this is exercise data")
        if isinstance(answer, dict) and answer.get("store_failing"):
            options.say("warning: the broker cannot store reports, so this may be out of date")
        return answer

    return call
