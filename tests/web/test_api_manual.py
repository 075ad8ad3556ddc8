"""Every route can be found from the manual's page on the HTTP API."""

import re

from tests.support.samples import ROOT


async def test_the_page_lists_exactly_the_routes(broker):
    page = (ROOT / "docs/reference/http-api.md").read_text("utf-8").partition("\n## ")[0]
    listed = set()
    for cell in re.findall(r"^\| (`.*?) \|", page, re.MULTILINE):
        # In "`PUT`, `DELETE /path`", both methods have that path.
        for first, method, path in re.findall(r"(?:`([A-Z]+)`, )?`([A-Z]+) (/\S*)`", cell):
            listed |= {f"{first or method} {path}", f"{method} {path}"}
    paths = broker.broker.web.openapi()["paths"]
    served = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    assert listed == served | {"GET /docs", "GET /openapi.json"}
