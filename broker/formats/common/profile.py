"""Loads profiles/z08.toml, the one place that lists tables, columns and codes."""

import tomllib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

# Inside the package in a wheel, beside it in a checkout.
_PACKAGE = Path(__file__).parents[2]
DIRECTORY = next(d for d in (_PACKAGE / "profiles", _PACKAGE.parent / "profiles") if d.is_dir())

EACH = "*"  # In a path: one repetition for each item.
FIRST = "0"  # In a path: the first item only.
LABEL_COLUMN = "tableLabel"
_OPTIONS = ("codes", "repeats", "required", "meaning")


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    path: tuple[str, ...]
    form: str
    codes: str = ""
    repeats: bool = False
    required: bool = False
    meaning: str = ""  # For the manual.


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
    meaning: str = ""  # For the manual.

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
        options = {key: spec[key] for key in _OPTIONS if key in spec}
        column = Column(spec["name"], kind, path, spec.get("form", kind), **options)
        if kind == "text":
            yield from _text_columns(column)
        else:
            yield column


def _text_columns(column: Column) -> Iterator[Column]:
    name, translation = column.name, (*column.path, "translations", FIRST)
    yield replace(column, type="ST", form="ST", path=(*column.path, "text"))
    yield Column(f"{name}-alttxt", "ST", (*translation, "text"), "ST", meaning="Its translation")
    yield Column(
        f"{name}-altlang",
        "ID",
        (*translation, "language"),
        "language",
        meaning="The translation's language",
    )


def _table(label: str, spec: dict[str, Any]) -> Table:
    meaning = spec["meaning"]
    if "like" in spec:
        spec = _DATA["tables"][spec["like"]]
    children = tuple(
        Child(c["table"], c["from"], c.get("repeats", False), c.get("required", False))
        for c in spec.get("then", ())
    )
    columns = tuple(_columns(spec["columns"]))
    return Table(label, columns, children, spec.get("one_rdf", False), meaning)


_DATA = tomllib.loads((DIRECTORY / "z08.toml").read_text(encoding="utf-8"))
TABLES = {label: _table(label, spec) for label, spec in _DATA["tables"].items()}
CODES: dict[str, list[str]] = _DATA["codes"]
TELECOM: dict[str, dict[str, list[str]]] = _DATA["telecom"]
