"""What happens on the MLLP port besides messages, for the metrics."""

from dataclasses import dataclass


@dataclass
class MllpCounts:
    connections: int = 0
    empty_connections: int = 0
    stray_bytes: int = 0
