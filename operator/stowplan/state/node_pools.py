"""What Karpenter's NodePools and the policy allow: how much may be launched, and how many nodes removed at a time.

Karpenter applies neither its limits nor its budgets to a NodeClaim that someone else creates or deletes.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Collection

from stowplan.api import PlacementPolicySpec
from stowplan.groups.forecast.schedules import starts
from stowplan.groups.list_prices import listing
from stowplan.groups.prices import node_price
from stowplan.model.karpenter import POOL_LABEL, NodeBudget, NodePool
from stowplan.model.money import money
from stowplan.model.objects import Node
from stowplan.model.quantity import format_amount
from stowplan.model.snapshot import Snapshot
from stowplan.state.budgets import scaled_amount


class LaunchLimits:
    """A plan's nodes are launched together, before it returns any, so they must all fit beside those that exist.

    `but` names the nodes and NodeClaims that do not count as existing.
    """

    def __init__(self, objects: Snapshot, policy: PlacementPolicySpec, but: Collection[str] = ()) -> None:
        self._pools, self._policy, self._taken = objects.node_pools, policy, 0
        own = [claim for claim in objects.node_claims.values() if claim.key in but]
        left_out = {*but, *(claim.node_name for claim in own)}
        nodes = {name: node for name, node in objects.nodes.items() if name not in left_out}
        sizes = {name: _capacity(node) for name, node in nodes.items() if POOL_LABEL in node.labels}
        for claim in (each for each in objects.node_claims.values() if each.key not in but):
            node = nodes.setdefault(claim.node_name or claim.key, Node(claim.key, claim.capacity, claim.labels))
            known = Counter(claim.capacity) | Counter(node.allocatable)
            sizes[claim.node_name or claim.key] = known + Counter(nodes=1) if claim.capacity else _capacity(node)
        self._used: dict[str, Counter[str]] = defaultdict(Counter)
        for name, size in sizes.items():
            self._used[nodes[name].labels.get(POOL_LABEL, "")].update(size)
        for name in self._pools.keys() - {claim.pool for claim in own}:
            self._used[name] |= Counter(self._pools[name].used)
        capped = policy.nodes.max_hourly_cost is not None
        self._cost = math.fsum(node_price(node, policy) for node in nodes.values()) if capped else 0.0

    def why_not(self, node: Node) -> str | None:
        """Why this node may not be launched as well as those taken so far."""
        settings, cap = self._policy.nodes, self._policy.nodes.max_hourly_cost
        if cap is not None and self._cost + node_price(node, self._policy) > cap + 1e-9:
            return f"the policy's nodes.maxHourlyCost is {money(cap, self._policy.prices.currency)}"
        if not self._pools:
            return None
        if settings.launches and self._taken >= settings.max_launches:
            return f"the policy's nodes.maxLaunches is {settings.max_launches}"
        if (pool := self._pools.get(node.labels.get(POOL_LABEL, ""))) is None:
            return "no NodePool has such nodes"
        return why_not_in(pool, node) or self._why_over_limit(pool, node)

    def take(self, node: Node) -> None:
        self._taken += 1
        self._cost += node_price(node, self._policy)
        self._used[node.labels.get(POOL_LABEL, "")].update(_capacity(node))

    def _why_over_limit(self, pool: NodePool, node: Node) -> str | None:
        used, size = self._used[pool.key], _capacity(node)
        for name, limit in pool.limits.items():
            if used[name] + size[name] > limit:
                return f"the NodePool {pool.key} has a limit of {format_amount(name, limit)} on {name}"
        return None


def why_not_in(pool: NodePool, node: Node) -> str | None:
    if pool.static or not pool.ready:
        return f"the NodePool {pool.key} {'has a fixed number of nodes' if pool.static else 'is not Ready'}"
    unmet = (each for each in pool.requirements.requirements if not each.matches(node.labels))
    return next((f"the NodePool {pool.key} requires {each}" for each in unmet), None)


def _capacity(node: Node) -> Counter[str]:
    """Limits count a whole machine, and not only what is allocatable."""
    size = Counter({**node.allocatable, "nodes": 1})
    size["cpu"] = -(-size["cpu"] // 1000) * 1000
    if listed := listing(node.instance_type):
        size |= Counter(cpu=round(listed.type.cores * 1000), memory=listed.type.memory_mib * 2**20)
    return size


def removals_allowed(pool: NodePool, size: int, now: float) -> float:
    """How many of a pool of this size may be on their way out at a time. The nodes that plans return are empty."""
    budgets = (each for each in pool.budgets if (not each.reasons or "Empty" in each.reasons) and _is_active(each, now))
    return min((scaled_amount(each.nodes, size) for each in budgets), default=math.inf)


def _is_active(budget: NodeBudget, now: float) -> bool:
    """A schedule that cannot be read counts as active."""
    return next(starts(budget.schedule, None, now - budget.duration), now) <= now
