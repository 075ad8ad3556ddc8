"""Hypothesis strategies for reports that use every field of the model, as XML can state it."""

from datetime import date, datetime, timedelta, timezone

from hypothesis import strategies as st

from broker import model
from broker.formats.common.profile import CODES

USED = set()  # Every class that a strategy here builds.
SET_BY_A_BROKER = {"as_of", "was", "restricted", "remarks_as_of"}


def value(cls, **fields):
    """A value with something in it. A field that the model gains fails here until it is given."""
    assert set(fields) == set(cls.__struct_fields__) - SET_BY_A_BROKER, cls
    USED.add(cls)
    return st.builds(cls, **fields).filter(lambda built: built != cls())


def maybe(strategy, unknown=None):
    return st.just(unknown) | strategy


def several(strategy, most=2):
    return st.lists(strategy, max_size=most).map(tuple)


def one_of(*choices):
    return st.sampled_from(("", *choices))


def code(name):
    return one_of(*CODES[name], "communityCode")


_AWKWARD = ("|", "^", "~", "&", "\\", '""', "\\X0A\\", "<", "]]>", "\n", "\r", "\t", "_x0041_")
_WIDE = ("é", "漢", "\U0001f691", "\x85", "\u2028", "\xa0")
words = (
    st.lists(st.sampled_from((*"ab Z09.,:=-", *_AWKWARD, *_WIDE)), min_size=1, max_size=5)
    .map("".join)
    .map(lambda text: text.strip() or "x")
)
string = maybe(words, "")
count = maybe(st.integers(0, 9000))
free = maybe(st.integers(-998, 9000))
zones = st.integers(-14 * 4, 14 * 4).map(
    lambda quarters: timezone(timedelta(minutes=15 * quarters))
)
moment = maybe(st.datetimes(datetime(1900, 1, 1), datetime(2999, 1, 1), timezones=zones))  # noqa: DTZ001
clock = maybe(st.times(timezones=maybe(zones)))
day = maybe(st.dates(date(1900, 1, 1), date(2999, 1, 1)))
language = one_of("en", "fr-CA", "DE", "haw", "x-local")

translation = value(model.Translation, text=words, language=language)
text = maybe(value(model.Text, text=string, translations=several(translation)))
period = maybe(value(model.Period, start=moment, end=moment))
status = maybe(
    value(
        model.Status,
        is_ok=maybe(st.booleans()),
        colour=code("colour"),
        description=text,
        stability=code("stability"),
        comment=text,
    )
)
list_value = value(model.ListValue, value=string, list_uri=string)
_parameter = value(
    model.Parameter,
    name=string,
    xpath=string,
    values=several(value(model.ParameterValue, value=string, uom=string)),
)
extensions = several(
    value(model.Extension, community=string, id=string, parameters=several(_parameter))
)

_attributes = st.dictionaries(st.sampled_from(("beds", "{urn:example}region")), string).map(
    lambda held: tuple(model.Attribute(*item) for item in held.items())
)
USED.add(model.Attribute)
organization = value(
    model.Organization,
    names=several(
        value(
            model.OrganizationName,
            name=string,
            id=string,
            id_type=one_of("NPI", "npi", "XX", "State registry"),
            subdivisions=several(words),
        )
    ),
    addresses=several(
        value(
            model.Address,
            lines=several(words, 3),
            **dict.fromkeys(
                ("street", "district", "city", "county", "state", "postcode", "country"), string
            ),
        )
    ),
    phones=several(
        value(
            model.Phone,
            parts=several(value(model.PhonePart, text=words, type=one_of("AreaCode", "Extension"))),
            media=one_of("Telephone", "Fax", "VOIP", "Radio"),
            usage=one_of("Emergency", "Office", "Charge nurse"),
            hours=string,
        )
    ),
    electronic_addresses=several(
        value(
            model.ElectronicAddress,
            address=st.sampled_from(("beds@example.org", "https://example.org/")) | string,
            type=one_of("EMAIL", "URL", "SIP", "X.400"),
            usage=one_of("Emergency", "Office", "Charge nurse"),
        )
    ),
    info=maybe(
        value(
            model.OrganizationInfo,
            **dict.fromkeys(("type", "category", "status", "nature", "industry"), string),
            **dict.fromkeys(("industry_code", "industry_code_type", "employees"), string),
            opens=clock,
            closes=clock,
            data_quality=string,
            valid_from=day,
            valid_to=day,
            other=_attributes,
        )
    ),
)

_srs = one_of(model.WGS84, "EPSG:4979")
_labels = several(st.sampled_from(("Lat", "Long", "deg", "m|s")))
_latitude, _longitude = st.floats(-90, 90), st.floats(-180, 180)
_GML = "http://www.opengis.net/gml/3.2"
location = value(
    model.Location,
    srs_name=_srs,
    point=maybe(
        value(
            model.Point,
            pos=st.tuples(_latitude, _longitude)
            | st.tuples(_latitude, _longitude, st.floats(-400, 9000)),
            id=st.just("36.6,-121.9") | string,
            **dict.fromkeys(("srs_name", "pos_srs_name"), _srs),
            **dict.fromkeys(("srs_dimension", "pos_srs_dimension"), maybe(st.integers(2, 3))),
            **dict.fromkeys(("axis_labels", "uom_labels"), _labels),
            **dict.fromkeys(("pos_axis_labels", "pos_uom_labels"), _labels),
        )
    ),
    extended=several(
        value(
            model.Geometry,
            srs_name=_srs,
            gml=st.just(
                f'<n0:Envelope xmlns:n0="{_GML}"><n0:lowerCorner>1 2</n0:lowerCorner>'
                "<n0:upperCorner>3 4</n0:upperCorner></n0:Envelope>"
            ),
        )
    ),
)


def _services(period):
    amount = st.sampled_from(("4", "+04.50", "1e3", "a few")) | string
    return several(
        value(
            model.Service,
            name=text,
            code=code("service"),
            status=status,
            external_codes=several(list_value),
            beds=maybe(value(model.Beds, available=free, baseline=count, remarks=text)),
            capacity=maybe(value(model.Capacity, value=amount, uom=string, uri=string)),
            period=period,
            remarks=text,
            extensions=extensions,
        )
    )


_quantities = several(
    value(
        model.ResourceQuantity,
        kind=maybe(list_value),
        quantity=maybe(st.floats(-998, 9000)),
        size=string,
        size_xpath=string,
        remarks=text,
    )
)
_resources = several(
    value(
        model.Resources,
        status=status,
        needs=_quantities,
        offers=_quantities,
        remarks=text,
        extensions=extensions,
    )
)
_department = value(
    model.EmergencyDepartment,
    status=status,
    traffic=maybe(
        value(
            model.Traffic,
            status=code("traffic"),
            colour=code("colour"),
            **dict.fromkeys(("description", "reason", "remarks"), text),
        )
    ),
    offloads=several(
        value(
            model.Offload,
            kind=code("offload-kind"),
            minutes=count,
            state=code("offload-state"),
            colour=code("colour"),
            description=text,
            stability=st.just(""),  # Only an RTB can state it.
            remarks=text,
        )
    ),
    offload_extensions=extensions,
    triage=several(
        value(
            model.TriageCount,
            code=code("triage"),
            count=free,
            alternate_codes=several(list_value),
            remarks=text,
        )
    ),
)
_trauma = maybe(
    value(
        model.TraumaCenter,
        level=code("trauma-level"),
        status=status,
        remarks=text,
        extensions=extensions,
    )
)

facility = value(
    model.Facility,
    id=words,
    parent_id=string,
    name=text,
    kind=code("facility-kind"),
    period=period,
    last_update=moment,
    organization=maybe(organization),
    location=maybe(location),
    status=status,
    services=_services(st.none()),
    future_services=_services(period),
    activity=several(
        value(
            model.Activity,
            period=period,
            **dict.fromkeys(("admissions", "discharges", "deaths"), count),
            remarks=text,
        )
    ),
    operations=several(
        value(
            model.Operation,
            kind=code("operation-kind"),
            name=text,
            status=status,
            remarks=text,
            extensions=extensions,
        )
    ),
    resources=_resources,
    staffing=_resources,
    emergency_department=maybe(_department),
    adult_trauma=_trauma,
    pediatric_trauma=_trauma,
    **dict.fromkeys(("services_remarks", "future_services_remarks", "operations_remarks"), text),
    remarks=text,
)

reports = value(
    model.Report,
    language=language,
    organization=maybe(organization),
    period=period,
    remarks=text,
    facilities=st.lists(facility, min_size=1, max_size=2, unique_by=lambda f: f.id).map(tuple),
)
