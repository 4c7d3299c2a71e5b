"""Shows how far a long run has come. A short one shows nothing."""

from __future__ import annotations

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec

QUIET_SECONDS = 2.0
LOG_SECONDS = 30.0


@contextmanager
def progress_bar(
    what: str, done: int, total: int, shown: bool | None
) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar.

    With `shown` None it is drawn on a terminal or in a notebook. With True, a log file gets a
    line now and then too, as does a notebook that lacks the widgets for a bar.
    """
    logged = time.monotonic()

    def log(count: int) -> None:
        nonlocal done, logged
        done += count
        if shown and time.monotonic() - logged >= LOG_SECONDS:
            print(f"{done:,} of {total:,} {what}", file=sys.stderr)
            logged = time.monotonic()

    drawn = bool(sys.stderr and sys.stderr.isatty())
    if "ipykernel" in sys.modules:
        shown, drawn = shown is not False, bool(find_spec("ipywidgets"))
    if shown is False or not drawn:
        yield log
        return
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TextColumn(f"{{task.completed:,}} of {total:,} {what}"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=600,
    )
    task = bar.add_task(what, total=total, completed=done)
    timer = threading.Timer(QUIET_SECONDS, bar.start)
    timer.daemon = True
    timer.start()
    try:
        yield lambda count: bar.advance(task, count)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
