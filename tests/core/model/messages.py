"""What is said, as each sender writes it. With `is_garbled`, one value cannot be read."""

import json
from datetime import timedelta

from tests.core.model.said import (
    BLANK,
    COLOURS,
    COUNTS,
    ICU,
    NAME,
    ROUTES,
    SERVICE_STATUSES,
    SERVICES,
    START,
    STATUS,
    TRAFFIC,
    BedMessage,
)

_FACILITY_COLUMNS = {STATUS: "facility_status", TRAFFIC: "ed_status"}
_FACILITY_COLUMNS |= {part: f"triage_{colour}" for part, colour in COLOURS.items()}
_SERVICE_COLUMNS = {"beds": "available", "status": "service_status"}


def written(said, is_garbled=False):
    if isinstance(said, BedMessage):
        return _adt(said, is_garbled).encode()
    values = dict(said.values)
    if is_garbled:
        values[next(iter(values))] = "#?!"
    write = {"whole": _have, "have": _have, "table": _table, "patch": _patch}[ROUTES[said.sender]]
    return write(said, values).encode()


def as_it_can_be_sent(sender, values):
    """What a sender's route makes of these, by "A statement changes only what it states"."""
    route = ROUTES[sender]
    if route == "table":
        # A table is a rectangle, so a row has a cell in every column.
        codes = [code for code in SERVICES if _of_service(values, code)]
        aspects = {aspect for code in codes for aspect in _of_service(values, code)}
        cells = (f"services.{code}.{aspect}" for code in codes for aspect in sorted(aspects))
        values = dict.fromkeys(cells) | values
        return {part: BLANK if value is None else value for part, value in values.items()}
    if route != "patch":
        values = {part: value for part, value in values.items() if value is not None}
    if values.keys() & COLOURS:
        others = [part for part in COLOURS if part not in values]
        values = values | dict.fromkeys(others, None if route == "patch" else BLANK)
    return values


def _time(minutes):
    return START + timedelta(minutes=minutes)


def _of_service(values, code):
    parts = (part for part in values if code in (COUNTS.get(part), SERVICE_STATUSES.get(part)))
    return {part.rpartition(".")[2]: values[part] for part in parts}


def _code(said, code):
    return "Adult ICU" if said.everyday_names and code == ICU else code


def _triage(values):
    return {c: values[part] for part, c in COLOURS.items() if values.get(part) not in (None, BLANK)}


def _have(said, values):
    def element(value, *path):
        if value in (None, ""):
            return ""
        text = str(value).lower() if isinstance(value, bool) else value
        for name in reversed(path):
            text = f"<{name}>{text}</{name}>"
        return text

    services = ""
    for code in SERVICES:
        if own := _of_service(values, code):
            inside = f"<name>Ward</name><code>{_code(said, code)}</code>"
            inside += element(own.get("status"), "status", "isOK")
            inside += element(own.get("beds"), "bedCapacity", "availableCount")
            services += element(inside, "service")
    triage = "".join(
        element(f"<code>{colour}</code><count>{count}</count>", "triageCount")
        for colour, count in _triage(values).items()
    )
    department = element(values.get(TRAFFIC), "traffic", "status")
    department += element(triage, "triageCapacity")
    time = None if said.time is None else _time(said.time).isoformat()
    return f"""<HAVE xmlns="urn:oasis:names:tc:emergency:edxl:have:2.0" defaultLanguage="en">
      <facility ID="{said.id}"><name>{NAME}</name>{element(time, "lastUpdate")}
        {element(values.get(STATUS), "status", "isOK")}{element(services, "services")}
        {element(department, "emergencyDepartment")}
      </facility></HAVE>"""


def _table(said, values):
    def cell(value):
        if isinstance(value, bool):
            return "ok" if value else "not_ok"
        return "" if value == BLANK else str(value)

    common = {"id": said.id, "updated": "" if said.time is None else _time(said.time).isoformat()}
    common |= {name: cell(values[p]) for p, name in _FACILITY_COLUMNS.items() if p in values}
    rows = []
    for code in SERVICES:
        if own := _of_service(values, code):
            cells = {_SERVICE_COLUMNS[aspect]: cell(own[aspect]) for aspect in sorted(own)}
            rows.append(common | {"service": _code(said, code)} | cells)
    if not values:
        rows = [common | {"service": code, "baseline": "9"} for code in SERVICES]
    rows = rows or [common]
    return "".join(",".join(line) + "\n" for line in (rows[0], *(row.values() for row in rows)))


def _patch(said, values):
    def holding(name, value):
        return None if value is None else {name: value}

    body, department, services = {"name": {"text": NAME}}, {}, []
    if said.time is not None:
        body["last_update"] = _time(said.time).isoformat()
    if STATUS in values:
        body["status"] = holding("is_ok", values[STATUS])
    if TRAFFIC in values:
        department["traffic"] = holding("status", values[TRAFFIC])
    if values.keys() & COLOURS:
        counts = [{"code": colour, "count": count} for colour, count in _triage(values).items()]
        department["triage"] = counts or None
    for code in SERVICES:
        if own := _of_service(values, code):
            names = {"beds": "available", "status": "is_ok"}
            aspects = {aspect: holding(names[aspect], value) for aspect, value in own.items()}
            services.append({"code": _code(said, code), **aspects})
    holders = {"emergency_department": department, "services": services}
    return json.dumps(body | {name: each for name, each in holders.items() if each})


def _adt(message, is_garbled):
    """A garbled one gives only the day, which is too little to put it in order."""
    form = "%Y%m%d" if is_garbled else "%Y%m%d%H%M%S%z"
    recorded, occurred = (_time(t).strftime(form) for t in (message.recorded, message.occurred))
    last = max(message.fields, default=1)
    fields = "|".join(message.fields.get(number, "") for number in range(1, last + 1))
    id = f"{message.happened}{message.event}{''.join(message.facts).replace('^', '')}"
    return (
        f"MSH|^~\\&|ADT||||{recorded}||ADT^{message.event}|{id}|P|2.5.1\r"
        f"EVN|{message.event}|{recorded}||||{occurred}\r"
        f"{'NPU' if message.event == 'A20' else 'PV1'}|{fields}\r"
    )
