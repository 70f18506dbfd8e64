"""What becomes of a failed write: it is logged, and tried again after a pause that doubles."""

import logging
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from http import HTTPStatus

from stowplan.kube.client import ApiError

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 30.0


def pause_after(failures: int) -> float:
    """The seconds to wait after so many failures in a row."""
    return min(_LONGEST_PAUSE, _FIRST_PAUSE * 2.0 ** min(failures - 1, 10))


class Retries:
    """An exponential back-off for each of several objects, as in a controller's rate-limited work queue."""

    def __init__(self) -> None:
        self._tried: dict[str, tuple[int, float]] = {}  # how often, and when the next try is due

    def due(self, keys: Collection[str]) -> Iterator[str]:
        """Of all the keys that still need a write, those whose pause is over. Each that is taken counts as tried."""
        self._tried = {key: self._tried[key] for key in keys if key in self._tried}
        for key in keys:
            tries, due_at = self._tried.get(key, (0, 0.0))
            if time.time() >= due_at:
                self._tried[key] = tries + 1, time.time() + pause_after(tries + 1)
                yield key

    def forget(self, key: str) -> None:
        self._tried.pop(key, None)


@contextmanager
def retried_later(what: str) -> Iterator[None]:
    """For a write that the next reconcile will find undone, and make again."""
    try:
        yield
    except ApiError as error:
        if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
            log.warning("A write failed, and will be tried again", extra={"write": what, "error": str(error)})
