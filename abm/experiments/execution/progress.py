"""Shows how far a long run has come. A short one shows nothing."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

QUIET_SECONDS = 2.0
LOG_SECONDS = 30.0


@contextmanager
def progress_bar(
    what: str, done: int, total: int, shown: bool | None
) -> Iterator[Callable[[int], None]]:
    """Gives a function that advances the bar.

    With `shown` None it is drawn on a terminal or in a notebook. With True, a log file gets a
    line now and then too.
    """
    if shown is False:
        yield lambda count: None
        return
    from rich.console import Console

    console, logged = Console(stderr=True), time.monotonic()

    def log(count: int) -> None:
        nonlocal done, logged
        done += count
        if shown and time.monotonic() - logged >= LOG_SECONDS:
            console.print(f"{done:,} of {total:,} {what}")
            logged = time.monotonic()

    if not (console.is_terminal or console.is_jupyter):
        yield log
        return
    from rich import progress

    bar = progress.Progress(
        progress.SpinnerColumn(),
        progress.BarColumn(),
        progress.TextColumn(f"{{task.completed:,}} of {total:,} {what}"),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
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
