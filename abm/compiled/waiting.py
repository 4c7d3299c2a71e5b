"""Compiles in a thread of its own, so that whoever waits for a kernel can hear Ctrl-C.

An interrupt inside numba would be ignored for as long as LLVM works, or lost in one of its hooks.
"""

from __future__ import annotations

import atexit
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

_PATIENCE = 0.1  # seconds between looks; Windows interrupts only timed waits
_own = threading.local()
_under_way: set[Future[Any]] = set()
_leaving = threading.Event()


class Abandoned(BaseException):
    """Nobody wants this kernel any more. numba would take an `Exception` for a type error."""


def heed(interrupted: threading.Event) -> None:
    """Let the calling thread, which no signal reaches, give up on kernels once this is set."""
    _own.interrupted = interrupted


def compiling() -> bool:
    return bool(_under_way)


def interruptibly(compile_: Callable[[], Any], module: str) -> Any:
    """What `compile_` gives. If the wait is interrupted, it goes on alone and fills the cache."""
    # Another thread would wait for ever: for the kernel that calls this one, or for the import.
    importing = getattr(getattr(sys.modules.get(module), "__spec__", None), "_initializing", False)
    if global_compiler_lock.is_locked() or importing:
        if _leaving.is_set():
            raise Abandoned
        return compile_()
    outcome: Future[Any] = Future()

    def work() -> None:
        _under_way.add(outcome)
        try:
            with global_compiler_lock, _no_collections():
                made = compile_()
            outcome.set_result(made)
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            _under_way.discard(outcome)

    interrupted = getattr(_own, "interrupted", _leaving)
    if not interrupted.is_set():
        threading.Thread(target=work, name="abm-compiler", daemon=True).start()
    while not interrupted.is_set():
        if wait([outcome], _PATIENCE).done:
            return outcome.result()
    raise Abandoned


@contextmanager
def _no_collections() -> Iterator[None]:
    """numba makes millions of objects that last, and Python would search them again and again."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@atexit.register
def _wind_down() -> None:
    """LLVM must not be at work when C's `exit` takes it apart. An uncaught Ctrl-C skips `exit`."""
    if _under_way:
        _leaving.set()
        if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            wait(list(_under_way))
