"""The XML parser's limits are named as such."""

import pytest

from broker.errors import Malformed, TooLarge
from broker.formats import inputs


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (b"<HAVE>%s</HAVE>", "one text in the XML is over 10 MB"),
        (b"<HAVE><![CDATA[%s]]></HAVE>", "CDATA section in the XML is over 10 MB"),
        (b"<HAVE><!--%s--></HAVE>", "comment in the XML is over 10 MB"),
        (b"<HAVE><?p %s?></HAVE>", "instruction in the XML is over 10 MB"),
        (b'<HAVE a="%s"/>', "attribute in the XML is over 10 MB"),
        (b"<%.60000s/>", "name in the XML is over 50,000 bytes"),
    ],
)
def test_a_limit_of_the_parser_is_named(template, cause):
    with pytest.raises(TooLarge, match=cause):
        inputs.read(template % (b"x" * 10_500_000))


def test_an_element_called_depth_is_not_taken_for_the_limit():
    with pytest.raises(Malformed, match="not well-formed"):
        inputs.read(b"<depth></HAVE>")
