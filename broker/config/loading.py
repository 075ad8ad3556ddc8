"""Reads the file, then the environment, then the flags. Any fault is one line naming the key."""

import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from broker.config import units
from broker.config.settings import Config, Section
from broker.errors import ConfigError, Refusal
from broker.formats.common.decoding import without_mark

PREFIX = "HAVE_BROKER_"
_LISTS = ("clients", "feeds", "collectors", "webhooks", "alerts")
# The commands' own variables, and those that Kubernetes sets for a service named have-broker.
_NOT_SETTINGS = re.compile(r"CONFIG|URL|TOKEN|PORT|PORT_\d.*|SERVICE_.*")


def load(
    file: Path | None = None,
    flags: Mapping[str, Any] | None = None,
    environ: Mapping[str, str] = os.environ,
) -> Config:
    data: dict[str, Any] = {}
    folder = Path()
    if file:
        data, folder = settings_in(read_text(file), file, environ), file.parent
    else:
        _override(data, environ)
    data |= {key: value for key, value in (flags or {}).items() if value is not None}
    return validated(data, folder)


def settings_in(text: str, file: Path, environ: Mapping[str, str] = os.environ) -> dict[str, Any]:
    """What this text of the file and the environment set. It is yet to be validated."""
    data = parsed(text, file)
    if isinstance(db := data.get("db"), str) and db and "://" not in db:
        data["db"] = str(file.parent / units.path(db))
    _override(data, environ)
    return data


def validated(data: dict[str, Any], folder: Path) -> Config:
    try:
        return Config.model_validate(data, context={"folder": folder})
    except ValidationError as invalid:
        # A misspelt key also makes the right one missing, so report the misspelling.
        error = min(invalid.errors(), key=lambda e: e["type"] != "extra_forbidden")
        raise ConfigError(explain(error)) from None


def keys(section: type[Section] = Config, prefix: str = "") -> Iterator[str]:
    """The dotted name of every setting."""
    for name, field in section.model_fields.items():
        if inner := _section_in(field.annotation):
            yield from keys(inner, f"{prefix}{name}.")
        else:
            yield prefix + (field.alias or name)


def _section_in(annotation: Any) -> type[Section] | None:
    for kind in (annotation, *get_args(annotation)):
        if isinstance(kind, type) and issubclass(kind, Section):
            return kind
    return None


def read_text(file: Path) -> str:
    try:
        text = without_mark(file.read_bytes()).decode()
    except OSError as error:
        raise ConfigError(f"cannot read {file}: {error.strerror}") from None
    except (UnicodeError, Refusal):
        raise ConfigError(f"{file} is not UTF-8 text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parsed(text: str, file: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{file} is not valid TOML: {error}") from None


def _override(data: dict[str, Any], environ: Mapping[str, str]) -> None:
    single = (key for key in keys() if key.partition(".")[0] not in _LISTS)
    known = {key.replace(".", "_").upper(): key for key in single}
    for variable, value in environ.items():
        name = variable.removeprefix(PREFIX).replace("__", "_")
        if not variable.startswith(PREFIX) or _NOT_SETTINGS.fullmatch(name) or not value:
            continue
        if name not in known:
            close = get_close_matches(name, known, 1)
            hint = f"; did you mean {PREFIX}{close[0]}?" if close else ""
            raise ConfigError(f"unknown variable {variable}{hint}")
        section, _, key = known[name].rpartition(".")
        target = data.setdefault(section, {}) if section else data
        is_list = not section and isinstance(getattr(Config.model_construct(), key, None), tuple)
        if isinstance(target, dict):
            target[key] = [item.strip() for item in value.split(",")] if is_list else value


def explain(error: ErrorDetails) -> str:
    place = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in error["loc"])[1:]
    if error["type"] == "extra_forbidden":
        return f"unknown setting {place}{_suggestion(place)}"
    if error["type"] == "missing":
        return f"setting {place} is missing"
    if error["type"] == "tuple_type":
        table = place in _LISTS
        return f"setting {place}: expected {f'[[{place}]] tables' if table else 'a list in [ ]'}"
    problem = error["msg"].removeprefix("Value error, ")
    return f"setting {place}: {problem[0].lower()}{problem[1:]}" if place else problem


def _suggestion(place: str) -> str:
    section, _, name = re.sub(r"\[\d+\]", "", place).lower().rpartition(".")
    names = [*keys(), *(key.partition(".")[0] for key in keys())]
    # A key that is spelt right may sit in the wrong table, so look in its own, then in all.
    own = [key for key in names if key.rpartition(".")[0] == section]
    for candidates, cutoff in ((own, 0.75), (names, 0.9), (own, 0.5)):
        by_name = {key.rpartition(".")[2]: key for key in reversed(candidates)}
        if close := get_close_matches(name, by_name, 1, cutoff):
            return f"; did you mean {by_name[close[0]]}?"
    return ""
