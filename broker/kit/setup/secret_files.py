"""Creates keys and configuration files, and never overwrites one."""

import os
from pathlib import Path

from broker.errors import ConfigError


def check_absent(*files: Path) -> None:
    for file in files:
        if os.path.lexists(file):
            raise ConfigError(f"{file} exists, and is never overwritten")


def create(contents: dict[Path, bytes]) -> None:
    """Creates all or none. Certificates are public; only the owner can read the other files."""
    check_absent(*contents)
    made = []
    for file, content in contents.items():
        mode = 0o644 if file.suffix == ".pem" else 0o600
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as new:
                made.append(file)
                new.write(content)
        except OSError as error:
            for each in made:
                each.unlink()
            raise ConfigError(f"cannot write {file}: {error.strerror}") from None
