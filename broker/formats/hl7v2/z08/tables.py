"""Names the cells of each RDT by the RDF before it, so that any column order can be read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from broker.formats.common.profile import LABEL_COLUMN, TABLES, Table
from broker.formats.hl7v2.er7 import Message, Segment, component
from broker.formats.hl7v2.escapes import NULL


def column_key(name: str) -> str:
    """Column names and labels match whatever their case, spaces or spelling of organisation."""
    return name.lstrip("@").lower().replace(" ", "").replace("organization", "organisation")


_TABLES = {column_key(label): table for label, table in TABLES.items()}
_LABEL = column_key(LABEL_COLUMN)
_NO_ROW = ("DSC", "NTE", "ERR", "BTS", "FTS")  # Standard segments that may follow a table.
# Column names that are not the profile's, but can mean only one of its columns.
COLUMN_ALIASES = {
    "isok": "status-isok",
    "availablecount": "bedcapacity-availablecount",
    "baselinecount": "bedcapacity-baselinecount",
    "lastupdatetime": "lastupdate",
    "lastupdated": "lastupdate",
}
_COLUMNS = {column_key(column.name) for table in TABLES.values() for column in table.columns}
_COLUMNS |= {_LABEL, *COLUMN_ALIASES}


@dataclass(frozen=True)
class Layout:
    """What one RDF declares."""

    names: tuple[str, ...]
    types: tuple[str, ...]
    positions: dict[str, int]  # By column key; from 0.
    fault: str = ""

    @property
    def has_facility_columns(self) -> bool:
        # Only an Extension has an ID too.
        has_id = "id" in self.positions and "community" not in self.positions
        return has_id or "parentid" in self.positions or "lastupdate" in self.positions


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    label: str
    table: Table | None  # None for a label that the profile does not have.
    layout: Layout
    cells: list[str]  # Still escaped.

    def cell(self, key: str) -> str:
        position = self.layout.positions.get(key, len(self.cells))
        if position >= len(self.cells):
            return ""
        raw = self.cells[position].strip()
        if raw == NULL:
            return ""
        return raw

    @property
    def fault(self) -> str:
        """Why the row's cells cannot be matched with its columns, if they cannot."""
        declared = len(self.layout.names)
        if not self.layout.fault and any(map(str.strip, self.cells[declared:])):
            return f"the row goes on past its last column, {self.layout.names[-1]}"
        return self.layout.fault


def rows(message: Message) -> Iterator[Row]:
    layout = Layout((), (), {}, "an RDT comes before any RDF")
    for segment in message.in_passing():
        if segment.name == "RDF":
            layout = _layout(segment.text(1), segment.raw(2))
        elif segment.name == "RDT":
            label = segment.text(layout.positions.get(_LABEL, 0) + 1)
            table = _TABLES.get(column_key(label))
            yield Row(segment.number, label, table, layout, segment.fields[1:])
        elif _is_mistyped_rdf(segment):
            layout = replace(layout, fault=f"the RDF before it is mistyped as {segment.name}")


def gaps(message: Message) -> Iterator[tuple[int, str]]:
    """Where a row seems lost, and why. The rows after it may be another facility's."""
    layout, empty = None, 0  # The line of an RDF that has had no row yet.
    unopened = 0  # The line of such an RDF for a facility, if no row has followed it at all.
    for segment in message.in_passing():
        if segment.name == "RDF":
            if layout and empty and (layout.has_facility_columns or _is_only_named(layout)):
                unopened = empty
            layout, empty = _layout(segment.text(1), segment.raw(2)), segment.number
        elif layout is None:
            continue
        elif segment.name == "RDT":
            if unopened and _table_of(segment, layout) is not TABLES["Facility"]:
                yield unopened, "an RDF with a facility's columns has no RDT"
            empty = unopened = 0
        elif segment.name[0] == "Z" or segment.name in _NO_ROW or _is_mistyped_rdf(segment):
            continue
        elif (
            empty
            or layout.has_facility_columns
            or _table_of(segment, layout)
            or len(set(segment.name) & set("RDT")) > 1
        ):
            yield segment.number, f"segment {segment.name} stands where an RDT belongs"


def _is_only_named(layout: Layout) -> bool:
    return layout.positions.keys() == {_LABEL, "name"}


def _table_of(segment: Segment, layout: Layout) -> Table | None:
    return _TABLES.get(column_key(segment.text(layout.positions.get(_LABEL, 0) + 1)))


def _is_mistyped_rdf(segment: Segment) -> bool:
    columns = segment.raw(2).split("~")
    return segment.text(1).isdigit() and _LABEL in (column_key(component(c, 1)) for c in columns)


def _layout(count: str, declared: str) -> Layout:
    # A message repeats the same few RDF thousands of times.
    if len(declared) < 4096:
        return _cached_layout(count, declared)
    return _read_layout(count, declared)


def _read_layout(count: str, declared: str) -> Layout:
    columns = declared.rstrip("~").split("~")
    names = tuple(component(column, 1) for column in columns)
    positions: dict[str, int] = {}
    fault = ""
    for position, name in enumerate(names):
        key = column_key(name)
        if key in positions and key.endswith("operatinghourstarttime"):
            key = key.replace("start", "end")  # Appendix B's own RDF names the start twice.
        if positions.setdefault(key, position) != position:
            fault = f"the RDF names column {name[:60]} twice"
    if _LABEL not in positions:
        fault = f"the RDF has no {LABEL_COLUMN} column"
    elif count.lstrip("0") != str(len(names)):
        fault = f"RDF-1 says {count[:9] or 'nothing'}, but RDF-2 names {len(names)} columns"
    return Layout(names, tuple(component(column, 2) for column in columns), positions, fault)


_cached_layout = lru_cache(maxsize=256)(_read_layout)


def foreign_lines(header: bytes, names: Sequence[str], lines: Sequence[bytes]) -> set[int]:
    """The positions of other queries, and of rows that have a table or column that is not ours.

    Each site gives its own meaning to a Z trigger, so a list of patients may have our MSH-9.
    The message may be broken, so this works on its lines and their segment names.
    """
    separator, delimiters = header[3:4], header[4:6]
    foreign = set()
    label_at, is_ours = None, False
    for position, (name, line) in enumerate(zip(names, lines, strict=True)):
        fields = line.split(separator)
        if name == "QPD" and any(fields[3:]) and b"Z08" not in fields[1].upper():
            foreign.add(position)
        elif name == "RDF":
            label_at, is_ours = _raw_layout(b"".join(fields[2:3]), delimiters)
            if label_at is None:
                foreign.add(position)  # A row may have run into it, or stand in for its header.
        elif name == "RDT":
            label = b"".join(fields[label_at : label_at + 1]) if label_at else b""
            if not (is_ours and _key(label) in _TABLES):
                foreign.add(position)
    return foreign


@lru_cache(maxsize=32)
def _raw_layout(declared: bytes, delimiters: bytes) -> tuple[int | None, bool]:
    """The field that holds a row's label, and whether every column is one of ours."""
    component, repetition = delimiters[:1], delimiters[1:]
    keys = [_key(column.partition(component)[0]) for column in declared.split(repetition)]
    if _LABEL not in keys:
        return None, False
    return keys.index(_LABEL) + 1, _COLUMNS.issuperset(filter(None, keys))


def _key(name: bytes) -> str:
    return column_key(name.decode("latin-1"))
