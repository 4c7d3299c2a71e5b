"""Where spans are worked on: in this process, in processes of its own, or on a Dask cluster."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from abm.errors import InputError, RunError
from abm.experiments.execution.work import Columns, Done, pack, work, work_packed
from abm.experiments.settings.experiment import Experiment
from abm.experiments.settings.readers import about, read_count
from abm.experiments.storage.parts import Span
from abm.extras import need

MOST_WORKERS = 1024
_CONNECT_SECONDS = 10


def read_workers(workers: Any) -> int:
    """By default, all the cores that this process may use."""
    if workers is None:
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    with about("workers", workers):
        return read_count(workers, 1, MOST_WORKERS)


@contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Dask client for an address, closed afterwards. A client, or None, is left as it is."""
    if not isinstance(client, str):
        if client is not None and not hasattr(client, "get_executor"):
            raise InputError(f"client = {client!r}: give a Dask Client, or a scheduler's address.")
        yield client
        return
    need("cluster", "A cluster", "distributed")
    from distributed import Client

    try:
        opened = Client(client, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at '{client}' ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    with opened:
        yield opened


def cluster_slots(client: Any) -> int:
    """At least one, so that work is queued for a cluster whose workers are yet to start."""
    return max(sum(client.nthreads().values()), 1)


class Workers:
    """Takes spans and hands back their parts. Only the caller writes, so workers need no disk."""

    def __init__(self, experiment: Experiment, columns: Columns, cores: int, client: Any) -> None:
        self._experiment, self._columns, self._client = experiment, columns, client
        self.cores = cores
        self._pool = None if client is None else client.get_executor(pure=False)
        self._running: dict[Future[Done], Span] = {}
        self._here: list[Span] = []
        self.slots = self._count_slots()  # how many spans are worked on at once

    @property
    def local(self) -> bool:
        """Whether spans are worked on in this process, one at a time, each on all the cores."""
        return self._pool is None

    @property
    def has_room(self) -> bool:
        return not self._here and len(self._running) < 2 * self.slots

    @property
    def busy(self) -> bool:
        return bool(self._here or self._running)

    def _count_slots(self) -> int:
        if self._client is None:
            return 1 if self.local else self.cores
        return cluster_slots(self._client)

    @cached_property
    def _packed(self) -> str:
        return pack(self._experiment, self._columns)

    def spread(self) -> None:
        """From now on, give each core a process and spans of its own."""
        from joblib.externals.loky import ProcessPoolExecutor

        self._pool = ProcessPoolExecutor(self.cores, initializer=_serve, initargs=(os.getpid(),))
        self.slots = self._count_slots()

    def submit(self, span: Span) -> None:
        if self._pool is None:
            self._here.append(span)
        else:
            self._running[self._pool.submit(work_packed, self._packed, span.name)] = span

    def finished(self) -> Iterator[tuple[Span, Done]]:
        """The spans that end within a second or so; none, if none does."""
        if self._here:
            span = self._here.pop()
            yield span, work(self._experiment, self._columns, span, self.cores)
            return
        ended, _ = wait(self._running, timeout=1, return_when=FIRST_COMPLETED)
        try:
            for future in ended:
                yield self._running.pop(future), future.result()
            self.slots = self._count_slots()  # a cluster's workers come and go
        except RunError:
            raise
        except Exception as error:
            if self._client is None and not isinstance(error, BrokenExecutor):
                raise
            lost = "A worker died" if self._client is None else "The cluster failed, or was lost"
            raise RunError(
                f"{lost} ({error!r}). Check that it has enough memory. A result folder keeps what "
                "is finished: run the same experiment into it to continue."
            ) from error

    def close(self) -> None:
        if self._client is not None:
            for future in self._running:
                future.cancel()
        elif self._pool is not None:
            self._pool.shutdown(kill_workers=True)


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent process, and do not outlive it."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()
