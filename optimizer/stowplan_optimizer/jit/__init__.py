"""Decorators that compile the hot loops with numba. A *kernel* is a compiled function that Python calls."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import codegen, compiler

from stowplan_optimizer.jit.cache import ContentCache, kernel_modules, shapes_kernels
from stowplan_optimizer.jit.timing import clock

__all__ = ["clock", "inline", "inner", "kernel", "lean_kernel", "shapes_kernels", "vectorised"]

shapes_kernels(__name__)

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, cached, and run without the interpreter lock."""
    return cast(_Function, _entry(function, _nrt=True))


def lean_kernel(function: _Function) -> _Function:
    """A kernel that allocates no array, and so counts no references."""
    return cast(_Function, _entry(function, _nrt=False))


def inner(function: _Function) -> _Function:
    """A helper that only kernels may call, and that allocates no array. Its signed integers are all 64 bits wide.

    It compiles faster than a kernel, and counts no references to its arrays, which would cost more than a short loop.
    """
    return cast(_Function, _helper(function))


def inline(function: _Function) -> _Function:
    """An `inner` helper that is always merged into its caller."""
    return cast(_Function, _helper(function, forceinline=True))


def vectorised(function: _Function) -> _Function:
    """An `inline` helper whose sums may be taken in any order, so that they use the processor's vector units."""
    return cast(_Function, _helper(function, forceinline=True, fastmath={"reassoc", "nsz", "nnan", "contract"}))


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    kernel_modules.add(function.__module__)
    # An option left unset would be inherited from whichever caller compiles first.
    options = {"fastmath": False, "forceinline": False} | options
    return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _entry(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = _dispatcher(function, **options)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = ContentCache(function)
    return dispatcher


def _helper(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = _dispatcher(function, no_cpython_wrapper=True, _nrt=False, pipeline_class=_HelperCompiler, **options)
    if not numba.config.DISABLE_JIT:
        # numba would compile it again for each constant, and each width of integer, that it is called with.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda arguments, named: resolve(tuple(map(_widened, arguments)), named)
    return dispatcher


def _widened(kind: Any) -> Any:
    kind = numba.types.unliteral(kind)
    return numba.int64 if isinstance(kind, numba.types.Integer) and kind.signed else kind


class _HelperLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """A helper's code, which is only ever linked into kernels.

    numba optimises and assembles every function together with all that it calls, so each level of helpers would pay
    again for the levels below. Doing so for kernels alone takes a third of the time.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)


class _HelperCompiler(compiler.Compiler):  # type: ignore[misc]
    def __init__(self, typing_context: Any, target_context: Any, _: Any, *settings: Any) -> None:
        super().__init__(typing_context, target_context, _HelperLibrary(target_context.codegen(), "helper"), *settings)
