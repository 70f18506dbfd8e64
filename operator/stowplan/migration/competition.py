"""Warns of each NodePool in which Karpenter consolidates too, once, for as long as Stowplan may move pods."""

import logging

from stowplan.actuator.hooks import Operator
from stowplan.migration.metrics import MigrationMetrics
from stowplan.model import karpenter
from stowplan.planning.autoscalers import competing_pools

log = logging.getLogger(__name__)

_EVERY = 2.0


class CompetitionWarnings:
    def __init__(self, operator: Operator, metrics: MigrationMetrics) -> None:
        self._operator, self._metrics = operator, metrics
        self._told: dict[str, str] = {}

    async def round(self) -> float:
        objects, moves = self._operator.state.objects, self._operator.catalog.policy.migration.mode != "Disabled"
        told, self._told = self._told, competing_pools(objects) if moves else {}
        self._metrics.competing_pools.set(len(self._told))
        for name, warning in self._told.items() - told.items():
            log.warning("Karpenter consolidates too", extra={"pool": name, "cause": warning})
            subject = {"apiVersion": karpenter.API_VERSION, "kind": "NodePool", "name": name}
            subject["uid"] = objects.node_pools[name].uid
            self._operator.events.record(subject, "ConsolidationCompetes", warning, warning=True)
        return _EVERY
