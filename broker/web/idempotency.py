"""`Idempotency-Key`, on every write: a request that is sent again gets its first answer.

No route knows of it. The guard says who is calling, and the committer stores the key with the
route's decision. A request that was refused before it stored anything leaves its key unused.
"""

import hmac
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import msgspec
from fastapi import HTTPException, Request, Response
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from broker.config.settings import Limits
from broker.core.commit.committer import Committer, Decide, guarding_decisions
from broker.core.commit.write_keys import Attempt, StoredAnswer, UsedKey, WriteKeys
from broker.errors import Refusal, Unavailable, unquoted
from broker.web.api.receiving import read_body
from broker.web.routing import status_of

MAX_ANSWER = 256 * 2**10  # Bytes, once compressed.
# The fields of an answer that are never stored. Give any new secret one of these names.
SECRETS = frozenset({"token", "invite", "password", "secret"})
_FINDINGS = ("error", "message", "diagnostics")  # These may quote a cell that names a patient.
_KEY = re.compile(r"[ -~]{1,255}")
_REPLAYED = {"Idempotent-Replayed": "true"}


class _KeyedRequest:
    """The digests are keyed by the key, which is not stored, so they give no body away."""

    def __init__(
        self, key: str, scope: Scope, receive: Receive, keys: WriteKeys, committer: Committer
    ) -> None:
        self.attempt: Attempt | None = None
        self._key, self._scope, self._receive = key.encode(), scope, receive
        self._keys, self._committer = keys, committer
        self._body = hmac.new(self._key, digestmod="sha256")
        self._is_body_read = False

    async def receive(self) -> Message:
        message = await self._receive()
        if message["type"] == "http.request":
            self._body.update(message.get("body", b""))
            self._is_body_read = not message.get("more_body")
        return message

    async def begin(self, principal: str) -> None:
        """The guard calls this once it has admitted the caller."""
        if self.attempt is None:
            target = repr([self._scope[part] for part in ("method", "path", "query_string")])
            key_id = self._digest(f"principal {principal}")
            self.attempt = Attempt(key_id, principal, self._digest(target), self._body_digest)
        if not self._committer.failure:
            with suppress(Unavailable):
                await self._committer.refresh()  # The first attempt may have gone to another node.
        self.attempt.earlier = self._keys.find(self.attempt.key_id)
        if self.attempt.earlier:
            raise HTTPException(409)  # This stops the route. The stored answer is sent instead.

    def guard(self, decide: Decide) -> Decide:
        if self.attempt is None:
            return decide
        return partial(self._keys.once, self.attempt, decide)

    async def is_same_as(self, earlier: UsedKey, limits: Limits) -> bool:
        if earlier.body and not self._is_body_read:
            await read_body(Request(self._scope, self.receive), limits.message_size, limits)
        is_same_target = self.attempt is not None and self.attempt.target == earlier.target
        return is_same_target and earlier.body in ("", self._body_digest())

    def _body_digest(self) -> str:
        return self._body.hexdigest()[:16] if self._is_body_read else ""

    def _digest(self, text: str) -> str:
        return hmac.digest(self._key, text.encode(), "sha256").hex()[:32]


class Idempotency:
    def __init__(
        self,
        app: ASGIApp,
        keys: WriteKeys,
        committer: Committer,
        limits: Limits,
        errors: Callable[[str], Callable[..., Response]],
    ) -> None:
        self._app, self._keys, self._committer = app, keys, committer
        self._limits, self._errors = limits, errors

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        key = Headers(scope=scope).get("idempotency-key")
        if key is None or scope["method"] in ("GET", "HEAD"):
            await self._app(scope, receive, send)
            return
        error = self._errors(scope["path"])
        key = key.strip('"')  # The IETF's draft quotes it, and most clients do not.
        if not _KEY.fullmatch(key):
            problem = "Idempotency-Key: expected 1 to 255 ASCII characters, such as a UUID"
            await error(400, problem)(scope, receive, send)
            return

        keyed = _KeyedRequest(key, scope, receive, self._keys, self._committer)
        scope["keyed_request"] = keyed
        messages: list[Message] = []

        async def hold_back(message: Message) -> None:
            messages.append(message)

        with guarding_decisions(keyed.guard):
            await self._app(scope, keyed.receive, hold_back)
        attempt = keyed.attempt
        if attempt and attempt.earlier:
            try:
                response = await self._replay(keyed, attempt.earlier, error)
            except Refusal as refusal:
                response = error(status_of(refusal), str(refusal))
            await response(scope, receive, send)
            return
        if attempt and self._keys.has_written(attempt) and (answer := _storable(messages)):
            await self._keys.keep_answer(attempt, answer)
        for message in messages:
            await send(message)

    async def _replay(
        self, keyed: _KeyedRequest, earlier: UsedKey, error: Callable[..., Response]
    ) -> Response:
        if not await keyed.is_same_as(earlier, self._limits):
            return error(422, "this Idempotency-Key was used for another request; make a new one")
        if answer := await self._keys.answer_to(earlier):
            headers = answer.headers | _REPLAYED
            return Response(zlib.decompress(answer.body), answer.status, headers)
        problem = "this request was handled before, and its answer was not kept; read the result"
        return error(409, problem, _REPLAYED)


def _storable(messages: list[Message]) -> StoredAnswer | None:
    status, headers = messages[0]["status"], Headers(raw=messages[0]["headers"])
    body = b"".join(message.get("body", b"") for message in messages[1:])
    media_type = headers.get("content-type", "")
    if "json" in media_type and body:  # A 204 names the type, and has no body.
        body = msgspec.json.encode(_without_secrets(msgspec.json.decode(body)))
    elif "hl7-v2" in media_type:
        segments = body.decode("latin-1").split("\r")
        body = "\r".join(map(unquoted, segments)).encode("latin-1")
    elif body:
        return None  # We could not tell whether it holds a secret.
    body = zlib.compress(body)
    if status >= 500 or len(body) > MAX_ANSWER:
        return None
    kept = {name: headers[name] for name in ("content-type", "location") if name in headers}
    return StoredAnswer(status, kept, body)


def _without_secrets(value: Any, name: str = "") -> Any:
    if isinstance(value, dict):
        return {k: _without_secrets(v, k) for k, v in value.items() if k not in SECRETS}
    if isinstance(value, list):
        return [_without_secrets(each, name) for each in value]
    if isinstance(value, str) and name in _FINDINGS:
        return unquoted(value)
    return value
