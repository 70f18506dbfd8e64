"""Remembers which nodes the last search for savings found that an autoscaler must not remove."""

import time
from collections.abc import Collection, Iterable

from stowplan.actuator.hooks import Operator
from stowplan.api import seconds
from stowplan.migration.store import Store

# If searches keep failing, their last answer is trusted for so many intervals, and so many seconds more.
_INTERVALS, _GRACE = 3, 600.0


class HeadroomHolds:
    """The room is held only once Stowplan is in charge: it moves pods by itself, or has carried out a plan."""

    def __init__(self, operator: Operator, store: Store) -> None:
        self._operator, self._store = operator, store
        self._nodes: set[str] = set()
        self._since = time.time()

    def replace(self, nodes: Iterable[str]) -> None:
        self._nodes, self._since = set(nodes), time.time()

    def nodes(self) -> Collection[str]:
        policy = self._operator.catalog.policy
        if not (self._nodes and policy.headroom.hold) or policy.headroom.survive == "None":
            return ()
        for execution in (each for each in self._store.open.values() if each.at_work):
            self._since = time.time()  # No search is made while a plan runs.
            launched = (each for each in execution.launches.records.values() if each.node in self._nodes)
            self._nodes.update([each.node_name for each in launched if each.node_name])
        succeeded = any(plan.status.phase == "Succeeded" for plan in self._store.ended.values())
        in_charge = policy.migration.mode == "Automatic" or (policy.migration.mode == "Propose" and succeeded)
        fresh = time.time() < self._since + _INTERVALS * seconds(policy.migration.interval) + _GRACE
        return self._nodes if in_charge and fresh else ()
