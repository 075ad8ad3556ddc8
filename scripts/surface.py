"""Prints the public surface of a checkout, one fact to a line.

    git worktree add /tmp/release 811025a
    python scripts/surface.py /tmp/release > tests/data/surface-811025a.txt

tests/system/test_surface.py holds today's code to every line of that file. So each fact is worded
to stay true when something is added, and to turn false when a caller would break.
"""

import ast
import inspect
import os
import pkgutil
import re
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from enum import Enum
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import httpx
import msgspec
import typer
from fastapi import APIRouter
from fastapi.routing import APIRoute
from pydantic import BaseModel

Facts = Iterator[str]
QSB = (
    b"\x0bMSH|^~\\&|EMS||||20260101120000+0000||QSB^Z08^QSB_Q16|1|P|2.8\r"
    b"QPD|Z08^HAVE 2.0 Subscription^HL70471|T\rRCP|I\r\x1c\r"
)
HIFLD = (
    "ID,NAME,ADDRESS,CITY,COUNTY,STATE,ZIP,COUNTRY,LATITUDE,LONGITUDE,BEDS,TYPE,STATUS,SOURCEDATE\n"
    "1,Test,,,,,,,36,-121,10,GENERAL,OPEN,2020-01-01T00:00:00Z\n"
)


def python_api() -> Facts:
    package = import_module("broker")
    for name in package.__all__:
        yield f"python broker.{name}"
        yield from _member(name, getattr(package, name))
    for name, value in vars(package.model).items():
        is_ours = getattr(value, "__module__", "").startswith("broker")
        if is_ours and not name.startswith("_"):
            yield f"python model.{name}"
            yield from _member(f"model.{name}", value)


def _member(name: str, value: Any) -> Facts:
    if inspect.isfunction(value):
        yield from _signature(name, value)
    if not inspect.isclass(value):
        return
    if issubclass(value, Exception):
        yield f"python {name} is an Exception"
    elif issubclass(value, msgspec.Struct) or hasattr(value, "__dataclass_fields__"):
        yield from _signature(name, value)
    for attribute, inner in vars(value).items():
        if attribute.startswith("_"):
            continue
        if inspect.isfunction(inner):
            yield from _signature(f"{name}.{attribute}", inner)
        elif isinstance(inner, property):
            yield f"python {name}.{attribute}"


def _signature(name: str, function: Callable[..., Any]) -> Facts:
    signature = inspect.signature(function)
    parameters = signature.parameters.values()
    yield _requires(f"python {name}", (p.name for p in parameters if p.default is p.empty))
    for position, parameter in enumerate(parameters, 1):
        place = f"#{position}"
        if parameter.kind is parameter.KEYWORD_ONLY:
            place = "keyword"
        yield f"python {name} {place} {_without_modules(str(parameter))}"
    if inspect.isfunction(function):
        returned = _without_modules(inspect.formatannotation(signature.return_annotation))
        yield f"python {name} returns {returned}"


def _without_modules(text: str) -> str:
    """Where a class is defined is not public."""
    return re.sub(r"\bbroker(\.[a-z_0-9]+)*\.", "", text)


def _requires(subject: str, names: Iterable[str]) -> str:
    """One fact for all of them, since a further required name would break every caller."""
    return f"{subject} requires {', '.join(names) or 'nothing'}"


def pytest_plugin(root: Path) -> Facts:
    project = (root / "pyproject.toml").read_text("utf-8")
    (module,) = re.findall(r'^have_broker = "(.+)"', project, re.MULTILINE)
    plugin = import_module(module)
    for node in ast.parse(inspect.getsource(plugin)).body:
        if not isinstance(node, ast.FunctionDef):
            continue
        for decorator in map(ast.unparse, node.decorator_list):
            yield f"pytest {node.name} is a {decorator}"
        for marker in re.findall(r"addinivalue_line\('markers', '(\w+)", ast.unparse(node)):
            yield f"pytest marker {marker}"


def commands(command: Any, name: str = "have-broker") -> Facts:
    yield _requires(f"command {name}", (p.opts[0] for p in command.params if p.required))
    arguments = [p for p in command.params if p.param_type_name == "argument"]
    for parameter in command.params:
        spellings = [*parameter.opts, *parameter.secondary_opts]
        if parameter in arguments:
            spellings = [f"argument #{arguments.index(parameter) + 1}"]
        for spelling in spellings:
            subject = f"command {name} {spelling}"
            default = getattr(parameter.default, "value", parameter.default)
            yield f"{subject} default {default!r}"
            if parameter.multiple or parameter.nargs == -1:
                yield f"{subject} repeats"
            if getattr(parameter, "is_flag", False):
                yield f"{subject} takes no value"
            if parameter.envvar:
                yield f"{subject} reads {parameter.envvar}"
            for kind in _types_within(command.callback.__annotations__.get(parameter.name)):
                if inspect.isclass(kind) and issubclass(kind, Enum):
                    yield from (f"{subject} takes {choice.value}" for choice in kind)
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{name} {word}")


def settings(section: type[BaseModel], prefix: str = "") -> Facts:
    fields = {field.alias or name: field for name, field in section.model_fields.items()}
    required = sorted(name for name, field in fields.items() if field.is_required())
    yield _requires(f"setting {prefix}*", required)
    for name, field in fields.items():
        key = prefix + name
        kinds = list(_types_within(field.annotation))
        tables = [kind for kind in kinds if inspect.isclass(kind) and issubclass(kind, BaseModel)]
        for table in tables:
            yield from settings(table, f"{key}.")
        if tables:
            continue
        if field.is_required():
            yield f"setting {key}"
        else:
            yield f"setting {key} default {field.get_default(call_default_factory=True)!r}"
        for kind in kinds:
            if get_origin(kind) is Literal:
                yield from (f"setting {key} takes {choice}" for choice in get_args(kind))
        variable = "HAVE_BROKER_" + key.replace(".", "_").upper()
        if _is_known_variable(variable):
            yield f"setting {key} reads {variable}"


def _types_within(annotation: Any) -> Iterator[Any]:
    yield annotation
    for inner in get_args(annotation):
        yield from _types_within(inner)


def _is_known_variable(variable: str) -> bool:
    try:
        import_module("broker.config.loading").load(None, {}, {variable: "1"})
    except import_module("broker").BrokerError as error:
        return "unknown variable" not in str(error)
    return True


def running_broker(folder: Path) -> Facts:
    """A metric shows its labels only with a sample, so this broker has a feed and a subscriber."""
    feed = {"name": "drop", "type": "folder", "path": str(folder / "drop")}
    (folder / "drop").mkdir()
    with (
        import_module("broker.kit.running").running(folder, {"feeds": [feed]}) as broker,
        socket.create_connection((broker.host, broker.mllp_port), timeout=30) as subscriber,
        httpx.Client(base_url=broker.http_url, trust_env=False, timeout=30) as http,
    ):
        for name in dir(broker):
            if not name.startswith("_"):
                yield f"python RunningBroker.{name}"
        yield from _documented_routes(http.get("/openapi.json").json())
        for resource in http.get("/fhir/metadata").json()["rest"][0]["resource"]:
            for parameter in resource.get("searchParam", ()):
                yield f"route GET /fhir/{resource['type']} search {parameter['name']}"
        subscriber.sendall(QSB)
        subscriber.recv(1)
        deadline = time.monotonic() + 30
        while "have_feed_up{" not in http.get("/metrics").text and time.monotonic() < deadline:
            time.sleep(0.05)
        yield from _metrics(http.get("/metrics").text)


def _documented_routes(openapi: dict[str, Any]) -> Facts:
    for path, operations in openapi["paths"].items():
        for method, operation in operations.items():
            subject = f"route {method.upper()} {path}"
            parameters = operation.get("parameters", [])
            yield _requires(subject, (p["name"] for p in parameters if p.get("required")))
            for parameter in parameters:
                default = parameter["schema"].get("default")
                yield f"{subject} {parameter['in']} {parameter['name']} default {default!r}"
                for choice in parameter["schema"].get("enum", ()):
                    yield f"{subject} {parameter['in']} {parameter['name']} takes {choice}"


def undocumented_routes() -> Facts:
    """The board's routes and the event stream are not in the OpenAPI document."""
    for found in pkgutil.walk_packages(import_module("broker.web").__path__, "broker.web."):
        for router in vars(import_module(found.name)).values():
            if not isinstance(router, APIRouter):
                continue
            for route in router.routes:
                if isinstance(route, APIRoute) and not route.include_in_schema:
                    subject = f"route {min(route.methods or ())} {route.path_format}"
                    yield subject
                    yield from (f"{subject} query {name}" for name in _query(route.dependant))


def _query(dependant: Any) -> Iterator[str]:
    yield from (parameter.alias for parameter in dependant.query_params)
    for dependency in dependant.dependencies:
        yield from _query(dependency)


def _metrics(text: str) -> Facts:
    for name, kind in re.findall(r"^# TYPE (have_\w+) (\w+)", text, re.MULTILINE):
        yield f"metric {name} is a {kind}"
    for name, labels in re.findall(r"^(have_\w+)\{(.*)\}", text, re.MULTILINE):
        yield from (f"metric {name} label {label}" for label in re.findall(r'(\w+)="', labels))


def log_actions(root: Path) -> Facts:
    """These come from the source, as no single run logs them all."""
    for file in (root / "broker").rglob("*.py"):
        for call in ast.walk(ast.parse(file.read_bytes())):
            if not isinstance(call, ast.Call) or not call.args:
                continue
            level = re.fullmatch(r"logs\.(debug|info|warning|bug)", ast.unparse(call.func))
            if level and isinstance(action := call.args[0], ast.Constant):
                subject = f"log {action.value!s}"
                yield f"{subject} level {level[1]}"
                yield from (f"{subject} has {key.arg}" for key in call.keywords if key.arg)


def capacity_script(root: Path, folder: Path) -> Facts:
    (folder / "hifld.csv").write_text(HIFLD, "utf-8")
    for arguments in ([], ["missing.csv"], ["hifld.csv"]):
        done = subprocess.run(
            [sys.executable, str(root / "scripts" / "capacity.py"), *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(root)},
            capture_output=True,
        )
        subject = " ".join(["script capacity.py", *arguments])
        yield f"{subject} exits with {done.returncode}"
        if b"edxl:have:2.0" in done.stdout:
            yield f"{subject} prints HAVE 2.0"


def surface(root: Path, folder: Path) -> Facts:
    yield from python_api()
    yield from pytest_plugin(root)
    yield from commands(typer.main.get_command(import_module("broker.cli").app))
    yield from settings(import_module("broker.config.settings").Config)
    yield from running_broker(folder)
    yield from undocumented_routes()
    yield from log_actions(root)
    yield from capacity_script(root, folder)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    checkout = Path(sys.argv[1]).resolve()
    if not (checkout / "broker" / "__init__.py").is_file():
        sys.exit(f"error: {checkout} is not a checkout of have-broker")
    # Nothing of `broker` is imported before this line, so that it comes from the checkout.
    sys.path.insert(0, str(checkout))
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(set(surface(checkout, Path(scratch))))))
