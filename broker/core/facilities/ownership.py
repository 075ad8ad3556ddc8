"""Who may report an id. Ids are unique only per sender, so none may overwrite another's."""

from broker.config.settings import Reporter
from broker.core.access import Access
from broker.model import Organization
from broker.model.scope import globs
from broker.model.status import CurrentStatus


def may_replace(
    party: Reporter, entry: CurrentStatus, current: CurrentStatus, access: Access
) -> bool:
    if not still_owns(current, access) or (party.name and party.name == current.owner):
        return True
    if not (party.name and current.owner):
        return not _other_organization(entry, current)
    return shares(party, current, access)


def shares(party: Reporter, current: CurrentStatus, access: Access) -> bool:
    owner = access.parties.get(current.owner)
    return owner is not None and _lists(party, current.id) and _lists(owner, current.id)


def still_owns(current: CurrentStatus, access: Access) -> bool:
    owner = access.parties.get(current.owner)
    return owner is not None and owner.covers(current.id)


def _lists(party: Reporter, id: str) -> bool:
    named = tuple(pattern for pattern in party.facilities or () if pattern.strip("*"))
    return bool(globs(named).match(id))


def _other_organization(entry: CurrentStatus, current: CurrentStatus) -> bool:
    if entry.filter_values.organizations and current.filter_values.organizations:
        return entry.filter_values.organizations.isdisjoint(current.filter_values.organizations)
    new, old = ((e.source.header.organization or Organization()).name for e in (entry, current))
    return bool(new and old) and new.casefold().split() != old.casefold().split()


def remedy(access: Access) -> str:
    problem = "this id already belongs to another sender"
    if access.is_open:
        return f"{problem}; use another id, or configure clients and give one an id_prefix"
    return f"{problem}; give this client an id_prefix, or list the id in both clients' facilities"
