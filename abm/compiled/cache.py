"""Keeps machine code on disk.

numba's own cache misses edits to the functions that a kernel calls, and fails on a damaged file.
Here a file is named by all that went into it and carries a checksum, so a stale, damaged or
unwritable cache costs only time.
"""

from __future__ import annotations

import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from platformdirs import user_cache_path

_CHECKSUM_BYTES = 32
_SHAPING = ("bundles", "cache", "kernels")  # the modules here that machine code depends on
sources: dict[str, str] = {}  # of generated modules, by name


def cache_folder() -> Path:
    return Path(os.environ.get("ABM_CACHE") or user_cache_path("predprey-abm", appauthor=False))


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


def write(path: Path, content: bytes) -> None:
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
    return digest(sources.get(name) or inspect.getsource(sys.modules[name]))


@cache
def _ingredients(function: Callable[..., Any]) -> str:
    """A digest of a function's module, and of the kernels and constants that it names."""
    parts: list[object] = [_module_digest(function.__module__), function.__qualname__]
    for name in (names := function.__code__.co_names):
        used = function.__globals__.get(name)
        home = used.__name__ if inspect.ismodule(used) else getattr(used, "__module__", "")
        if hasattr(used, "py_func"):
            parts.append(_ingredients(used.py_func))  # type: ignore[union-attr]
        elif home.startswith("abm."):
            members = (vars(used).get(each) for each in names if inspect.ismodule(used))
            kernels = (each.py_func for each in members if hasattr(each, "py_func"))  # type: ignore[union-attr]
            parts += [_module_digest(home), *map(_ingredients, kernels)]
        elif isinstance(used, int | float | tuple):
            parts.append(used)
    return digest(*parts)


class KernelCache(NullCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def _path(self, signature: Any, context: Any) -> Path:
        arguments = [str(kind) for kind in getattr(signature, "args", signature)]
        machine = (context.codegen().magic_tuple(), numba.__version__, sys.version_info[:2])
        recipe = [_module_digest(f"abm.compiled.{name}") for name in _SHAPING]
        key = digest(recipe, _ingredients(self.function), arguments, machine)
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
            write(self._path(sig, cres.target_context), hashlib.sha256(payload).digest() + payload)

    def enable(self) -> None:
        """It is always on."""
