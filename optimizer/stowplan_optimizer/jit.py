"""Compiles the hot loops with numba, and keeps the machine code between runs.

numba's own cache lives beside the source and notices changes in the kernel's file only, so a kernel would keep a stale
copy of a helper from another file. This one lives in a per-user folder, and is keyed on the content of every kernel
module involved. A folder that cannot be written is read all the same.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, codegen, compiler, event, serialize
from numba.core.runtime import rtsys

CACHE_VARIABLE = "STOWPLAN_CACHE_DIR"

_Function = TypeVar("_Function", bound=Callable[..., Any])
_kernel_modules: set[str] = set()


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


def shapes_kernels(module: str) -> None:
    """Count a module without kernels of its own in the cache key of those that import from it."""
    _kernel_modules.add(module)


def clock() -> float:
    """Seconds on a monotonic clock that stands still while a kernel compiles."""
    return _compilation.clock()


def cache_folder() -> Path:
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen)
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR) / "stowplan"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "stowplan"  # noqa: PTH111


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    _kernel_modules.add(function.__module__)
    # An option left unset would be inherited from whichever caller compiles first.
    options = {"fastmath": False, "forceinline": False} | options
    return numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)


def _entry(function: Callable[..., Any], **options: Any) -> Any:
    dispatcher = _dispatcher(function, **options)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = _ContentCache(function)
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


def _ingredients(name: str, seen: set[str]) -> Iterator[bytes]:
    """All that a module's machine code depends on: its source, its constants, and the kernel modules that it uses."""
    seen.add(name)
    module = sys.modules[name]
    if name in _kernel_modules:
        yield Path(module.__file__ or "").read_bytes()
    for key, value in sorted(vars(module).items()):
        if key.isupper() and isinstance(value, int | float):
            yield f"{key}={value!r}".encode()
        elif isinstance(value, type) and issubclass(value, tuple):
            yield repr(getattr(value, "_fields", ())).encode()
        elif name in _kernel_modules:
            origin = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            ours = isinstance(value, ModuleType) and value.__name__.startswith(f"{__package__}.")
            if origin and origin not in seen and (ours or origin in _kernel_modules):
                yield from _ingredients(origin, seen)


@functools.cache
def _fingerprint(module: str) -> str:
    return hashlib.sha256(b"\0".join(_ingredients(module, set()))).hexdigest()


class _ContentCache(caching.NullCache):  # type: ignore[misc]
    """One file for each kernel and signature, with no index, so that processes can share the folder."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__
        self._name = function.__name__

    def _path(self, signature: Any, context: Any) -> Path:
        toolchain = (sys.version, numba.__version__, numba.config.BOUNDSCHECK, context.codegen().magic_tuple())
        key = repr((self._module, _fingerprint(self._module), str(signature), toolchain))
        return cache_folder() / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.bin"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            stored = self._path(sig, target_context).read_bytes()
        except OSError:
            return None
        digest, payload = stored[:32], stored[32:]
        if hashlib.sha256(payload).digest() != digest:
            return None
        # numba would load its whole compiler here, and SciPy with it. Finished code needs only the runtime.
        rtsys.initialize(target_context)
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            return
        path = self._path(sig, cres.target_context)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        # Each callee's environment imports that callee's module on loading, and an empty one is never read.
        *code, environments = cres._reduce()
        payload = serialize.dumps((*code, tuple(each for each in environments if each.consts)))
        try:
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        except OSError as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            _announce(f"cannot keep compiled code in {path.parent} ({error.strerror}); set {CACHE_VARIABLE}")


@functools.cache
def _announce(message: str) -> None:
    print(f"stowplan: {message}", file=sys.stderr, flush=True)


class _Compilation(event.Listener):  # type: ignore[misc]
    """Times compilation. numba compiles under one lock, so events nest and never overlap."""

    def __init__(self) -> None:
        self._depth = 0
        # Seconds spent, and when the running compilation began: one value, since other threads read it.
        self._times: tuple[float, float | None] = (0.0, None)

    def clock(self) -> float:
        now = time.monotonic()
        spent, since = self._times
        return (now if since is None else since) - spent

    def on_start(self, started: Any) -> None:
        self._depth += 1
        if self._depth == 1 and started.data["dispatcher"].py_func.__module__ in _kernel_modules:
            self._times = (self._times[0], time.monotonic())
            _announce("compiling the optimizer for this machine; this happens once, outside the time limit")

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        spent, since = self._times
        if self._depth == 0 and since is not None:
            self._times = (spent + time.monotonic() - since, None)


shapes_kernels(__name__)
_compilation = _Compilation()
event.register("numba:compile", _compilation)
