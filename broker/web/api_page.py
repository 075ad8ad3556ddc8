"""`/docs`: Swagger UI on our OpenAPI document, with every file from this broker."""

from functools import cache
from importlib.resources import files

from fastapi import APIRouter, HTTPException, Response

router = APIRouter(include_in_schema=False)
# Swagger UI's style sheet has its icons as data: URLs. It needs no inline script or style.
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
# The addresses are relative, because a proxy may put the broker below a path.
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>have-broker: HTTP API</title>
<link rel="icon" href="board/static/icon.svg">
<link rel="stylesheet" href="docs/swagger-ui.css">
<main id="api"></main>
<script src="docs/swagger-ui-bundle.js"></script>
<script type="module" src="docs/start.js"></script>
</html>
"""
_START = """const spec = await (await fetch("openapi.json")).json();
// The policy lets the page call only the address that it came from, which may not be public_url.
spec.servers = [{ url: new URL(".", location.href).href.replace(/\\/$/, "") }];
SwaggerUIBundle({ spec, dom_id: "#api", validatorUrl: null, defaultModelsExpandDepth: -1 });
"""
_PACKAGED = {"swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css"}


@router.get("/docs")
async def get_api_page() -> Response:
    return Response(_PAGE, media_type="text/html", headers={"Content-Security-Policy": _POLICY})


@router.get("/docs/{name}")
async def get_api_page_file(name: str) -> Response:
    if name == "start.js":
        return Response(_START, media_type="text/javascript")
    if name not in _PACKAGED:
        raise HTTPException(404, "no such file")
    headers = {"Cache-Control": "max-age=3600"}
    return Response(_packaged(name), media_type=_PACKAGED[name], headers=headers)


@cache
def _packaged(name: str) -> bytes:
    return (files("fastapi_swagger.resources") / name).read_bytes()
