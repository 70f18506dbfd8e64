"""Runs functions in a child process, so that a solve can neither hold up the event loop nor crash the operator."""

import asyncio
import contextlib
import gc
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
_WARM_UP_SECONDS = 900.0
_RESTART_PAUSE = 1.0
# Nearly all that a full optimisation makes lives to its end, so its garbage is collected after the reply.
_OBJECTS_BETWEEN_COLLECTIONS = 5_000_000


class SolverProcessError(Exception):
    """The function failed, overran or crashed."""


class SolverProcess:
    """One child, started on demand and again after a crash or a timeout. It runs one call at a time.

    `warm_up` runs first in each child, to load or compile the solver. A `background` child gives way to other work.
    """

    def __init__(
        self, warm_up: Callable[[], object], *, background: bool = False, on_failure: Callable[[], None] = lambda: None
    ) -> None:
        self.warm = asyncio.Event()
        self._warm_up, self._background, self._on_failure = warm_up, background, on_failure
        self._child: subprocess.Popen[bytes] | None = None
        self._turn = asyncio.Lock()

    async def keep_warm(self) -> None:
        try:
            while True:
                with contextlib.suppress(SolverProcessError):
                    async with self._turn:
                        await self._start()
                await asyncio.sleep(_RESTART_PAUSE)
        finally:
            self.stop()

    async def call(self, function: Callable[..., _Result], *arguments: object, timeout: float) -> _Result:
        """The function and its arguments are pickled on another thread, so they must not change meanwhile."""
        async with self._turn:
            await self._start()
            result: _Result = await self._exchange(function, arguments, timeout)
            return result

    def stop(self) -> None:
        self.warm.clear()
        if self._child:
            self._child.kill()
            threading.Thread(target=_reap, args=[self._child], daemon=True).start()
            self._child = None

    async def _start(self) -> None:
        if self._child and self._child.poll() is None:
            return
        self.stop()
        command = [sys.executable, "-P", "-m", __name__, *(["--background"] if self._background else [])]
        self._child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        try:
            await self._exchange(self._warm_up, (), _WARM_UP_SECONDS)
        except SolverProcessError:
            if self._child is None:  # A child that is merely cold can still be of use.
                raise
        self.warm.set()

    async def _exchange(self, function: Callable[..., Any], arguments: tuple[object, ...], timeout: float) -> Any:
        assert self._child
        try:
            async with asyncio.timeout(timeout):
                succeeded, result = await asyncio.to_thread(_talk, self._child, (function, arguments))
        except (OSError, EOFError, ValueError, pickle.PickleError) as error:
            self.stop()
            succeeded, result = False, "it overran" if isinstance(error, TimeoutError) else f"it crashed: {error!r}"
        except asyncio.CancelledError:
            self.stop()
            raise
        if not succeeded:
            log.warning("The solver failed", extra={"error": result})
            self._on_failure()
            raise SolverProcessError(result)
        return result


def _talk(child: "subprocess.Popen[bytes]", call: object) -> Any:
    assert child.stdin
    assert child.stdout
    # Pickling straight into the pipe gives up the GIL at every frame, where `dumps` would hold it throughout.
    pickle.dump(call, child.stdin, pickle.HIGHEST_PROTOCOL)
    child.stdin.flush()
    return pickle.load(child.stdout)


def _reap(child: "subprocess.Popen[bytes]") -> None:
    child.wait()
    for pipe in filter(None, (child.stdin, child.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _give_way() -> None:
    os.nice(19)
    # Not SCHED_IDLE: Linux takes such a core for a free one, and wakes the event loop there, where it may wait a tick.
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def _serve(*, background: bool) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if background:
        _give_way()
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    threading.Thread(target=_end_with_parent, args=[os.getppid()], daemon=True).start()
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A library that prints must not spoil a reply.
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(_answer(*pickle.load(sys.stdin.buffer)), replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
            if background:
                gc.collect()


def _answer(function: Callable[..., object], arguments: tuple[object, ...]) -> tuple[bool, object]:
    try:
        return True, function(*arguments)
    except Exception as error:
        return False, repr(error)


if __name__ == "__main__":
    _serve(background="--background" in sys.argv)
