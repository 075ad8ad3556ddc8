"""Finds clients whose MLLP messages would be taken for another client's."""

from collections.abc import Iterator

from broker.config.settings import Client, Config

_MLLP_ROLES = frozenset(["publish", "subscribe"])


def shadowed(config: Config) -> Iterator[str]:
    """The more specific of two clients wins. Only on a tie is the later one never chosen."""
    first: dict[tuple[object, ...], Client] = {}
    for client in config.clients:
        if not (client.networks or client.certificate):
            continue
        lost: dict[str, list[str]] = {}
        for role in sorted(client.roles & _MLLP_ROLES):
            for network in client.networks or ("any address",):
                key = role, network, client.certificate.lower(), client.application
                winner = first.setdefault(key, client)
                if winner is not client:
                    lost.setdefault(winner.name, []).append(f"{role} from {network}")
        for name, ways in lost.items():
            yield (
                f"client {name} shadows client {client.name} over MLLP ({', '.join(ways)}); "
                "give each its own application, network or certificate"
            )
