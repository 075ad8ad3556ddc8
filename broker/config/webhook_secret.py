"""A webhook's signing secret, as Standard Webhooks writes it."""

import base64
import re

_FORM = re.compile(r"(?:whsec_)?([A-Za-z0-9+/]{22,344})={0,2}")


def signing_key(secret: object) -> bytes:
    found = _FORM.fullmatch(str(secret).strip())
    if not found or len(found[1]) % 4 == 1:
        raise ValueError(
            "expected whsec_ and then 16 to 256 bytes in Base64; "
            "`openssl rand -base64 32` makes such bytes"
        )
    return base64.b64decode(found[1] + "==")
