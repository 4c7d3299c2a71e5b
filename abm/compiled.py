"""Compiles functions with numba, and keeps the machine code on disk.

numba's own cache misses edits to the functions that a kernel calls, and fails on a damaged file.
Here a file is named by all that went into it and carries a checksum, so a stale, damaged or
unwritable cache costs only time.
"""

from __future__ import annotations

import hashlib
import inspect
import linecache
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from platformdirs import user_cache_path

_CHECKSUM_BYTES = 32
_sources: dict[str, str] = {}  # of generated modules
_loading = threading.RLock()


def cache_folder() -> Path:
    return Path(os.environ.get("ABM_CACHE") or user_cache_path("predprey-abm", appauthor=False))


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def _write(path: Path, content: bytes) -> None:
    """Whole or not at all, whoever else is writing."""
    draft = path.with_name(f"{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()


@cache
def _module_digest(name: str) -> str:
    return _digest(_sources.get(name) or inspect.getsource(sys.modules[name]))


@cache
def _ingredients(function: Callable[..., Any]) -> str:
    """A digest of a function's module, and of the kernels and constants that it names."""
    parts: list[object] = [_module_digest(function.__module__), function.__qualname__]
    for name in function.__code__.co_names:
        used = function.__globals__.get(name)
        home = used.__name__ if inspect.ismodule(used) else getattr(used, "__module__", "")
        if hasattr(used, "py_func"):
            parts.append(_ingredients(used.py_func))  # type: ignore[union-attr]
        elif home.startswith("abm."):
            parts.append(_module_digest(home))
        elif isinstance(used, int | float | tuple):
            parts.append(used)
    return _digest(*parts)


class _Cache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _path(self, signature: Any, context: Any) -> Path:
        arguments = [str(kind) for kind in getattr(signature, "args", signature)]
        machine = (context.codegen().magic_tuple(), numba.__version__, sys.version_info[:2])
        key = _digest(_module_digest(__name__), _ingredients(self.function), arguments, machine)
        return cache_folder() / f"{self.function.__name__}-{key}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        with suppress(Exception):
            content = self._path(sig, target_context).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == hashlib.sha256(payload).digest():
                return CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            payload = serialize.dumps(cres._reduce())
            _write(self._path(sig, cres.target_context), hashlib.sha256(payload).digest() + payload)

    def enable(self) -> None:
        """It is always on."""


def kernel(function: Any = None, /, *, allocates: bool = True, inner: bool = False) -> Any:
    """Decorator: compile on first call, release the GIL, and divide by zero as NumPy does.

    Args:
        allocates: Whether it makes arrays. If not, passing arrays around costs nothing.
        inner: Whether only other kernels call it. It is then inlined, and compiles faster.
    """
    if function is None:
        return partial(kernel, allocates=allocates, inner=inner)
    options = {"no_cpython_wrapper": True, "forceinline": True} if inner else {"nogil": True}
    compiled = numba.njit(
        function, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates, **options
    )
    compiled._cache = _Cache(function)
    if not inner:
        return compiled
    # Without its wrapper, a call from Python would crash the interpreter.
    compiled.__class__ = _Inner
    return compiled


class _Inner(numba.core.registry.CPUDispatcher):
    def __call__(self, *arguments: Any) -> Any:
        raise TypeError(f"Only a kernel can call {self.py_func.__name__}.")


inline = partial(kernel, allocates=False, inner=True)


def callback(signature: Any) -> Callable[[Any], Any]:
    """Decorator: compile now, to a C function that a kernel can call by its `address`."""

    def compile_now(function: Any) -> Any:
        options = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
        compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
        compiled._cache = _Cache(function)
        compiled.compile()
        return compiled

    return compile_now


def load(source: str) -> ModuleType:
    """Generated source as a module, in which `kernel` needs no import. A copy is left to read."""
    name = f"abm_generated_{_digest(source)}"
    with _loading:
        if name not in sys.modules:
            path = cache_folder() / f"{name}.py"
            if not os.path.exists(path):
                _write(path, source.encode())
            linecache.cache[str(path)] = (len(source), None, source.splitlines(True), str(path))
            module, _sources[name] = ModuleType(name), source
            module.__dict__["kernel"] = kernel
            sys.modules[name] = module
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]
