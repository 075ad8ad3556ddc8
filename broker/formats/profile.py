"""Loads profiles/z08.toml, the one place that lists tables, columns and codes."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

# Inside the package in a wheel, beside it in a checkout.
_PACKAGE = Path(__file__).parents[1]
DIRECTORY = next(d for d in (_PACKAGE / "profiles", _PACKAGE.parent / "profiles") if d.is_dir())

EACH = "*"  # In a path: one repetition for each item.
FIRST = "0"  # In a path: the first item only.
LABEL_COLUMN = "tableLabel"


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    path: tuple[str, ...]
    form: str
    codes: str = ""
    repeats: bool = False
    required: bool = False


@dataclass(frozen=True)
class Child:
    """A table that may follow a row, and the attribute that holds its rows."""

    table: str
    attribute: str
    repeats: bool
    required: bool


@dataclass(frozen=True)
class Table:
    label: str
    columns: tuple[Column, ...]  # Those after tableLabel.
    children: tuple[Child, ...]
    one_rdf: bool  # Several RDT share one RDF.

    @property
    def rdf(self) -> str:
        names = "~".join(f"{column.name}^{column.type}" for column in self.columns)
        return f"RDF|{len(self.columns) + 1}|{LABEL_COLUMN}^ST~{names}"


def _columns(specs: list[dict[str, Any]], prefix: tuple[str, ...] = ()) -> Iterator[Column]:
    for spec in specs:
        kind, path = spec.get("type", "ST"), (*prefix, *spec["from"].split("."))
        if kind == "status":
            yield from _columns(_DATA["status"]["columns"], path)
            continue
        options = {key: spec[key] for key in ("codes", "repeats", "required") if key in spec}
        column = Column(spec["name"], kind, path, spec.get("form", kind), **options)
        if kind == "text":
            translation = (*path, "translations", FIRST)
            yield replace(column, type="ST", form="ST", path=(*path, "text"))
            yield Column(f"{column.name}-alttxt", "ST", (*translation, "text"), "ST")
            yield Column(f"{column.name}-altlang", "ID", (*translation, "language"), "language")
        else:
            yield column


def _table(label: str, spec: dict[str, Any]) -> Table:
    if "like" in spec:
        spec = _DATA["tables"][spec["like"]]
    children = tuple(
        Child(c["table"], c["from"], c.get("repeats", False), c.get("required", False))
        for c in spec.get("then", ())
    )
    return Table(label, tuple(_columns(spec["columns"])), children, spec.get("one_rdf", False))


_DATA = tomllib.loads((DIRECTORY / "z08.toml").read_text(encoding="utf-8"))
TABLES = {label: _table(label, spec) for label, spec in _DATA["tables"].items()}
CODES: dict[str, list[str]] = _DATA["codes"]
TELECOM: dict[str, dict[str, list[str]]] = _DATA["telecom"]
