"""Shows a terminal that long work is going on. Anywhere else it writes nothing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LARGE = 256 * 2**10  # Bytes. A smaller report is sent before anything could be read.
OnProgress = Callable[[float], None]  # Takes the share that is done, from 0 to 1.


@contextmanager
def working(description: str, afterwards: str = "") -> Iterator[OnProgress | None]:
    """The bar pulses until it is given a share, and again, with `afterwards`, once that is 1."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    from broker.kit.table import printable

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(printable(description), total=None)

        def show(share: float) -> None:
            if share < 1:
                progress.update(task, total=1, completed=share)
                return
            progress.update(task, visible=False)
            progress.add_task(printable(afterwards or description), total=None)

        yield show


@contextmanager
def sending(name: str, size: int) -> Iterator[OnProgress | None]:
    if size < _LARGE:
        yield None
        return
    afterwards = f"The broker is storing {name}"
    with working(f"Sending {name} ({size / 10**6:.1f} MB)", afterwards) as show:
        yield show
