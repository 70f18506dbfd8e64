"""Caches compiled code on disk between runs.

numba's own cache lives beside the source and notices changes only in the kernel's file, so a kernel would keep a stale
copy of a helper from another file. This cache lives in a per-user folder, and is keyed on the content of every kernel
module involved. A read-only folder is still read.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

CACHE_VARIABLE = "STOWPLAN_CACHE_DIR"

kernel_modules = {__name__}  # This one decides what a stored file holds.


def shapes_kernels(module: str) -> None:
    """Count a module without kernels of its own in the cache key of those that import from it."""
    kernel_modules.add(module)


def cache_folder() -> Path:
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen)
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR) / "stowplan"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "stowplan"  # noqa: PTH111


def _ingredients(name: str, seen: set[str]) -> Iterator[bytes]:
    """All that a module's machine code depends on: its source, its constants, and the kernel modules that it uses."""
    seen.add(name)
    module = sys.modules[name]
    if name in kernel_modules:
        yield Path(module.__file__ or "").read_bytes()
    for key, value in sorted(vars(module).items()):
        if key.isupper() and isinstance(value, int | float):
            yield f"{key}={value!r}".encode()
        elif isinstance(value, type) and issubclass(value, tuple):
            yield repr(getattr(value, "_fields", ())).encode()
        elif name in kernel_modules:
            origin = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
            ours = isinstance(value, ModuleType) and value.__name__.startswith("stowplan_optimizer.")
            if origin and origin not in seen and (ours or origin in kernel_modules):
                yield from _ingredients(origin, seen)


@functools.cache
def _fingerprint(module: str) -> str:
    return hashlib.sha256(b"\0".join(_ingredients(module, set()))).hexdigest()


class ContentCache(caching.NullCache):  # type: ignore[misc]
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
            announce(f"cannot keep compiled code in {path.parent} ({error.strerror}); set {CACHE_VARIABLE}")


@functools.cache
def announce(message: str) -> None:
    print(f"stowplan: {message}", file=sys.stderr, flush=True)
