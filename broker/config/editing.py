"""Changes the clients in a configuration file, and leaves every other line as it was."""

import os
import shutil
import sys
import tempfile
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomlkit

from broker.config import loading
from broker.config.settings import Config
from broker.errors import ConfigError, quoted


class ClientTables:
    """The file, cut at each table's header.

    tomlkit is given one table at a time. Given the whole file, it would gather `[[clients]]`
    that are not adjacent, and so separate them from their comments.
    """

    def __init__(self, text: str) -> None:
        self._tables = _cut_at_headers(text)
        if "clients" in tomllib.loads(self._tables[0]):
            raise ConfigError("the file has `clients = [...]`; write them as [[clients]] tables")

    @property
    def text(self) -> str:
        return "".join(self._tables)

    def config(self, file: Path) -> Config:
        """What a broker would make of the file as it now stands."""
        try:
            return loading.validated(loading.settings_in(self.text, file), file.parent)
        except ConfigError as error:
            raise ConfigError(f"{file} is unchanged: {error}") from None

    def settings(self) -> list[dict[str, Any]]:
        return [client for table in self._tables if (client := _client_in(table))]

    def add(self, settings: Mapping[str, Any]) -> None:
        self._tables[-1] = self._tables[-1].rstrip("\n") + "\n\n"
        self._tables.append("[[clients]]\n" + tomlkit.dumps(settings))

    def set(self, name: str, key: str, value: str) -> None:
        index = self._index_of(name)
        body, comments = _split_off_comments(self._tables[index])
        document: Any = tomlkit.parse(body)
        document["clients"][0][key] = value
        self._tables[index] = tomlkit.dumps(document) + comments

    def remove(self, name: str) -> None:
        """The comments after its last setting stay, as they may introduce the next table."""
        index = self._index_of(name)
        own = [index]
        for later in range(index + 1, len(self._tables)):
            if _client_in(self._tables[later]):
                break
            if "clients" in tomllib.loads(self._tables[later]):  # As [clients.bed_statuses].
                own.append(later)
        for each in own:
            comments = _split_off_comments(self._tables[each])[1]
            if "".join(self._tables[:each]).endswith("\n\n"):
                comments = comments.lstrip("\n")
            self._tables[each] = comments

    def _index_of(self, name: str) -> int:
        for index, table in enumerate(self._tables):
            if _client_in(table).get("name") == name:
                return index
        raise ConfigError(f"there is no client {quoted(name)}; `client list` shows the names")


@contextmanager
def editing(file: Path) -> Iterator[ClientTables]:
    """Saves when the block ends, but only a file that a broker would take."""
    real_file = file.resolve()  # A link stays a link.
    try:
        with _locked(real_file.parent):
            text = loading.read_text(file)
            loading.parsed(text, file)
            tables = ClientTables(text)
            yield tables
            if tables.text == text:
                return
            tables.config(file)
            replace_text(real_file, tables.text)
    except OSError as error:
        raise ConfigError(f"cannot change {file}: {error.strerror}") from None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two commands at once would otherwise each save a file without the other's change."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
        os.fsync(descriptor)  # So that a power cut does not undo the rename.
    finally:
        os.close(descriptor)


def replace_text(file: Path, text: str) -> None:
    if b"\r\n" in file.read_bytes():
        text = text.replace("\n", "\r\n")
    descriptor, name = tempfile.mkstemp(prefix=f".{file.name}.", dir=file.parent)
    fresh = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as opened:
            opened.write(text.encode())
            opened.flush()
            os.fsync(descriptor)
        old, new = file.stat(), fresh.stat()
        if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
            os.chown(fresh, old.st_uid, old.st_gid)  # The broker's user must still read it.
        shutil.copymode(file, fresh)
        fresh.replace(file)
    finally:
        fresh.unlink(missing_ok=True)


def _cut_at_headers(text: str) -> list[str]:
    """The first piece is what comes before any header."""
    tables = [""]
    for line in _lines(text):
        # A bracket within a long string or a list starts no table: what precedes it is unfinished.
        if line.lstrip().startswith("[") and _is_toml(tables[-1]):
            tables.append("")
        tables[-1] += line
    return tables


def _split_off_comments(table: str) -> tuple[str, str]:
    lines, comments = _lines(table), ""
    while lines and lines[-1].strip()[:1] in ("", "#") and _is_toml("".join(lines[:-1])):
        comments = lines.pop() + comments
    return "".join(lines), comments


def _lines(text: str) -> list[str]:
    if not text:
        return []
    return [line + "\n" for line in text.removesuffix("\n").split("\n")]


def _client_in(table: str) -> dict[str, Any]:
    clients = tomllib.loads(table).get("clients")
    if isinstance(clients, list):
        return dict(clients[0])
    return {}


def _is_toml(text: str) -> bool:
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return False
    return True
