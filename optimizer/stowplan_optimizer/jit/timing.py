"""A clock that stops while numba compiles, so that compilation counts against no time limit."""

import time
from typing import Any

from numba.core import event

from stowplan_optimizer.jit.cache import announce, kernel_modules


def clock() -> float:
    """Seconds on a monotonic clock that stands still while a kernel compiles."""
    return _compilation.clock()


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
        if self._depth == 1 and started.data["dispatcher"].py_func.__module__ in kernel_modules:
            self._times = (self._times[0], time.monotonic())
            announce("compiling the optimizer for this machine; this happens once, outside the time limit")

    def on_end(self, _: Any) -> None:
        self._depth -= 1
        spent, since = self._times
        if self._depth == 0 and since is not None:
            self._times = (spent + time.monotonic() - since, None)


_compilation = _Compilation()
event.register("numba:compile", _compilation)
