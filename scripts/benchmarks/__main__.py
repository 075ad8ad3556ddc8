import os
import platform
import re
import sys
from pathlib import Path

import uvloop

from benchmarks import beds, cluster, fanout, rates, scale, updates, validation
from benchmarks.clients import show

PARTS = {
    "fanout": fanout.compare,
    "subscribe": rates.subscribing,
    "reports": rates.reporting,
    "beds": beds.compare,
    "updates": updates.compare,
    "snapshot": rates.snapshot,
    "nation": scale.nation,
    "growth": scale.growth,
    "startup": scale.startup,
    "validate": validation.compare,
    "cluster": cluster.compare,
    "soak": scale.soak,
}


def _ticks() -> tuple[int, int]:
    """Processor time used, and stolen: on a virtual machine, a measure of the noise."""
    user, nice, system, _, _, irq, soft, steal = map(
        int, Path("/proc/stat").read_text().split()[1:9]
    )
    return user + nice + system + irq + soft, steal


wanted = sys.argv[1:] or [name for name in PARTS if name != "soak"]
if not set(wanted) <= PARTS.keys():
    sys.exit(f"usage: scripts/benchmark [{' | '.join(PARTS)}]...   (all but soak by default)")
processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
name = processor[1] if processor else platform.machine()
print(f"{os.cpu_count()} cores of {name}, Python {platform.python_version()}")
for name in wanted:
    print(f"\n{name}", flush=True)
    busy, stolen = _ticks()
    uvloop.run(PARTS[name]())
    busy, stolen = (after - before for after, before in zip(_ticks(), (busy, stolen), strict=True))
    show("time that the host took from this machine", f"{stolen / (busy + stolen):.0%}")
