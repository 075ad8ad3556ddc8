"""Positions (GML), which every HAVE dialect shares."""

from typing import Any

from lxml import etree

from broker import model
from broker.formats.common import values
from broker.formats.common.context import Context
from broker.formats.have.document import Element
from broker.formats.have.leaves import COUNT, ID, NUMBER, Leaf, numbered_id
from broker.formats.have.shapes import NAMESPACES, Field, Shape, Values, own_text, wrapper

_POINT, _GML_ID = (f"{{{NAMESPACES['gml']}}}{name}" for name in ("Point", "id"))
_LABELS = Leaf(lambda text: tuple(text.split()), " ".join)
POSITION = Leaf(values.position, lambda pos: " ".join(map(NUMBER.format, pos)))


def _reference_system(prefix: str) -> tuple[Field, ...]:
    return (
        Field("@srsName", f"{prefix}srs_name"),
        Field("@srsDimension", f"{prefix}srs_dimension", COUNT),
        Field("@axisLabels", f"{prefix}axis_labels", _LABELS),
        Field("@uomLabels", f"{prefix}uom_labels", _LABELS),
    )


class _RawGeometry:
    """A geometry that is kept as GML."""

    def read(self, element: Element, context: Context) -> model.Geometry:
        gml = "".join(_canonical(child) for child in element)
        return model.Geometry(element.get("srsName", ""), gml)

    def write(self, element: Element, value: Any) -> None:
        if value.srs_name:
            element.set("srsName", value.srs_name)
        parser = etree.XMLParser(resolve_entities=False)
        element.extend(etree.fromstring(f"<gml>{value.gml}</gml>", parser))


class _Area(_RawGeometry):
    """A shape where a point belongs."""

    def read(self, element: Element, context: Context) -> model.Geometry:
        context.warn("only a point gives a position; this shape is just kept", element.sourceline)
        return model.Geometry(model.WGS84, _canonical(element))


def _canonical(element: Element) -> str:
    text = etree.tostring(element, encoding="unicode", with_tail=False)
    return etree.canonicalize(text, strip_text=True, rewrite_prefixes=True)


POINT = Shape(
    model.Point,
    Field("@gml:id", "id", ID),
    *_reference_system(""),
    wrapper(
        "gml:pos|coordinates",
        *_reference_system("pos_"),
        text=own_text("pos", POSITION),
        required=True,
    ),
)

GEOMETRIES = (
    Field("gml:Point", "point", POINT),
    Field(
        "Polygon|CircleByCenterPoint|Envelope|LineString",
        "extended",
        _Area(),
        many=True,
        read_only=True,
    ),
)

LOCATION = Shape(
    model.Location,
    wrapper(
        "wgs84Location",
        Field("@srsName", "srs_name"),
        *GEOMETRIES,
        wrapper("EDXLGeoLocation", *GEOMETRIES, read_only=True),
        required=True,
    ),
    Field("geoLocationExtended", "extended", _RawGeometry(), many=True),
)


def located(found: Values) -> model.Location | None:
    """The location from GEOMETRIES, in a dialect whose positions are WGS 84 by definition."""
    location = model.Location("", found.get("point"), found.get("extended", ()))
    if location.point and location.is_wgs84:
        return model.Location(model.WGS84, location.point, location.extended)
    if location.point or location.extended:
        return location
    return None


def identify_points(root: Element) -> None:
    """Gives each point the unique id that GML demands, where senders gave none or the same."""
    points = [point for held in root.iter("{*}wgs84Location") for point in held.iter(_POINT)]
    taken = {"", *(facility.get("ID", "") for facility in root.iter("{*}facility"))}
    for number, point in enumerate(points, 1):
        id = point.get(_GML_ID, "")
        while id in taken:
            id = numbered_id(id, number)
        point.set(_GML_ID, id)
        taken.add(id)
