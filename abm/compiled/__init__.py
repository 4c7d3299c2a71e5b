"""Compiles functions with numba, and keeps the machine code on disk."""

from abm.compiled.bundles import Bundle
from abm.compiled.cache import cache_folder
from abm.compiled.generated import load
from abm.compiled.kernels import callback, inline, kernel, subroutine

__all__ = ["Bundle", "cache_folder", "callback", "inline", "kernel", "load", "subroutine"]
