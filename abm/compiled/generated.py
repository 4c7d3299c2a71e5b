"""Makes modules of generated source."""

from __future__ import annotations

import linecache
import os
import sys
import threading
from types import ModuleType

from abm.compiled.cache import cache_folder, digest, sources, write
from abm.compiled.kernels import kernel

_loading = threading.RLock()


def load(source: str) -> ModuleType:
    """Generated source as a module, in which `kernel` needs no import. A copy is left to read."""
    name = f"abm_generated_{digest(source)}"
    with _loading:
        if name not in sys.modules:
            path = cache_folder() / f"{name}.py"
            if not os.path.exists(path):
                write(path, source.encode())
            linecache.cache[str(path)] = (len(source), None, source.splitlines(True), str(path))
            module, sources[name] = ModuleType(name), source
            module.__dict__["kernel"] = kernel
            sys.modules[name] = module
            try:
                exec(compile(source, path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]
