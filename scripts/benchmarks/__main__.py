"""Finds the parts and runs them.

A module of this package is a part if it has `async def compare()`. One that holds several parts, or
whose part has another name, lists them in `PARTS`.
"""

import argparse
import importlib
import os
import pkgutil
import platform
import re
import time
from pathlib import Path

import uvloop

from benchmarks import servers
from benchmarks.clients import show
from benchmarks.servers import Part


def _parts() -> dict[str, Part]:
    parts: dict[str, Part] = {}
    for found in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if found.name.startswith("_"):
            continue
        module = importlib.import_module(f"benchmarks.{found.name}")
        if hasattr(module, "PARTS"):
            parts |= module.PARTS
        elif hasattr(module, "compare"):
            parts[found.name] = module.compare
    return parts


def _ticks() -> tuple[int, int]:
    """Processor time used, and stolen: on a virtual machine, a measure of the noise."""
    user, nice, system, _, _, irq, soft, steal = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + irq + soft, steal


def _run(name: str, part: Part) -> None:
    print(f"\n| `{name}` | Figure |\n| --- | --- |", flush=True)
    before, start = _ticks(), time.monotonic()
    uvloop.run(part())
    busy, stolen = (now - then for now, then in zip(_ticks(), before, strict=True))
    taken = stolen / max(busy + stolen, 1)
    show("this part took", f"{time.monotonic() - start:.0f} s, of which the host took {taken:.0%}")


def main() -> None:
    parts = _parts()
    parser = argparse.ArgumentParser(prog="scripts/benchmark")
    parser.add_argument("part", nargs="*", help=f"{', '.join(parts)}; all but soak by default")
    parser.add_argument(
        "--beside", type=Path, metavar="FOLDER", help="another checkout to measure in the same run"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.part) - parts.keys():
        parser.error(f"no part is named {', '.join(sorted(unknown))}; see --help")
    if beside := arguments.beside:
        if not (beside / "broker/__main__.py").is_file():
            parser.error(f"{beside} is not a checkout of have-broker")
        servers.CHECKOUTS[f"broker in {beside.resolve().name}"] = beside.resolve()
    processor = platform.machine()
    if model := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
        processor = model[1]
    print(f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}")
    for name in arguments.part or [name for name in parts if name != "soak"]:
        _run(name, parts[name])


main()
