"""Reads each output into the same few facts, as its own reader would."""

from datetime import datetime, timedelta
from typing import NamedTuple
from xml.etree import ElementTree

from tests.core.model.said import START, STATUS, TRAFFIC

_MARK_LINES = {"refused": "NEWER REPORT REFUSED", "restored": "RESTORED FROM BACKUP"}
_MARK_TAGS = {"newer-report-refused": "refused"}
_TRIAGE = "emergency_department.triage"
_MEASURES = {"AdultICU": "intensiveCare.adult", "Burn": "burnUnit", "AdultMTMS": "medicalSurgical"}


class Shown(NamedTuple):
    values: dict  # By part, without those that are unknown.
    marks: set  # Of `overdue`, `refused`, `restored` and `retired`.


def minutes(time):
    return (datetime.fromisoformat(time) - START) / timedelta(minutes=1)


def from_json(facility):
    department = facility.get("emergency_department", {})
    values = {
        STATUS: facility.get("status", {}).get("is_ok"),
        TRAFFIC: department.get("traffic", {}).get("status"),
    }
    for count in department.get("triage", ()):
        values[f"{_TRIAGE}.{count['code']}"] = count.get("count")
    for service in facility.get("services", ()):
        values[f"services.{service['code']}.beds"] = service.get("beds", {}).get("available")
        values[f"services.{service['code']}.status"] = service.get("status", {}).get("is_ok")
    marks = set(facility.get("marks", ()))
    return Shown(_known(values), marks | {"overdue"} if facility["overdue"] else marks)


def entry_of(facility, part):
    """What `parts` says of a part. A colour may be listed with its siblings."""
    entries = {entry["part"]: entry for entry in facility["parts"]}
    return entries.get(part) or entries.get(_TRIAGE if part.startswith(_TRIAGE) else part)


def from_rtb(text):
    values, columns = {}, []
    for segment, *fields in (line.split("|") for line in text.split("\r")):
        if segment == "RDF":
            columns = [column.partition("^")[0] for column in fields[1].split("~")]
        if segment != "RDT":
            continue
        row = dict(zip(columns, fields, strict=False))
        is_ok = {"Y": True, "N": False}.get(row.get("status-isOK"))
        match row["tableLabel"]:
            case "Facility":
                values[STATUS] = is_ok
            case "Service":
                values[f"services.{row['Code']}.status"] = is_ok
                count = row.get("bedCapacity-availableCount")
                values[f"services.{row['Code']}.beds"] = _number(count)
            case "ED":
                values[TRAFFIC] = row.get("Traffic-status")
            case "Triage":
                values[f"{_TRIAGE}.{row['Code']}"] = _number(row.get("Count"))
    lines = _MARK_LINES | {"overdue": "OVERDUE: no update", "retired": "RETIRED"}
    return Shown(_known(values), {mark for mark, line in lines.items() if line in text})


def from_have(document):
    def text(element, path):
        return element.findtext("/".join(f"{{*}}{name}" for name in path.split("/")))

    def is_ok(element):
        return {"true": True, "false": False}.get(text(element, "status/isOK"))

    (facility,) = ElementTree.fromstring(document).findall("{*}facility")
    values = {
        STATUS: is_ok(facility),
        TRAFFIC: text(facility, "emergencyDepartment/traffic/status"),
    }
    for count in facility.findall(".//{*}triageCount"):
        values[f"{_TRIAGE}.{text(count, 'code')}"] = _number(text(count, "count"))
    for service in facility.findall("{*}services/{*}service"):
        name = f"services.{text(service, 'code')}"
        values[f"{name}.status"] = is_ok(service)
        values[f"{name}.beds"] = _number(text(service, "bedCapacity/availableCount"))
    marks = {mark for mark, line in _MARK_LINES.items() if line.encode() in document}
    return Shown(_known(values), marks)


def free_in_groups(groups):
    """The unoccupied beds of each service, in the Groups that are active."""
    free = {}
    for group in groups:
        concepts = (each.get("valueCodeableConcept", {}) for each in group["characteristic"])
        codes = {
            coding["system"].rpartition("/")[2]: coding["code"]
            for concept in concepts
            for coding in concept.get("coding", ())
        }
        if group["active"] and codes.get("v2-0116") == "U":
            free[codes["service-code"]] = group["quantity"]
    return free


def free_in_measure_reports(reports):
    return {
        _MEASURES[group["id"].partition("Unoccupied")[0]]: group["population"][0]["count"]
        for report in reports
        for group in report.get("group", ())
        if "Unoccupied" in group["id"]
    }


def marks_of_resource(resource):
    tags = (tag["code"] for tag in resource["meta"].get("tag", ()))
    return {_MARK_TAGS.get(tag, tag) for tag in tags}


def _number(text):
    return int(text) if text else None


def _known(values):
    return {part: value for part, value in values.items() if value not in (None, "")}
