"""The settings of a client that sends single beds. Its list is read with the configuration."""

from pathlib import Path

from pydantic import ValidationInfo

from broker.config import units
from broker.errors import Refusal
from broker.formats.table.bed_list import MAX_SIZE, read_bed_list
from broker.rules.beds import BedList, BedStatus


def load_bed_list(path: Path) -> BedList:
    """Raises ValueError, which names the file and the cause."""
    try:
        with path.open("rb") as file:
            return read_bed_list(file.read(MAX_SIZE + 1))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except Refusal as refusal:
        raise ValueError(f"the bed list {path}: {refusal}") from None


def bed_list_at(name: object, info: ValidationInfo) -> BedList:
    if isinstance(name, BedList):
        return name
    if not isinstance(name, str | Path):
        raise ValueError('expected the name of a file, such as "beds.csv"')
    folder: Path = (info.context or {}).get("folder", Path())
    return load_bed_list(folder / units.path(Path(name)))


def in_upper_case(statuses: dict[str, BedStatus]) -> dict[str, BedStatus]:
    """Codes match whatever their case."""
    folded = {code.strip().upper(): status for code, status in statuses.items()}
    if "" in folded:
        raise ValueError("a code is empty")
    if len(folded) < len(statuses):
        raise ValueError("two codes differ only in their case")
    return folded
