"""Plans a cluster as it would be after some changes, and sets the result beside what it costs today."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from threading import Event
from typing import Any

from stowplan.groups.forecast import learning
from stowplan.groups.forecast.curves import LowerRequest, add_day_curves, capped_demands, with_lower_requests
from stowplan.groups.prices import check_prices, node_price
from stowplan.model.karpenter import POOL_LABEL
from stowplan.model.money import money
from stowplan.model.quantity import format_amount
from stowplan.model.snapshot import Snapshot
from stowplan.model.words import counted, first_of
from stowplan.plan.plan import Plan
from stowplan.plan.replay import Replay
from stowplan.plan.step import Release, Step
from stowplan.plan.validate import ALL_LOSSES, Violation, validate
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.buying import Planner, plan_with_new_nodes, with_launch_steps
from stowplan.provisioning.instance_types import InstanceType
from stowplan.provisioning.new_nodes import Option, Shop
from stowplan.provisioning.pool_nodes import types_for_pools
from stowplan.provisioning.spare_node import with_advice, with_spare_node
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan.whatif import changes, savings
from stowplan.whatif.allocation import after_steps, cost_by_namespace, pods_on_nodes_in_use
from stowplan.whatif.gpus import gpus_of
from stowplan.whatif.measuring import with_sources
from stowplan.whatif.pilot import with_adoption
from stowplan.whatif.pricing import catalog_of, doubts, pricing_of, with_prices_of
from stowplan.whatif.resizing import resized, with_recommendations
from stowplan.whatif.rightsizing import Recommendation, recommend
from stowplan.whatif.unlocking import with_savings
from stowplan_optimizer import documents
from stowplan_optimizer.errors import InputError


@dataclass(frozen=True, kw_only=True)
class WhatIf:
    """What to suppose of a cluster before it is planned."""

    without_nodes: Sequence[str] = ()
    without_zones: Sequence[str] = ()
    added: Sequence[tuple[str, Snapshot]] = ()
    """Manifests, each with the name of its file."""
    scaled: Sequence[tuple[str, int]] = ()
    namespace: str | None = None
    instance_types: Sequence[InstanceType] = ()
    launch: bool = False
    """Whether the plan has launch steps, and may borrow a spare node."""
    rightsize: bool = False
    """Whether the pods have the recommended requests."""
    policy: Mapping[str, Any] = field(default_factory=dict)
    """Values that override the PlacementPolicy's, by their paths in its spec. None leaves one as it is."""


def replayed(
    snapshot: Snapshot, steps: Sequence[Step], now: float, *, margins: bool = False
) -> tuple[ClusterState, list[Violation]]:
    """A saved cluster after these steps, and what they break."""
    check_prices(snapshot.nodes.values())
    state = ClusterState(snapshot)
    return state, validate(
        Replay(state, Movability(state, now, start_first=True)), steps, losses=ALL_LOSSES if margins else None
    )


class WhatIfCluster:
    """A cluster with a `WhatIf` applied: `today` as it is, `snapshot` as it would be, and a `summary` of the change."""

    def __init__(self, today: Snapshot, what_if: WhatIf) -> None:
        overrides = {**what_if.policy, "nodes.launch": "Karpenter" if what_if.launch else None}
        self.today = with_prices_of(changes.with_policy(today, overrides), what_if.instance_types)
        self.snapshot = snapshot = self.today.copy()
        snapshot.notes[:0] = doubts(snapshot)
        self.summary: list[str] = []
        for source, manifests in what_if.added:
            with documents.naming(source):
                self.summary += changes.add(snapshot, manifests)
        for workload, replicas in what_if.scaled:
            self.summary += changes.scale(snapshot, workload, replicas, what_if.namespace)
        policy, types = catalog_of(snapshot).policy, what_if.instance_types
        self._launch = policy.nodes.launches
        if not types and self._launch and snapshot.node_pools:
            types = types_for_pools(snapshot)
        elif self._launch and not snapshot.node_pools and any(POOL_LABEL in it.labels for it in today.nodes.values()):
            snapshot.notes.insert(0, "Karpenter made these nodes. To buy what it allows, add nodepools to the dump.")
        snapshot.uses, self._rightsize = snapshot.uses if policy.demand.use == "Count" else {}, what_if.rightsize
        if self._rightsize:
            self.snapshot = snapshot = resized(snapshot, self.recommendations)
        self.shop = Shop(snapshot, policy, types, what_if.without_zones) if types else None
        if what_if.without_nodes or what_if.without_zones:
            self.summary += changes.remove_nodes(snapshot, what_if.without_nodes, what_if.without_zones)
        catalog = catalog_of(snapshot)
        self._services = [service for key in catalog.service_keys() if (service := catalog.service(key))]
        add_day_curves(snapshot, self._services, catalog.policy.demand)
        snapshot.notes += capped_demands(snapshot, self._services, catalog.policy.demand)

    @cached_property
    def recommendations(self) -> list[Recommendation]:
        return recommend(self.snapshot)

    async def learn(self, history: learning.History, now: float) -> None:
        """Learn the curves afresh, in place of those in the services' status."""
        policy, pods = catalog_of(self.snapshot).policy.demand, list(self.today.pods.values())
        for index, service in enumerate(self._services):
            demand = await learning.learn(service, pods, history, policy, now)
            self._services[index] = learning.with_demand(service, demand)
            for each in (each for each in demand if each.reason):
                if each.reason == "SeveralClusters":
                    raise InputError(each.message)
                used = "its request" if each.source == "Request" else "its last curve"
                self.snapshot.notes.append(f"{service.key} {each.name} is placed by {used}: {each.message}")
        add_day_curves(self.snapshot, self._services, policy)

    def in_use_today(self) -> tuple[float, int]:
        """The hourly cost of the nodes that hold pods, and their number."""
        policy = catalog_of(self.today).policy
        prices = [node_price(self.today.nodes[name], policy) for name in pods_on_nodes_in_use(self.today)]
        return round(math.fsum(prices), 9), len(prices)

    def plan(self, planner: Planner, settings: PlanSettings, now: float, stop: Event | None = None) -> Plan:
        """Afterwards `snapshot` also holds the nodes that the plan buys."""
        before = self.snapshot
        found, self.snapshot = self._plan(before, planner, measuring := replace(settings, resilience=True), now, stop)
        planner = _falling_back(planner)
        found = self._with_spare_node(found, before, planner, measuring)

        def lifted(lifting: PlanSettings) -> Plan:
            """A brief search goes on with the nodes that the plan buys. A repeatable one must choose them anew."""
            if self.shop and lifting.time_limit is not None:
                return planner(self.snapshot, lifting)
            return self._plan(before, planner, lifting, now, stop)[0]

        found = with_savings(
            found,
            lifted,
            settings,
            settings.seconds(len(before.pods)),
            stop.is_set if stop else lambda: False,
        )
        found = with_adoption(found, before, planner, settings, stop.is_set if stop else lambda: False)
        found = replace(found, pricing=pricing_of(self.today, self.snapshot, [*found.steps, *found.future_binds]))
        if found.has_devices:
            found = replace(found, gpus=gpus_of(self.today, self.snapshot, found.steps, settings, now))
        found = with_sources(found, before)
        if self._rightsize:
            found = with_recommendations(found, before, self.recommendations)
        if self.summary:
            found = self._beside_today(found)
        lowered, requests = with_lower_requests(before, self._services) if before.day_curves else (before, [])
        other = self._plan(lowered, planner, settings, now, stop)[0] if requests else found
        if (len(other.unplaced), other.cost_after) >= (len(found.unplaced), found.cost_after):
            return found
        return _with_lower_requests(found, other, requests)

    def _with_spare_node(self, plan: Plan, before: Snapshot, planner: Planner, settings: PlanSettings) -> Plan:
        """A plan that buys nothing may still need to borrow a node."""
        if self.snapshot.nodes.keys() != before.nodes.keys():
            return plan
        if (rescue := with_spare_node(plan, before, catalog_of(before).policy, planner, settings)) is None:
            return plan
        if not self._launch:
            return with_advice(plan, rescue[0])
        found, self.snapshot = rescue
        return replace(found, lower_bound=min(plan.lower_bound, found.cost_after)) if self.shop else found

    def stranded(self, plan: Plan) -> list[str]:
        """The pods that run today, and would find no node."""
        return [key for key in plan.unplaced if (pod := self.today.pods.get(key)) and pod.node_name]

    def with_cost_by_namespace(self, plan: Plan) -> Plan:
        costs = cost_by_namespace(self.today, after_steps(self.snapshot, plan.steps), catalog_of(self.snapshot).policy)
        return replace(plan, details=plan.details | {"costByNamespace": costs})

    def with_saving_split(self, plan: Plan, planner: Planner, settings: PlanSettings, now: float, stop: Event) -> Plan:
        """For a plan that has its cost by namespace. A what-if's cost is no saving."""
        from stowplan.whatif.other_types import saving_by_other_types  # HiGHS is slow to import

        if self._rightsize or self.summary or not plan.cost_before:
            return plan
        seconds, planner = settings.seconds(len(self.snapshot.pods)), _falling_back(planner)
        requests = savings.saving_by_requests(plan, self.snapshot, self.recommendations, planner, settings, seconds)
        types = None if self.shop else saving_by_other_types(after_steps(self.snapshot, plan.steps), plan.pinned_nodes)
        if stop.is_set():
            return plan
        return savings.with_split(plan, requests, types, self.recommendations, bought=bool(self.shop))

    def _beside_today(self, plan: Plan) -> Plan:
        (cost, nodes), lines = self.in_use_today(), list(self.summary)
        if stranded := self.stranded(plan):
            number = counted(len(stranded), "running pod")
            lines.append(f"{number} would find no node, such as {stranded[0]}. The cost after leaves that work out.")
        sections, details = {"What if": lines} | plan.sections, {"whatIf": lines} | plan.details
        return replace(
            plan, cost_before=cost, nodes_before=nodes, outage=len(stranded), sections=sections, details=details
        )

    def _plan(
        self, snapshot: Snapshot, planner: Planner, settings: PlanSettings, now: float, stop: Event | None
    ) -> tuple[Plan, Snapshot]:
        if (shop := self.shop) is None:
            return planner(snapshot, settings), snapshot
        found, bought = plan_with_new_nodes(snapshot, shop, planner, settings, now, stop)
        if self._launch:
            found = with_launch_steps(found, bought, shop)
        return _with_new_nodes(found, bought, shop), shop.stocked(snapshot, bought)


def _falling_back(planner: Planner) -> Planner:
    """For the plans of a changed cluster, which may have features that the asked method lacks. `auto` then plans."""

    def plan(snapshot: Snapshot, settings: PlanSettings) -> Plan:
        try:
            return planner(snapshot, settings)
        except InputError:
            if settings.method in (None, "auto"):
                raise
            return planner(snapshot, replace(settings, method="auto"))

    return plan


def _with(plan: Plan, title: str, lines: list[str], **details: Any) -> Plan:
    return replace(plan, sections=plan.sections | {title: lines}, details=plan.details | details)


def _with_new_nodes(plan: Plan, bought: dict[str, Option], shop: Shop) -> Plan:
    released = {step.node for step in plan.steps if isinstance(step, Release)}
    counts = Counter(option for name, option in bought.items() if name not in released)
    lines = [
        f"{count:,} of {each.type.name}{f' in {each.zone}' if each.zone else ''}"
        f"{f' ({each.capacity_type}, NodePool {each.pool})' if each.pool else ''}, at "
        f"{money(shop.price(each), plan.currency)} an hour"
        for each, count in counts.most_common()
    ] or ["None would pay."]
    if skipped := not shop.has_pools and sum(not shop.suits(each) for each in shop.types.values()):
        lines.append(f"Left out: {counted(skipped, 'type')} of an architecture that the cluster does not use.")
    if unknown := [each.name for each in shop.types.values() if not each.architecture and shop.architectures]:
        lines.append(f"Taken to have the cluster's architecture, since the list gives none: {first_of(unknown)}.")
    nodes = {
        name: {"type": it.type.name, "zone": it.zone, "price": shop.price(it)}
        | ({"capacityType": it.capacity_type, "nodePool": it.pool} if it.pool else {})
        for name, it in bought.items()
    }
    return _with(plan, "New nodes", lines, newNodes=nodes)


def _with_lower_requests(plan: Plan, lowered: Plan, requests: Sequence[LowerRequest]) -> Plan:
    entries = [
        {"service": each.service, "component": each.component, "pods": each.pods}
        | {"cpu": format_amount("cpu", each.now), "suggestedCpu": format_amount("cpu", each.suggested)}
        for each in requests
    ]
    lines = ["{service} {component}: cpu {cpu} -> {suggestedCpu}".format_map(each) for each in entries]
    more = len(plan.unplaced) - len(lowered.unplaced)
    title = f"With these requests, day curves would allow {money(lowered.cost_after, plan.currency)} an hour on "
    title += counted(lowered.nodes_after, "node") + (f", and run {more:,} more of the waiting pods" if more else "")
    result = {"cost": lowered.cost_after, "saving": round(plan.cost_after - lowered.cost_after, 9)}
    result |= {"nodes": lowered.nodes_after, "unplaced": len(lowered.unplaced)}
    return _with(plan, title, lines, lowerRequests=result | {"requests": entries})
