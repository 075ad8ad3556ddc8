"""The files of the board and of `/docs`, and the policy that browsers hold them to.

They contain no data. `/docs` is Swagger UI, with every file served from this broker.
"""

import hashlib
import json
import posixpath
import re
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Request, Response

from broker.errors import ConfigError

router = APIRouter(include_in_schema=False)
_TYPES = {
    ".css": "text/css",
    ".js": "text/javascript",
    ".png": "image/png",
    ".svg": "image/svg+xml",
    ".webmanifest": "application/manifest+json",
}
_STATIC = Path(__file__).with_name("static")
# They are served as one file, in this order, as each request delays the first rows.
_STYLES = (
    "theme",
    "shell",
    "parts",
    "tables",
    "badges",
    "facility",
    "views",
    "forms",
    "update",
    "requests",
    "summary",
    "admin",
    "board",
    "wall",
)
_IMPORT = re.compile(r'(?:from|import) "(\.[\w./]+\.js)"')
_TILES = re.compile(r"(https?://(?:\{s\}\.)?(?:[A-Za-z0-9.-]+)(?::[0-9]+)?)/.*\{z\}.*")
# The addresses are relative, because a proxy may put the broker below a path.
_DOCS_PAGE = """<!doctype html>
<html lang="en" data-theme="light">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>have-broker: HTTP API</title>
<link rel="icon" href="board/static/icon.svg">
<link rel="stylesheet" href="docs/swagger-ui.css">
<link rel="stylesheet" href="board/static/styles/theme.css">
<link rel="stylesheet" href="board/static/styles/api_page.css">
<p id="warning" role="note"><strong>These calls are real.</strong> Execute sends each one to this
broker, under your token or your login. A write changes what dispatchers see, even with the example
values. To practise, use a drill broker.</p>
<main id="api"></main>
<script src="docs/swagger-ui-bundle.js"></script>
<script type="module" src="docs/start.js"></script>
</html>
"""
_DOCS_SCRIPT = """const spec = await (await fetch("openapi.json")).json();
// The policy lets the page call only the address that it came from, which may not be public_url.
spec.servers = [{ url: new URL(".", location.href).href.replace(/\\/$/, "") }];
SwaggerUIBundle({ spec, dom_id: "#api", validatorUrl: null, defaultModelsExpandDepth: -1 });
"""
_SWAGGER_FILES = {"swagger-ui-bundle.js": "text/javascript", "swagger-ui.css": "text/css"}


def policy(tiles: str) -> str:
    """The page's content security policy. A tile server may supply images and nothing else."""
    images = "'self'"
    if tiles:
        if not (match := _TILES.fullmatch(tiles)):
            raise ConfigError(
                "setting board.tiles: expected https://host/{z}/{x}/{y}.png or the like"
            )
        images += f" data: {match[1].replace('{s}', '*')}"  # Leaflet blanks a tile with data:.
    return _policy_with_images(images)


def _policy_with_images(images: str) -> str:
    return (
        f"default-src 'none'; script-src 'self'; style-src 'self'; img-src {images}; "
        "connect-src 'self'; manifest-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    )


@router.get("/")
async def get_page(request: Request) -> Response:
    headers = {"Content-Security-Policy": request.app.state.policy}
    return Response(_page(), media_type="text/html", headers=headers)


@router.get("/board/static/{name:path}")
async def get_file(name: str, if_none_match: Annotated[str, Header()] = "") -> Response:
    if (content := _files().get(name)) is None:
        raise HTTPException(404, "no such file")
    headers = {"ETag": f'"{hashlib.sha256(content).hexdigest()[:24]}"', "Cache-Control": "no-cache"}
    if if_none_match == headers["ETag"]:
        return Response(status_code=304, headers=headers)
    return Response(content, media_type=_TYPES[Path(name).suffix], headers=headers)


@router.get("/board/worker.js")
async def get_worker() -> Response:
    headers = {
        "Cache-Control": "no-cache",
        "Content-Security-Policy": "default-src 'none'; connect-src 'self'",
        "Service-Worker-Allowed": "../",  # It serves the page, which lies one level up.
    }
    return Response(_worker(), media_type="text/javascript", headers=headers)


@cache
def _first_modules() -> list[str]:
    """Those that are loaded at the start: the shell, the board and the sheet."""
    names = ["app.js"]
    for name in names:
        for relative in _IMPORT.findall(_files()[name].decode()):
            imported = posixpath.normpath(posixpath.join(posixpath.dirname(name), relative))
            if imported not in names:
                names.append(imported)
    return names


@cache
def _page() -> bytes:
    """It lists the first modules, so that a browser need not find them import by import."""
    link = '  <link rel="modulepreload" href="board/static/{}">\n'
    links = "".join(map(link.format, _first_modules()))
    page = (_STATIC / "index.html").read_text(encoding="utf-8")
    return page.replace("</head>", f"{links}</head>").encode()


@cache
def _worker() -> bytes:
    """It keeps every file that the page names, and changes whenever one of them does."""
    names = sorted(set(re.findall(r'"board/static/([^"]+)"', _page().decode())))
    version = hashlib.sha256(b"".join([_page(), *(_files()[name] for name in names)])).hexdigest()
    release = {"version": version[:24], "files": [f"board/static/{name}" for name in names]}
    return f"self.release = {json.dumps(release)};\n".encode() + _files()["shell/worker.js"]


@cache
def _files() -> dict[str, bytes]:
    """Looked up by name, so that no part of a URL ever becomes a path."""
    leaflet = files("xstatic.pkg.leaflet") / "data"
    found = {name: (leaflet / name).read_bytes() for name in ("leaflet.js", "leaflet.css")}
    for path in _STATIC.rglob("*"):
        if path.suffix in _TYPES:
            found[path.relative_to(_STATIC).as_posix()] = path.read_bytes()
    styles = [found[f"styles/{name}.css"] for name in _STYLES]
    found["all.css"] = b"\n".join([found["leaflet.css"], *styles])
    return found


@router.get("/docs")
async def get_api_page() -> Response:
    # Swagger UI's style sheet has its icons as data: URLs.
    headers = {"Content-Security-Policy": _policy_with_images("'self' data:")}
    return Response(_DOCS_PAGE, media_type="text/html", headers=headers)


@router.get("/docs/{name}")
async def get_api_page_file(name: str) -> Response:
    if name == "start.js":
        return Response(_DOCS_SCRIPT, media_type="text/javascript")
    if name not in _SWAGGER_FILES:
        raise HTTPException(404, "no such file")
    headers = {"Cache-Control": "max-age=3600"}
    return Response(_swagger_file(name), media_type=_SWAGGER_FILES[name], headers=headers)


@cache
def _swagger_file(name: str) -> bytes:
    return (files("fastapi_swagger.resources") / name).read_bytes()
