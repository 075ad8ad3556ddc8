"""Gives a new drill database the live one's registry, people and systems, and nothing else."""

from msgspec import json
from msgspec.structs import replace

from broker.config import units
from broker.core.access import new_secret
from broker.core.access.stored import Person
from broker.core.commit.changes import Changes, Document
from broker.core.commit.store import cause_of
from broker.errors import ConfigError, Unavailable
from broker.store import open_store, reading_only
from broker.store.session import Session

# People and systems that were removed come too, because they keep a broker from being open.
_COPIED = """SELECT kind, id, body FROM documents
    WHERE kind IN ('registry', 'people', 'systems') AND body <> '' ORDER BY revision"""


async def read(live: str) -> list[Document]:
    """The live broker may be running. Its database is neither locked nor written to."""
    if "://" not in live and not units.path(live).is_file():
        raise ConfigError(f"there is no database at {live}")
    try:
        async with reading_only(live) as session:
            rows = await session.run(Session.execute, _COPIED)
    except (Unavailable, ConfigError) as error:
        raise ConfigError(f"cannot read the live database: {cause_of(str(error))}") from None
    documents = [Document(kind, id, n, body) for n, (kind, id, body) in enumerate(rows, 1)]
    for document in documents:
        if document.kind == "people":
            # A link works once, and on the broker that sent it.
            person = json.decode(document.body, type=Person)
            person = replace(person, invitation=None, reset=None, login_key=new_secret())
            document.body = json.encode(person).decode()
    return documents


async def write(drill: str, documents: list[Document]) -> None:
    batch = Changes(len(documents))
    for document in documents:
        batch.put_document(document)
    store = await open_store(drill, "drill")
    try:
        await store.commit(0, lambda _: batch)
    except Unavailable as error:
        raise ConfigError(f"cannot write {drill}: {error}") from None
    finally:
        await store.close()
