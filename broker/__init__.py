"""The HL7 v2.8 subscription broker for hospital availability (EDXL-HAVE).

The names in `__all__` are the Python API (docs/reference/python.md). Everything else may change.
Each is imported on first use, as every command and every run of pytest imports this package.
"""

__all__ = [
    "BrokerError",
    "Finding",
    "Picture",
    "Reading",
    "RunningBroker",
    "model",
    "parse_rtb",
    "read",
    "write_have",
    "write_rtb",
]

TYPE_CHECKING = False  # Type checkers know the name; `typing` would be our slowest import.
if TYPE_CHECKING:
    from broker.errors import BrokerError
    from broker.kit.running import RunningBroker
    from broker.library import Picture, Reading, parse_rtb, read, write_have, write_rtb
    from broker.rules.reading import Finding
else:  # Out of the checkers' sight, or they would accept any name.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'broker' has no attribute {name!r}")
        from importlib import import_module

        if name == "model":  # The formats ask for it too, and the library imports the formats.
            return import_module("broker.model")
        home = "broker.kit.running" if name == "RunningBroker" else "broker.library"
        return getattr(import_module(home), name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
