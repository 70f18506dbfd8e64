"""Keeps a fault in placing one set from stopping the others."""

import logging
from dataclasses import dataclass

from stowplan.planner.arrivals.ledger import Ledger

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Guard:
    """A context in which a fault is logged, and pods that were placed on trial are lifted again."""

    ledger: Ledger
    subject: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if not isinstance(error, Exception):
            return False
        log.error("Cannot place a set", exc_info=error, extra={"set": self.subject})
        self.ledger.undo_trials()
        return True
