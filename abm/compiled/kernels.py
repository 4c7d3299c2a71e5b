"""The decorators that make kernels."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from abm.compiled.cache import KernelCache
from abm.compiled.waiting import interruptibly
from abm.errors import InputError


def kernel(
    function: Any = None, /, *, allocates: bool = True, inner: bool = False, inlined: bool = True
) -> Any:
    """Decorator: compile on first call, release the GIL, and divide by zero as NumPy does.

    Args:
        allocates: Whether it makes arrays. If not, passing arrays around costs nothing.
        inner: Whether only other kernels call it. It then compiles much faster.
        inlined: Whether an inner one is always inlined.
    """
    if function is None:
        return partial(kernel, allocates=allocates, inner=inner, inlined=inlined)
    if numba.config.DISABLE_JIT:
        return wraps(function)(lambda *_: _refuse())
    options: dict[str, Any] = {"nogil": True}
    if inner:
        options = {"no_cpython_wrapper": True, "forceinline": inlined, "pipeline_class": _ToLink}
    compiled = numba.njit(
        function, error_model="numpy", no_cfunc_wrapper=True, _nrt=allocates, **options
    )
    compiled._cache, compiled.__class__ = KernelCache(function), _Inner if inner else _Kernel
    return compiled


inline = partial(kernel, allocates=False, inner=True)
subroutine = partial(kernel, allocates=False, inner=True, inlined=False)


def callback(signature: Any, allocates: bool = False) -> Callable[[Any], Any]:
    """Decorator: compile now, to a C function that a kernel can call by its `address`."""

    def compile_now(function: Any) -> Any:
        if numba.config.DISABLE_JIT:
            _refuse()
        options = {"error_model": "numpy", "_nrt": allocates, "no_cpython_wrapper": True}
        compiled = CFunc(function, (signature.args, signature.return_type), {}, options)
        compiled._cache = KernelCache(function)
        interruptibly(compiled.compile, function.__module__)
        return compiled

    return compile_now


def _refuse() -> None:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, and this needs numba's compiler: the kernels of the engines and "
        "of the limit hold vector instructions that Python cannot run. Unset it. To step through "
        "a run in a debugger, use abm.mesa_model, which is plain Python."
    )


class _Kernel(CPUDispatcher):
    def compile(self, sig: Any) -> Any:
        return interruptibly(partial(super().compile, sig), self.py_func.__module__)


class _Inner(_Kernel):
    def __call__(self, *arguments: Any) -> Any:
        """It has no machine code of its own, so this would crash the interpreter."""
        raise TypeError(f"Only a kernel can call {self.py_func.__name__}.")


class _Unfinished(JITCodeLibrary):
    """Code that is only ever linked into a kernel, which optimises and assembles all of it.

    numba would otherwise do both for each function, and again for each of its callers in turn.
    """

    _final_module: Any

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # which is never assembled


class _ToLink(Compiler):
    def __init__(self, typingctx: Any, targetctx: Any, _: Any, *others: Any) -> None:
        library = _Unfinished(targetctx.codegen(), "inner")
        library.enable_object_caching()
        super().__init__(typingctx, targetctx, library, *others)
