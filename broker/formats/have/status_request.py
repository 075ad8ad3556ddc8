"""A status request as the content of an EDXL-DE Request. HAVE has no element for one."""

from lxml import etree

from broker.formats.have.document import Element
from broker.formats.have.leaves import WORDS
from broker.rules.status_requests import StatusRequest

_NAMESPACE = "urn:have-broker:status-request"


def build(request: StatusRequest) -> Element:
    root = etree.Element(f"{{{_NAMESPACE}}}statusRequest", nsmap={"sr": _NAMESPACE})
    times = {"opened": request.opened, "due": request.due, "closed": request.closed}
    children = [
        ("id", request.id),
        ("title", request.title),
        *((name, time.isoformat(timespec="seconds")) for name, time in times.items() if time),
        *(("ask", each) for each in request.ask),
        *(("facility", id) for id in request.facilities),
    ]
    for name, text in children:
        etree.SubElement(root, f"{{{_NAMESPACE}}}{name}").text = WORDS.text_of(text)
    return root
