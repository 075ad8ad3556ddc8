"""Shows long work on the store to someone at a terminal. Anywhere else it prints nothing."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int], None]


@contextmanager
def showing(work: str, total: int | None = None) -> Iterator[Advance]:
    """Gives a function to call with each amount done. With no `total`, only the time is shown."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    with Progress(
        *("{task.description}", BarColumn(), TaskProgressColumn(), TimeElapsedColumn()),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as progress:
        task = progress.add_task(work, total=total)
        yield lambda amount: progress.advance(task, amount)
