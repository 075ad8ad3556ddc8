"""What `validate` costs on a long RTB, beside reading it, and how that cost grows."""

import time
from collections.abc import Callable

import broker
from benchmarks import samples
from benchmarks.clients import show
from broker.kit.validation import validate


def _rtb(facilities: int) -> bytes:
    report = samples.report(*(samples.facility(f"F{n}", 1) for n in range(facilities)))
    return broker.write_rtb(broker.read(report))


def _seconds(work: Callable[[bytes], object], data: bytes) -> float:
    start = time.process_time()
    work(data)
    return time.process_time() - start


async def _compare() -> None:
    short, long = _rtb(20), _rtb(200)
    validate(short)  # The first call loads the segments' definitions.
    checking, segments = _seconds(validate, long), long.count(b"\r")
    show(f"validating an RTB of {segments} segments", f"{checking:.2f} s")
    show("against reading it", f"{checking / _seconds(broker.read, long):.1f} times")
    show("against validating a tenth of it", f"{checking / _seconds(validate, short):.1f} times")


PARTS = {"validate": _compare}
