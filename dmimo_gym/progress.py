"""Progress bars and the reasons for a wait, on standard error and only in a terminal."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_SLOW_SECONDS = 3.0
_EXPLAINING = threading.Lock()


def progress_bar() -> Progress:
    console = Console(stderr=True)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    return Progress(
        *columns,
        console=console,
        transient=True,
        disable=not console.is_terminal,
        redirect_stdout=sys.stdout.isatty(),
    )


@contextlib.contextmanager
def slow_job_progress(description: str, enabled: bool = True) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done. The bar appears only if the job turns out to be slow."""
    bar, start = progress_bar(), time.monotonic()
    job = bar.add_task(description, total=1.0)

    def update(share: float) -> None:
        if enabled and not bar.disable and time.monotonic() - start > _SLOW_SECONDS:
            bar.start()
            bar.update(job, completed=share)

    try:
        yield update
    finally:
        if bar.live.is_started:
            bar.stop()


@contextlib.contextmanager
def explained_wait(reason: str) -> Iterator[None]:
    """Says in a terminal what the block is for, if it takes long. Of nested ones, only the outer does."""
    if sys.stderr is None or not sys.stderr.isatty() or not _EXPLAINING.acquire(blocking=False):
        yield
        return
    timer = threading.Timer(_SLOW_SECONDS, lambda: print(f"{reason}.", file=sys.stderr, flush=True))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _EXPLAINING.release()
