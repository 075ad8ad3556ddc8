"""Invites an admin from the broker's own machine, whether or not the broker is running."""

import asyncio
import os

import msgspec

from broker.config.settings import Config
from broker.core.accounts import admin_invitations
from broker.core.accounts.admin_invitations import AdminInvitation
from broker.core.accounts.people import link_to
from broker.core.clock import Clock
from broker.core.commit.changes import Changes
from broker.core.commit.documents import Collection
from broker.errors import ConfigError
from broker.kit.setup import sheet
from broker.store import open_store


def invite(config: Config) -> str:
    """Returns the link. Any earlier one that was made in this way ends."""
    clock = Clock()
    invitation, code = admin_invitations.new(clock.now())
    if "://" in config.db:
        asyncio.run(_store(invitation, config, clock))
    else:
        _leave_beside(invitation, config.db)
    return link_to(sheet.http_url(config), code)


def _leave_beside(invitation: AdminInvitation, db: str) -> None:
    file = admin_invitations.file_beside(db)
    try:
        file.unlink(missing_ok=True)
        with file.open("xb") as new:
            new.write(msgspec.json.encode(invitation))
            # It holds only a hash, and the broker's user must be able to read what root wrote.
            os.fchmod(new.fileno(), 0o644)
    except OSError as error:
        raise ConfigError(f"cannot write {file}: {error.strerror}") from None
    if not admin_invitations.is_trusted(file, db):
        file.unlink()
        raise ConfigError(f"run this as root, or as the user who owns {db}")


async def _store(invitation: AdminInvitation, config: Config, clock: Clock) -> None:
    def decide(so_far: Changes | None) -> Changes:
        batch = Changes(so_far.revision if so_far else 0)
        stored = Collection(admin_invitations.KIND, AdminInvitation, clock)
        stored.put(batch, admin_invitations.NEWEST, invitation)
        return batch

    store = await open_store(config.db, config.mode)
    try:
        await store.commit(0, decide)
    finally:
        await store.close()
