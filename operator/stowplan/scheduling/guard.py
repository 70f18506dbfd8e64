"""Keeps a fault in placing one set from stopping the others."""

import logging
from dataclasses import dataclass

from stowplan.scheduling.cache import SchedulerCache

log = logging.getLogger(__name__)


@dataclass(slots=True)
class FaultBarrier:
    """A context in which a fault is logged, and pods that were placed on trial are lifted again."""

    cache: SchedulerCache
    subject: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if not isinstance(error, Exception):
            return False
        log.error("Cannot place a set", exc_info=error, extra={"set": self.subject})
        self.cache.undo_trials()
        return True
