"""JSON responses, and the HTTP status of each kind of refusal."""

from collections.abc import Mapping
from typing import Any

import msgspec
from starlette.responses import Response

from broker.errors import Code, Forbidden, Refusal, TooLarge, Unavailable

_STATUS_BY_CODE = {Code.UNSUPPORTED_PROCESSING_ID: 422, Code.UNKNOWN_KEY_IDENTIFIER: 404}


class Json(Response):
    media_type = "application/json"

    def render(self, content: Any) -> bytes:
        return msgspec.json.encode(content)


def error(status: int, message: str, headers: Mapping[str, str] | None = None) -> Json:
    return Json({"error": message}, status, headers)


def status_of(refusal: Refusal) -> int:
    for kind, status in ((Unavailable, 503), (TooLarge, 413), (Forbidden, 403)):
        if isinstance(refusal, kind):
            return status
    return _STATUS_BY_CODE.get(refusal.code, 400)
