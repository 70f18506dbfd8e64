"""A search under `nodes.launch`: it weighs the plan that buys nodes against the one that does not."""

from dataclasses import replace

from stowplan.groups import Catalog
from stowplan.groups.pod_group import lone_key
from stowplan.migration.node_claims import karpenter_goes_first
from stowplan.migration.request import SearchRequest
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import Evict, Launch, Move
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.buying import Planner, plan_with_new_nodes, with_launch_steps
from stowplan.provisioning.new_nodes import Shop
from stowplan.provisioning.pool_nodes import types_for_pools
from stowplan.provisioning.spare_node import with_spare_node

# Karpenter buys for a single pod by itself, within seconds. We do so only if it has not.
_LONE_POD_WAITS = 30


class Purchases:
    """Plans this snapshot with `planner`, and with new nodes if the policy, the request and the NodePools allow."""

    def __init__(self, snapshot: Snapshot, catalog: Catalog, request: SearchRequest, planner: Planner) -> None:
        self._snapshot, self._catalog, self._request, self._planner = snapshot, catalog, request, planner
        self._shop = None
        if catalog.policy.nodes.launches and request.may_launch and snapshot.node_pools and self._is_due():
            self._shop = Shop(snapshot, catalog.policy, types_for_pools(snapshot))
            self._shop.unavailable = request.unavailable

    @property
    def limits_met(self) -> list[str]:
        return sorted(self._shop.limits_met) if self._shop else []

    def plan(self, settings: PlanSettings) -> Plan:
        # A repair may start from nodes that were never launched.
        start = {pod: node for pod, node in settings.start.items() if node in self._snapshot.nodes}
        plain = self._planner(self._snapshot, replace(settings, start=start))
        if self._shop is None:
            return plain
        return (self._for_room if self._request.waiting else self._for_savings)(plain, self._shop, settings)

    def cluster_for(self, plan: Plan) -> Snapshot:
        """The snapshot, with the nodes that the plan launches."""
        return self._shop.with_launched(self._snapshot, plan.steps) if self._shop else self._snapshot

    def _is_due(self) -> bool:
        pods, now = [pod for key in self._request.waiting if (pod := self._snapshot.pods.get(key))], self._request.now
        if not pods:
            return not self._request.waiting
        since, in_gangs = (
            min(pod.created or 0 for pod in pods),
            any(self._catalog.key_of(p) != lone_key(p) for p in pods),
        )
        return (in_gangs or now >= since + _LONE_POD_WAITS) and not karpenter_goes_first(self._snapshot, since, now)

    def _for_room(self, plain: Plan, shop: Shop, settings: PlanSettings) -> Plan:
        """Moves that need no approval come before buying, and buying before preemption."""
        automatic = self._catalog.policy.migration.mode == "Automatic"
        if (
            self._request.waiting.isdisjoint(plain.unplaced)
            and not plain.count(Evict)
            and (automatic or not plain.count(Move))
        ):
            return plain
        running = {key for key, pod in self._snapshot.pods.items() if pod.node_name}
        buying = self._buying(shop, replace(settings, pinned={*settings.pinned, *running}))
        return buying if buying.count(Launch) else plain

    def _for_savings(self, plain: Plan, shop: Shop, settings: PlanSettings) -> Plan:
        if self._catalog.policy.migration.mode == "Disabled":
            return plain
        plans = [plain, buying := self._buying(shop, settings)]
        if borrowing := with_spare_node(plain, self._snapshot, self._catalog.policy, self._planner, settings):
            launches = (step for step in borrowing[0].steps if isinstance(step, Launch))
            plans += [borrowing[0]] if all(step.offering not in shop.unavailable for step in launches) else []
        # A launch is charged as a move is.
        best = min(
            plans, key=lambda plan: plan.outlook.cost + plain.move_cost * (plan.outlook.moves + plan.count(Launch))
        )
        return replace(best, lower_bound=min(buying.lower_bound, best.outlook.cost))

    def _buying(self, shop: Shop, settings: PlanSettings) -> Plan:
        now = self._request.now
        found, bought = plan_with_new_nodes(self._snapshot, shop, self._planner, settings, now, compare=False)
        return with_launch_steps(found, bought, shop)
