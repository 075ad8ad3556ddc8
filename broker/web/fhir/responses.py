"""What every FHIR route answers with."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus

from fastapi import HTTPException, Request, Response

from broker.config.settings import Config
from broker.errors import quoted
from broker.formats.fhir import resources
from broker.formats.fhir.groups import writer
from broker.formats.fhir.resources import MEDIA_TYPE, encode
from broker.rules.reading import Finding, Receipt
from broker.web.routing import status_of_receipt

_ISSUE_TYPES = {
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    406: "not-supported",
    409: "conflict",
    413: "too-long",
    415: "not-supported",
    503: "transient",
}
_MAX_ISSUES = 20


class Fhir(Response):
    media_type = MEDIA_TYPE


def failure(status: int, *messages: str) -> resources.Outcome:
    return writer.outcome("error", _ISSUE_TYPES.get(status, "invalid"), *messages[:_MAX_ISSUES])


def warnings_outcome(warnings: Sequence[Finding]) -> resources.Outcome | None:
    if not warnings:
        return None
    return writer.outcome("warning", "informational", *map(str, warnings[:_MAX_ISSUES]))


def failed_entry(status: int, *messages: str) -> resources.Response:
    return resources.Response(f"{status} {HTTPStatus(status).phrase}", failure(status, *messages))


def refused(receipt: Receipt) -> Fhir:
    status = status_of_receipt(receipt)
    return Fhir(encode(failure(status, *map(str, receipt.refused))), status)


def error(status: int, message: str, headers: Mapping[str, str] | None = None) -> Fhir:
    return Fhir(encode(failure(status, message)), status, headers)


async def only_json(_format: str = "json") -> None:
    if "json" not in _format:
        raise HTTPException(406, f"_format is {quoted(_format)}, and only JSON is served")


def base_url(request: Request, config: Config) -> str:
    """Behind a proxy, the address that a request came to is not one that clients can reach."""
    root = config.public_url or str(request.base_url)
    return f"{root.rstrip('/')}/fhir"
