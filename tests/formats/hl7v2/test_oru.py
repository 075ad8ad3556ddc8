"""HAVE inside an ORU^R01."""

import pytest

from broker.errors import Refusal
from broker.formats import inputs
from tests.formats.messages import beds
from tests.support.samples import facility, message, msh, oru, report


def test_a_document_that_lacks_a_part_is_refused():
    start, end = report(facility(beds="CUT")).decode().replace("\n", " ").split("CUT")
    parts = [f"OBX|{n}|TX|HAVE||{text}" for n, text in enumerate((f"{start}1", "2", end), 1)]
    assert beds(inputs.read(message(msh("ORU^R01"), *parts))) == {"A": 12}
    with pytest.raises(Refusal, match="part of the document missing"):
        inputs.read(message(msh("ORU^R01"), parts[0], parts[2]))


@pytest.mark.parametrize("codec", ["iso-8859-2", "utf-8", "utf-16"])
def test_base64_that_names_no_encoding_may_be_in_that_of_the_message(codec):
    document = report().decode().replace("Hospital A", "Łódź").encode(codec)
    assert inputs.read(oru(document, charset="8859/2")).facilities[0].name.text == "Łódź"
