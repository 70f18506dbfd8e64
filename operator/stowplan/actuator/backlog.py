"""A delaying work queue, in which a key that is added many times is handled once."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from http import HTTPStatus

from stowplan.kube.client import ApiError, FencedError

log = logging.getLogger(__name__)

_PAUSE_AFTER_FAILURE = 1.0


class Backlog:
    """`work` is called with a key `delay` seconds after it was first added, and again after a transient failure.

    It should look at the state afresh, since the delay is there to skip writes that have become needless.
    """

    def __init__(self, work: Callable[[str], Awaitable[None]], *, delay: float, workers: int) -> None:
        self._work, self._delay, self._workers = work, delay, workers
        self._queue: asyncio.Queue[tuple[float, str]] = asyncio.Queue()
        self._queued: set[str] = set()

    def add(self, key: str) -> None:
        if key not in self._queued:
            self._queued.add(key)
            self._queue.put_nowait((time.monotonic() + self._delay, key))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(self._workers):
                group.create_task(self._serve())

    async def _serve(self) -> None:
        while True:
            due, key = await self._queue.get()
            await asyncio.sleep(max(0.0, due - time.monotonic()))
            self._queued.remove(key)
            try:
                await self._work(key)
            except ApiError as error:
                if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
                    log.warning("A write failed", extra={"object": key, "error": str(error)})
                if error.transient or error.status == HTTPStatus.CONFLICT:
                    await asyncio.sleep(_PAUSE_AFTER_FAILURE * error.transient)
                    self.add(key)
            except FencedError:
                raise
            except Exception:  # One odd object must not stop the others.
                log.exception("Cannot write about an object", extra={"object": key})
