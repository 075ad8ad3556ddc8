"""Who may report an id. Ids are unique only per sender, so none may overwrite another's."""

from broker.core.access import Access, Principal
from broker.model import Organization, Report
from broker.rules.scope import globs
from broker.rules.status import CurrentStatus


def may_replace(
    reporter: Principal, header: Report, current: CurrentStatus, access: Access
) -> bool:
    """`header` is that of the report in which the reporter has sent the facility."""
    if not still_owns(current, access) or (reporter.name and reporter.name == current.owner):
        return True
    if current.id in (reporter.facilities or ()):
        return True  # The operator has said that it is this sender's, whoever came first.
    if not (reporter.name and current.owner):
        return not _is_other_organization(header, current)
    return shares(reporter, current, access)


def shares(reporter: Principal, current: CurrentStatus, access: Access) -> bool:
    owner = access.owners.get(current.owner)
    return owner is not None and _lists(reporter, current.id) and _lists(owner, current.id)


def still_owns(current: CurrentStatus, access: Access) -> bool:
    owner = access.owners.get(current.owner)
    return owner is not None and owner.covers(current.id)


def organizations_of(header: Report) -> frozenset[str]:
    who = header.organization or Organization()
    return frozenset([who.id] if who.id else [])


def remedy(access: Access) -> str:
    problem = "this id already belongs to another sender"
    if access.is_open:
        return f"{problem}; use another id, or configure clients and give one an id_prefix"
    return f"{problem}; give this client an id_prefix, or name the id exactly in its facilities"


def _lists(reporter: Principal, id: str) -> bool:
    named = tuple(pattern for pattern in reporter.facilities or () if pattern.strip("*"))
    return bool(globs(named).match(id))


def _is_other_organization(header: Report, current: CurrentStatus) -> bool:
    ids = organizations_of(header)
    if ids and current.filter_values.organizations:
        return ids.isdisjoint(current.filter_values.organizations)
    new, old = ((h.organization or Organization()).name for h in (header, current.source.header))
    return bool(new and old) and new.casefold().split() != old.casefold().split()
