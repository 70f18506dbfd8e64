"""What becomes of a failed write."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus

from stowplan.kube.client import ApiError

log = logging.getLogger(__name__)


@contextmanager
def retried_later(what: str) -> Iterator[None]:
    """For a write that the next reconcile will find undone, and make again."""
    try:
        yield
    except ApiError as error:
        if error.status not in (HTTPStatus.NOT_FOUND, HTTPStatus.CONFLICT):
            log.warning("A write failed, and will be tried again", extra={"write": what, "error": str(error)})
