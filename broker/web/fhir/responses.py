"""What every FHIR route answers with."""

from collections.abc import Mapping

from fastapi import HTTPException, Request, Response

from broker.config.settings import Config
from broker.errors import quoted
from broker.formats.fhir.resources import MEDIA_TYPE, encode
from broker.web.fhir.batch import failure


class Fhir(Response):
    media_type = MEDIA_TYPE


def error(status: int, message: str, headers: Mapping[str, str] | None = None) -> Fhir:
    return Fhir(encode(failure(status, message)), status, headers)


async def only_json(_format: str = "json") -> None:
    if "json" not in _format:
        raise HTTPException(406, f"_format is {quoted(_format)}, and only JSON is served")


def base_url(request: Request, config: Config) -> str:
    """Behind a proxy, the address that a request came to is not one that clients can reach."""
    root = config.public_url or str(request.base_url)
    return f"{root.rstrip('/')}/fhir"
