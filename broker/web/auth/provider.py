"""Talks to the OpenID Connect provider of `[sso]`: the code flow, with PKCE.

Authlib builds the requests and checks the ID token's claims, and joserfc checks its signature.
"""

import asyncio
import base64
from typing import Any, Literal, NamedTuple, TypeVar
from urllib.parse import quote_plus

import msgspec

from broker.config import units
from broker.config.settings import Config, Remote, SsoSettings, is_secure
from broker.core.access import token_hash
from broker.core.clock import Clock
from broker.errors import BrokerError, PeerError, Refusal, quoted
from broker.network.remote import HttpFailure, HttpRemote

T = TypeVar("T")
# The board has words for each of these.
Cause = Literal[
    "down", "denied", "state", "issuer", "audience", "nonce", "token", "unverified", "account"
]
_CAUSE_BY_CLAIM: dict[str, Cause] = {
    "iss": "issuer",
    "aud": "audience",
    "azp": "audience",
    "nonce": "nonce",
}
# Only the provider can sign with these. With `none` or HS256, others could.
_ALGORITHMS = [f"{kind}{bits}" for kind in ("RS", "PS", "ES") for bits in (256, 384, 512)]
_LEEWAY = 120  # Seconds by which the provider's clock may differ from ours.
_MAX_CALLS = 20  # At once. Anyone can make us call the provider.
_LIMITS = {"message_size": 2**20, "frame_timeout": 10.0}


class SignOnRefused(BrokerError):
    def __init__(self, cause: Cause, reason: str, email: str = "") -> None:
        super().__init__(reason)
        self.cause, self.email = cause, email


class Identity(NamedTuple):
    email: str
    issuer: str
    subject: str


class _Metadata(msgspec.Struct):
    issuer: str
    authorization_endpoint: str
    token_endpoint: str
    jwks_uri: str
    userinfo_endpoint: str = ""
    token_endpoint_auth_methods_supported: tuple[str, ...] = ("client_secret_basic",)


class _Tokens(msgspec.Struct):
    id_token: str
    access_token: str = ""


def state_of(secret: str) -> str:
    """The state, the nonce and the verifier all come from one secret in the browser's cookie.

    So any node can finish what another began, and a stranger's visit makes us store nothing.
    """
    return token_hash(f"state {secret}")


def _nonce_of(secret: str) -> str:
    return token_hash(f"nonce {secret}")


def _verifier_of(secret: str) -> str:
    return token_hash(f"verifier {secret}")


class Provider:
    def __init__(self, config: Config, clock: Clock) -> None:
        self._clock = clock
        self._calls = asyncio.Semaphore(_MAX_CALLS)
        if sso := config.sso:
            self._settings: SsoSettings = sso
            remote = Remote.model_construct(url=sso.issuer, proxy=sso.proxy, ca=sso.ca)
            self._remote = HttpRemote(remote, config.limits.model_copy(update=_LIMITS))

    async def authorization_url(self, secret: str, redirect_uri: str) -> str:
        from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
        from authlib.oauth2.rfc7636 import create_s256_code_challenge

        url: str = prepare_grant_uri(
            (await self._metadata()).authorization_endpoint,
            self._settings.client_id,
            "code",
            redirect_uri,
            "openid email",
            state_of(secret),
            nonce=_nonce_of(secret),
            code_challenge=create_s256_code_challenge(_verifier_of(secret)),
            code_challenge_method="S256",
        )
        return url

    async def identity(self, secret: str, code: str, redirect_uri: str) -> Identity:
        """Whom the provider vouches for. Raises SignOnRefused."""
        metadata = await self._metadata()
        tokens = await self._exchange(metadata, code, _verifier_of(secret), redirect_uri)
        keys = await self._call(dict[str, Any], metadata.jwks_uri)
        claims = self._verified(tokens, keys, metadata.issuer, _nonce_of(secret))
        subject = claims["sub"]
        # Some providers keep the address out of the ID token.
        if not {"email", "email_verified"} <= claims.keys() and metadata.userinfo_endpoint:
            bearer = {"Authorization": f"Bearer {quote_plus(tokens.access_token, safe='+/=')}"}
            claims = await self._call(dict[str, Any], metadata.userinfo_endpoint, bearer)
            if claims.get("sub") != subject:
                raise SignOnRefused("token", "the provider's userinfo is about someone else")
        try:
            email = units.email_address(str(claims.get("email")))
        except ValueError:
            raise SignOnRefused("unverified", "the provider gave no email address") from None
        if claims.get("email_verified") not in (True, "true"):
            raise SignOnRefused("unverified", "the provider has not verified the address", email)
        return Identity(email, metadata.issuer, str(subject))

    async def _metadata(self) -> _Metadata:
        """It is fetched each time, so that nobody is sent to a provider that is down."""
        issuer = self._settings.issuer.rstrip("/")
        metadata = await self._call(_Metadata, f"{issuer}/.well-known/openid-configuration")
        if metadata.issuer.rstrip("/") != issuer:
            reason = f"the provider calls itself {quoted(metadata.issuer, 200)}, unlike sso.issuer"
            raise SignOnRefused("issuer", reason)
        urls = (metadata.authorization_endpoint, metadata.token_endpoint, metadata.jwks_uri)
        try:
            if all(map(is_secure, (*urls, metadata.userinfo_endpoint or issuer))):
                return metadata
        except ValueError:
            pass
        raise SignOnRefused("issuer", "the provider names an address that is not https")

    async def _exchange(
        self, metadata: _Metadata, code: str, verifier: str, redirect_uri: str
    ) -> _Tokens:
        from authlib.oauth2.rfc6749.parameters import prepare_token_request

        id, secret = self._settings.client_id, self._settings.client_secret
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        fields = {"code": code, "code_verifier": verifier}
        if secret and "client_secret_basic" in metadata.token_endpoint_auth_methods_supported:
            pair = f"{quote_plus(id)}:{quote_plus(secret)}".encode()
            headers["Authorization"] = f"Basic {base64.b64encode(pair).decode()}"
        else:
            fields |= {"client_id": id, "client_secret": secret}
        form = prepare_token_request("authorization_code", redirect_uri=redirect_uri, **fields)
        return await self._call(_Tokens, metadata.token_endpoint, headers, form.encode())

    def _verified(self, tokens: _Tokens, keys: Any, issuer: str, nonce: str) -> dict[str, Any]:
        from authlib.oidc.core import CodeIDToken
        from joserfc import jwk, jws, jwt
        from joserfc.errors import ClaimError, JoseError

        client_id = self._settings.client_id
        expected = {
            "iss": {"essential": True, "value": issuer},
            "aud": {"essential": True, "value": client_id},
        }
        given = {"nonce": nonce, "client_id": client_id, "access_token": tokens.access_token}
        # Providers add headers of their own, which a strict check would refuse.
        registry = jws.JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
        try:
            token = jwt.decode(tokens.id_token, jwk.KeySet.import_key_set(keys), registry=registry)
            claims = CodeIDToken(token.claims, token.header, expected, given)
            claims.validate(now=int(self._clock.time()), leeway=_LEEWAY)
        except ClaimError as error:
            cause = _CAUSE_BY_CLAIM.get(error.claim, "token")
            raise SignOnRefused(cause, f"the ID token's {error.claim} is wrong") from None
        except (JoseError, ValueError, KeyError, TypeError) as error:
            reason = f"the ID token cannot be trusted: {type(error).__name__}"
            raise SignOnRefused("token", reason) from None
        return dict(claims)

    async def _call(
        self,
        kind: type[T],
        url: str,
        headers: dict[str, str] | None = None,
        form: bytes | None = None,
    ) -> T:
        headers = {"Accept": "application/json", **(headers or {})}
        try:
            async with asyncio.timeout(2 * _LIMITS["frame_timeout"]), self._calls:
                _, body = await self._remote.call("POST" if form else "GET", url, headers, form)
            return msgspec.json.decode(body, type=kind)
        except HttpFailure as failure:
            if form and failure.status in (400, 401):
                reason = f"{failure}; the code is used or old, or sso.client_secret is wrong"
                raise SignOnRefused("token", reason) from None
            raise SignOnRefused("down", str(failure)) from None
        except (PeerError, Refusal, TimeoutError) as error:
            raise SignOnRefused("down", str(error) or "too many sign-ons are waiting") from None
        except msgspec.DecodeError as error:
            raise SignOnRefused("down", f"the provider's answer makes no sense: {error}") from None
