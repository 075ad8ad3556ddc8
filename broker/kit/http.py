"""The HTTP client under the commands."""

import json
from typing import Any

import httpx

from broker import network
from broker.errors import ConfigError, PeerError
from broker.kit.client import Target

_SETTING = "HAVE_BROKER_URL or --broker"


def call(
    target: Target, method: str, path: str, headers: dict[str, str] | None = None, **options: Any
) -> tuple[int, Any]:
    """The status and the JSON of the broker's answer."""
    if not target.is_http:
        raise ConfigError(f"{_SETTING}: expected http://host:port or https://host:port")
    if not (target.token.isascii() and target.token.isprintable()):
        raise ConfigError("--token: a token is printable ASCII")
    headers = dict(headers or {})
    if token := target.token.strip():
        headers["Authorization"] = f"Bearer {token}"
    try:
        # Ignore any proxy in the environment, because it would see the token.
        with httpx.Client(verify=target.tls(), timeout=target.timeout, trust_env=False) as client:
            response = client.request(
                method, target.url.rstrip("/") + path, headers=headers, **options
            )
    except httpx.InvalidURL as error:
        raise ConfigError(f"{_SETTING}: {error}") from None
    except httpx.HTTPError as error:
        problem = target.unreachable(network.shown_url(target.url), error)
        hung_up = isinstance(error, httpx.RemoteProtocolError | httpx.ReadError)
        if hung_up and target.url.lower().startswith("http://"):
            raise PeerError(f"{str(problem).rstrip('.')}; if it uses TLS, write https://") from None
        raise problem from None
    try:
        return response.status_code, _json(response)
    except ValueError:
        where = network.shown_url(target.url)
        raise PeerError(
            f"{where} answered {response.status_code}, and not as a broker does"
        ) from None


def _json(response: httpx.Response) -> Any:
    if not response.content:
        return None
    if response.charset_encoding:
        return json.loads(response.text.removeprefix("\ufeff"))
    return response.json()
