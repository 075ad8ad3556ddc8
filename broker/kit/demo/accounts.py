"""The people whom a visitor to the demo can log in as."""

import secrets

from msgspec.structs import replace

from broker.app.core import Core
from broker.core.accounts.people import NewPerson
from broker.core.commit.changes import Changes
from broker.kit.demo.places import HOME

_HOSPITAL = (HOME[0].id,)
PEOPLE = (
    NewPerson("Charge nurse", "nurse@demo.example", ("publish", "subscribe"), _HOSPITAL),
    NewPerson("ED manager", "manager@demo.example", ("manage", "publish", "subscribe"), _HOSPITAL),
    NewPerson("Dispatcher", "dispatcher@demo.example", ("subscribe",), regions=("Coast",)),
    NewPerson("Duty officer", "officer@demo.example", ("coordinate", "subscribe"), ("*",)),
    NewPerson("Region's admin", "admin@demo.example", ("admin", "subscribe"), ("*",)),
)


async def add_people(core: Core) -> str:
    """Returns their password, which is new for each run."""
    password = "-".join(secrets.token_hex(2) for _ in range(4))
    hash = await core.sign_in.passwords.hash(password, ())

    def decide(batch: Changes) -> None:
        for each in PEOPLE:
            person = core.people.by_email(each.email, batch) or core.people.new(each)
            core.people.put(batch, replace(person, password_hash=hash, is_demo=True))

    await core.committer.submit(decide)
    return password
