"""Compressed input is read within the size limit."""

import gzip

from broker.formats import inputs
from tests.formats.messages import A, beds, held
from tests.support.samples import report


async def test_gzip_is_read_within_the_limit(start):
    broker = await start(limits={"message_size": 100_000})
    for data, status in ((report(), 200), (report(more=" " * 200_000), 413)):
        options = {"content": gzip.compress(data), "headers": {"Content-Encoding": "gzip"}}
        assert (await broker.http("POST", "/api/reports", **options)).status_code == status
    assert held(broker) == {"A": 1}


def test_gzip_may_be_padded_with_zeros():
    assert beds(inputs.read(gzip.compress(A) + bytes(100))) == {"A": 1}
