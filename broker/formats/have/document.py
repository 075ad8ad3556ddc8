"""Parses XML safely, whatever encoding and line ends it was saved with."""

import codecs
import re
import threading
from functools import lru_cache

from lxml import etree

from broker.errors import ApplicationError, Malformed, Refusal, TooLarge, quoted
from broker.formats.common.context import Context
from broker.formats.common.decoding import without_mark

Element = etree._Element

_DECLARATION = re.compile(rb"\s*<\?xml\s[^>]*\?>", re.IGNORECASE)
_USUAL_DECLARATION = re.compile(rb'<\?xml version="1\.0" encoding="(?:UTF|utf)-8"\?>')
_ENCODING = re.compile(rb"""encoding\s*=\s*["']([\w.-]+)""", re.IGNORECASE)
_PROLOG_ITEM = re.compile(rb"\s*(?:<!--.*?-->|<\?.*?\?>)", re.DOTALL)
_DOCTYPE = re.compile(rb"\s*<!DOCTYPE", re.IGNORECASE)
_LEGACY = re.compile(r"cp\d+|iso8859-\d+|mac-\w+|koi8-\w|gb\w+|big5\w*|euc_\w+|shift_jis\w*")
_STRAY = re.compile("[\udc80-\udcff]+")
# Each limit is known by the start of libxml2's message, which differs between its versions.
_PARSER_LIMITS = (
    (r"[^,]*(Text node too long|huge text node)", "one text in the XML is over 10 MB"),
    (r"CData section too big", "one CDATA section in the XML is over 10 MB"),
    (r"Comment too big", "one comment in the XML is over 10 MB"),
    (r"PI \S+ too big", "one processing instruction in the XML is over 10 MB"),
    (r"Name too long", "one name in the XML is over 50,000 bytes"),
    (
        r"[^,]*(Buffer size limit|AttValue length too long|Huge input lookup)",
        "one tag or attribute in the XML is over 10 MB",
    ),
)
_threads = threading.local()


class NotWellFormed(Malformed):
    """The message has the XML parser's own words, which may quote the document."""


def parse(data: bytes, context: Context) -> Element:
    """The root element. Entities, DTDs and the network are never used."""
    data = without_mark(data).rstrip(b"\x00\x1a")
    declared = ""
    # The usual declaration can stay, which spares a copy of the whole document.
    if not _USUAL_DECLARATION.match(data) and (declaration := _DECLARATION.match(data)):
        if named := _ENCODING.search(declaration[0]):
            declared = named[1].decode()
        # Keep the line breaks, so that findings give the line as an editor shows it.
        data = b"\n" * declaration[0].count(b"\n") + data[declaration.end() :]
    if not data.isascii():
        data = _as_utf8(data, declared, context)
    if b"\r" in data:  # libxml2 counts only LF as a line.
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _refuse_doctype(data)
    context.budget.count_xml(data)
    try:
        root = etree.fromstring(data, _parser())
    except etree.XMLSyntaxError as error:
        if not error.msg.startswith("Excessive depth"):
            raise _syntax_refusal(error) from None
        root = None
    depth = context.options.max_depth
    if root is None or _deeper_than(depth)(root):
        raise TooLarge(f"XML is nested more than {depth} deep (limits.xml_depth)")
    return root


def _syntax_refusal(error: etree.XMLSyntaxError) -> Refusal:
    """libxml2 reports its own limits as syntax errors, although the XML may be well-formed."""
    for pattern, what in _PARSER_LIMITS:
        if re.match(pattern, error.msg):
            return TooLarge(f"line {error.lineno}: {what}, which is more than the broker reads")
    return NotWellFormed(f"not well-formed XML: {' '.join(error.msg.split())[:300]}")


@lru_cache(maxsize=4096)
def local_name(tag: str) -> str:
    """The name that readers match on: no namespace, lower case."""
    return tag.rpartition("}")[2].lower()


def name_of(element: Element) -> str:
    return local_name(element.tag)  # type: ignore[arg-type]


def written_name(element: Element) -> str:
    """Without the namespace, but in the sender's own letter case."""
    return str(element.tag).rpartition("}")[2]


def shown_name(element: Element) -> str:
    return f"<{written_name(element)[:60]}>"


def _as_utf8(data: bytes, declared: str, context: Context) -> bytes:
    try:
        legacy = codecs.lookup(declared or "utf-8").name
    except LookupError:
        raise ApplicationError(
            f"unknown encoding {quoted(declared)}; save the file as UTF-8"
        ) from None
    is_legacy = _LEGACY.fullmatch(legacy)
    try:
        data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    else:
        # Text in an 8-bit code page is almost never valid UTF-8 by chance.
        if is_legacy:
            context.warn(f"declared as {declared} but the bytes are UTF-8; read as UTF-8", 1)
        return data
    encoding = "cp1252"  # Text that is declared as Latin-1 is nearly always this superset of it.
    if is_legacy and legacy != "iso8859-1":
        encoding = legacy
    try:
        if not is_legacy and (text := _with_stray_bytes(data)):
            context.warn("some bytes are not UTF-8; those are read as Windows-1252", line)
            return text.encode()
        if not is_legacy:
            context.warn("the bytes are not UTF-8; read as Windows-1252", line)
        return data.decode(encoding).encode()
    except UnicodeError:
        raise ApplicationError(
            f"line {line}: neither UTF-8 nor {encoding}; save it as UTF-8"
        ) from None


def _with_stray_bytes(data: bytes) -> str | None:
    """The text, if it is mostly UTF-8. Reading all of it in a code page would garble each name."""
    valid = data.decode(errors="ignore")
    stray = len(data) - len(valid.encode())
    if len(valid) - len(valid.encode("ascii", "ignore")) < stray:
        return None
    text = data.decode(errors="surrogateescape")
    return _STRAY.sub(lambda run: run[0].encode(errors="surrogateescape").decode("cp1252"), text)


def _refuse_doctype(data: bytes) -> None:
    position = 0
    while item := _PROLOG_ITEM.match(data, position):
        position = item.end()
    if _DOCTYPE.match(data, position):
        raise ApplicationError(
            "XML with a DOCTYPE is refused: entities and external references are off"
        )


def _parser() -> etree.XMLParser:
    # Each thread has its own parser. A shared one has a lock, so the event loop would have to
    # wait while another thread read a big report.
    if not hasattr(_threads, "parser"):
        _threads.parser = etree.XMLParser(
            encoding="utf-8",
            resolve_entities=False,
            load_dtd=False,
            no_network=True,
            remove_comments=True,
            remove_pis=True,
            remove_blank_text=True,
            collect_ids=False,
        )
    parser: etree.XMLParser = _threads.parser
    return parser


def _deeper_than(depth: int) -> etree.XPath:
    checks: dict[int, etree.XPath] = _threads.__dict__.setdefault("depth_checks", {})
    if depth not in checks:
        checks[depth] = etree.XPath(f"boolean({'/*' * (depth + 1)})")
    return checks[depth]
