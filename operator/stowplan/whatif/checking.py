"""Reads a saved plan, replays it on a cluster, and reports all that does not hold."""

import math
from dataclasses import dataclass
from typing import Any

import msgspec
from msgspec.structs import replace

from stowplan.api.policy import PlacementPolicySpec
from stowplan.groups.prices import sourced_price
from stowplan.model.objects import Node
from stowplan.model.parse import explain
from stowplan.plan.step import Launch, read_steps
from stowplan.plan.validate import Violation
from stowplan.provisioning.new_nodes import Option, Shop
from stowplan.provisioning.pool_nodes import types_for_pools
from stowplan.provisioning.spare_node import add_launched
from stowplan.whatif.pricing import catalog_of
from stowplan.whatif.what_if import WhatIfCluster, replayed
from stowplan_optimizer.errors import InputError


class _Figures(msgspec.Struct, rename="camel"):
    before: float | None = None
    after: float | None = None
    lower_bound: float | None = None


class _NewNode(msgspec.Struct, rename="camel"):
    type: str
    zone: str = ""
    capacity_type: str = ""
    node_pool: str = ""


class SavedPlan(msgspec.Struct, rename="camel"):
    steps: list[Any]
    cost: _Figures = msgspec.field(default_factory=_Figures)
    nodes: _Figures = msgspec.field(default_factory=_Figures)
    new_nodes: dict[str, _NewNode] = {}
    kept: Any = None
    resilience: Any = None

    @property
    def is_from_first_release(self) -> bool:
        """Whether `stowplan plan` saved it before there were margins and list prices."""
        return self.kept is not None and self.resilience is None

    def is_judged_by_margins(self, policy: PlacementPolicySpec) -> bool:
        asked = "spread" in policy.model_fields_set or "survive" in policy.headroom.model_fields_set
        return asked or not self.is_from_first_release


def parse_plan(document: Any) -> SavedPlan:
    """What `stowplan plan` prints as JSON or YAML, or a MigrationPlan."""
    match document:
        case {"kind": "MigrationPlan", "spec": spec} | {"items": [{"kind": "MigrationPlan", "spec": spec}]}:
            document = spec
        case {"items": [{"kind": "MigrationPlan"}, *_]}:
            raise InputError("holds several MigrationPlans; save one, by its name")
    try:
        plan = msgspec.convert(document, SavedPlan)
        return replace(plan, steps=read_steps(msgspec.convert(plan.steps, list[dict[str, Any]])))
    except (msgspec.ValidationError, ValueError) as error:
        raise InputError(f"is not a plan: {explain(error)}") from None


@dataclass(frozen=True)
class CheckResult:
    problems: list[Violation]
    cost_before: float
    cost_after: float
    currency: str


def _has_new_price(node: Node, policy: PlacementPolicySpec) -> bool:
    price = sourced_price(node, policy.prices)
    return price.spot_share or price.source in ("catalogue", "karpenter", "virtual")


def check(plan: SavedPlan, scenario: WhatIfCluster, now: float) -> CheckResult:
    shop, snapshot = scenario.shop, scenario.snapshot
    launches = list(dict.fromkeys(step for step in plan.steps if isinstance(step, Launch)))
    if shop is None and launches and snapshot.node_pools:
        shop = Shop(snapshot, catalog_of(snapshot).policy, types_for_pools(snapshot))
    for name, node in plan.new_nodes.items():
        if node.node_pool and node.node_pool not in snapshot.node_pools:
            raise InputError(f"the plan buys a node of the NodePool {node.node_pool}, which the cluster lacks")
        if shop is None or node.type not in shop.types:
            advice = "give the --instance-types that it was made with"
            raise InputError(f"the plan buys a node of type {node.type}; {advice}")
        shop.add(scenario.snapshot, Option(shop.types[node.type], node.zone, node.capacity_type, node.node_pool), name)
    for step in launches:
        if step.node in scenario.today.nodes:
            raise InputError(f"the plan has the step {step}, but the cluster has a node of that name")
        if shop and shop.has_pools and (option := shop.option_of(step)):
            shop.add(snapshot, option, step.node)
        if step.node not in scenario.snapshot.nodes and not add_launched(scenario.snapshot, step):
            raise InputError(f"the plan has the step {step}, but the cluster has no such node to take its size from")
    margins = plan.is_judged_by_margins(catalog_of(scenario.snapshot).policy)
    state, problems = replayed(scenario.snapshot, plan.steps, now, margins=margins)
    (cost, nodes), after = scenario.in_use_today(), math.fsum(state.table.price[state.table.paid].tolist())
    steps_hold = not problems
    if plan.is_from_first_release and any(_has_new_price(node, state.catalog.policy) for node in state.nodes.values()):
        plan = replace(plan, cost=_Figures())  # Its sums were right at the prices of its day.
    for what, stated, found in (
        ("the cost before", plan.cost.before, cost),
        ("the cost after", plan.cost.after, after),
        ("the number of nodes before", plan.nodes.before, nodes),
        ("the number of nodes after", plan.nodes.after, int(state.table.paid.sum())),
    ):
        if stated is not None and not math.isclose(stated, found, rel_tol=1e-6, abs_tol=1e-6):
            problems.append(Violation(f"{what} is {found:.9g}, not {stated:.9g}"))
    if steps_hold and (plan.cost.lower_bound or 0) > after + 1e-6:
        problems.append(Violation(f"the lower bound of {plan.cost.lower_bound:.9g} is above the plan's own cost"))
    return CheckResult(problems, cost, round(after, 9), state.catalog.policy.prices.currency)
