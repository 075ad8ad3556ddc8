"""The usual QSB goes into the record without the search for secrets, so it must hold none."""

import random

from broker.core.commit.store import MessageFilter
from broker.formats.hl7v2.z08.queries import is_plain_query
from broker.formats.inputs import storable
from tests.support.samples import qsb

INSERTS = [
    *(b"|", b"^", b"~", b"\\", b"&", b" ", b"x", b"\r", b"\n", b"\0", b"\xe9", b"\x0b", b"<"),
    *(b"PID|1||Doe", b"\rPID|1||Doe", b"\rNK1|Doe", b"\rUAC|KERB|secret", b"UAC|KERB|secret"),
    *(name + b"|^~\\&||||||secret|" for name in (b"MSH", b"BHS", b"FHS")),
]


def test_a_plain_query_is_what_would_be_stored_of_it(request):
    chance, plain = random.Random(request.config.option.seed), 0
    for _ in range(3000):
        data = qsb("T", "A~B|burnUnit")
        for _ in range(chance.choice((1, 1, 2))):
            at = chance.randrange(len(data) + 1)
            data = data[:at] + chance.choice(INSERTS) + data[at + chance.choice((0, 1)) :]
        if is_plain_query(data):
            plain += 1
            assert storable(data) == data
    assert plain > 300


async def test_a_query_is_recorded_before_its_answer_and_without_its_password(start):
    broker = await start()
    ems = await broker.connect()
    plain = qsb("T")
    secret = plain.replace(b"||QSB", b"|secret|QSB")
    assert is_plain_query(plain)
    assert not is_plain_query(secret)
    for query in (plain, secret):
        await ems.ask(query)
    found = await broker.core.record.find(MessageFilter())
    found.reverse()
    query, answer = ("in", "QSB^Z08", "accepted"), ("out", "RTB^Z09", "sent")
    assert [(m.direction, m.type, m.outcome) for _, m in found] == [query, answer] * 2
    assert len({m.subscription for _, m in found}) == 1
    kept = [(await broker.core.record.find(MessageFilter(id=id)))[0][1].head for id, _ in found]
    assert kept[::2] == [plain, secret.replace(b"secret", b"***")]
