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
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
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
    drawn, logged = console.is_terminal or console.is_jupyter, time.monotonic()

    def advance(count: int) -> None:
        nonlocal done, logged
        done += count
        bar.advance(task, count)
        if shown and not drawn and time.monotonic() - logged >= LOG_SECONDS:
            console.print(f"{done:,} of {total:,} {what}")
            logged = time.monotonic()

    timer = threading.Timer(QUIET_SECONDS, bar.start if drawn else lambda: None)
    timer.daemon = True
    timer.start()
    try:
        yield advance
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
