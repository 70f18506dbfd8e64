"""When to look for moves that relieve overloaded nodes, and so make room for deferred resizes."""

from stowplan.actuator.hooks import Operator
from stowplan.api import seconds
from stowplan.kube.slices import at_leisure
from stowplan.migration.execution import Execution
from stowplan.migration.proposals import PURPOSE
from stowplan.plan.step import Move
from stowplan.planning.relief import Overloads
from stowplan.rules.use import UseRule

_LOOK_EVERY, _LOOK_EVERY_A_NODE = 1.0, 0.005
_FIRST_PAUSE = 5.0


def is_relief(execution: Execution) -> bool:
    return execution.plan.metadata.labels.get(PURPOSE) == "room" and not execution.binds.targets


class Relief:
    """A node is due at once for a deferred resize. A reading may be a spike, so other overload must last `minAge`."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._since: dict[str, float] = {}
        self._tried: frozenset[str] = frozenset()
        self._look_at = self._retry_at = 0.0
        self._pause = _FIRST_PAUSE

    async def due(self, plans: list[Execution], now: float) -> frozenset[str]:
        """The nodes to search for now. It also ends the proposals that are no longer needed."""
        if now < self._look_at:
            return frozenset()
        policy, rule = self._operator.catalog.policy.migration, self._operator.state.rule(UseRule)
        await self._survey(rule, now)
        old_enough = {node for node, since in self._since.items() if now >= since + seconds(policy.min_age)}
        nodes = old_enough | self._since.keys() & rule.deferred.values()
        for plan in filter(is_relief, plans):
            sources = {step.source for step in plan.progress.steps if isinstance(step, Move)}
            if plan.phase == "Proposed" and sources.isdisjoint(self._since):
                plan.stale = plan.stale or "its nodes are no longer overloaded"
        # Plans for other nodes wait their turn, since each counts on the same free room.
        if policy.mode == "Disabled" or any(each.at_work or each.actions or is_relief(each) for each in plans):
            return frozenset()
        if nodes <= self._tried and now < self._retry_at:
            return frozenset()
        self._pause = min(2 * self._pause, seconds(policy.interval)) if nodes and nodes <= self._tried else _FIRST_PAUSE
        self._tried, self._retry_at = frozenset(nodes), now + self._pause
        return self._tried

    async def _survey(self, rule: UseRule, now: float) -> None:
        state, names = self._operator.state, rule.measured_nodes()
        self._look_at = now + _LOOK_EVERY + _LOOK_EVERY_A_NODE * len(names)
        before = self._since
        self._since = {name: before.get(name, now) async for name in at_leisure(names) if rule.is_overloaded(name)}
        for each in Overloads(state, self._since.keys() - before.keys()).outcomes():
            subject = {"apiVersion": "v1", "kind": "Node", "name": each.node, "uid": state.nodes[each.node].uid}
            self._operator.events.record(subject, "NodeOverloaded", each.cause, warning=True)
