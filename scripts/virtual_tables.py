"""Writes docs/reference/virtual-tables.md from the profile: python scripts/virtual_tables.py"""

from pathlib import Path

from broker.formats.profile import CODES, TABLES, Child, Column

PAGE = Path(__file__).parent.parent / "docs" / "reference/virtual-tables.md"
_OPENING = """# Virtual tables

The tables of an RTB^Z09, generated from `profiles/z08.toml` by `scripts/virtual_tables.py`.

Field 1 of every row is `tableLabel`. A message opens with HAVE, and each row is followed by the
tables listed with it: `?` is optional and `*` repeats. Facilities are in order of id. Each row has
an RDF of its own, unless its table says otherwise. Empty fields at the end are left off.
"""


def _column(number: int, column: Column) -> str:
    kind = f"{column.type}{', repeats' if column.repeats else ''}"
    return f"{number} `{column.name}` ({kind})"


def _child(child: Child) -> str:
    return child.table + ("" if child.required else "\\*" if child.repeats else "?")


def page() -> str:
    lines = [_OPENING, "| Table | Fields | Followed by |", "| --- | --- | --- |"]
    for table in TABLES.values():
        fields = ", ".join(_column(n, column) for n, column in enumerate(table.columns, 2))
        label = table.label + (" (rows share one RDF)" if table.one_rdf else "")
        lines.append(f"| {label} | {fields} | {', '.join(map(_child, table.children))} |")
    lines += ["", "## Codes", "", "| List | Codes |", "| --- | --- |"]
    for name, codes in CODES.items():
        lines.append(f"| {name} | {', '.join(f'`{code}`' for code in codes)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
