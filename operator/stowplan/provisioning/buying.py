"""Plans a cluster together with the nodes that it could buy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from threading import Event

from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.replay import Replay
from stowplan.plan.step import Evict, nodes_of, with_launches
from stowplan.plan.validate import validate
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.new_nodes import Option, Shop, launch_of
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability

Planner = Callable[[Snapshot, PlanSettings], Plan]

_CHOOSING_SHARE, _BOUND_SHARE = 0.75, 0.1
_TIMES_THE_USUAL = 1.5  # time limit, by default


def plan_with_new_nodes(
    snapshot: Snapshot,
    shop: Shop,
    planner: Planner,
    settings: PlanSettings,
    now: float,
    stop: Event | None = None,
    *,
    compare: bool = True,
) -> tuple[Plan, dict[str, Option]]:
    """The plan, which has no launch steps yet, and the nodes that it buys.

    Without `compare`, it is for the caller to see whether the present nodes would do as well.
    """
    from stowplan.provisioning.mix import Market  # the solvers are slow to import, and only this needs them

    asked = settings
    seconds = settings.seconds(len(snapshot.pods)) * (_TIMES_THE_USUAL if settings.time_limit is None else 1)
    market = Market(snapshot, shop, settings, now, stop)
    for_sale, start = market.choose(_CHOOSING_SHARE * seconds)
    allowed = shop.within_limits(snapshot, for_sale, set(start.values()) or for_sale)
    start = {pod: node for pod, node in start.items() if node in allowed or node not in for_sale}
    for_sale = allowed
    if settings.iterations is None:
        settings = replace(settings, time_limit=(1 - _CHOOSING_SHARE - _BOUND_SHARE) * seconds)
    while True:
        found = planner(shop.stocked(snapshot, for_sale), replace(settings, start=start))
        targets = {node for step in (*found.steps, *found.future_binds) for node in nodes_of(step)}
        used = {name: option for name, option in for_sale.items() if name in targets}
        bought = shop.stocked(snapshot, used)
        # A node that was for sale counted as a domain, and its daemons as neighbours, even if it is not bought.
        if used == for_sale or _holds(found, bought, now):
            break
        for_sale, start = used, {pod: node for pod, node in start.items() if node in bought.nodes}
    if found.unreached and not bought.nodes.keys() >= set(found.unreached.places.values()):
        found = replace(found, unreached=None)  # No spare node leads to a layout on nodes that are not bought.
    found = replace(found, found_by=market.found_by or found.found_by) if used else found
    if settings.lifted:  # Such a plan is only asked what it would save.
        return replace(found, lower_bound=0.0), used
    if compare and not (stop and stop.is_set()) and (plain := _without_buying(snapshot, planner, asked, found)):
        found, used = plain, {}
    bound, method = market.lower_bound(found, max(0.2, _BOUND_SHARE * seconds))
    notes = [f"Not every node could be bought: {reason}." for reason in sorted(shop.limits_met)]
    return replace(found, lower_bound=round(bound, 9), proved_by=method, notes=notes + found.notes), used


def with_launch_steps(plan: Plan, bought: Mapping[str, Option], shop: Shop) -> Plan:
    launches = (launch_of(shop.node(option, name)) for name, option in bought.items())
    return replace(plan, steps=with_launches(plan.steps, launches))


def _without_buying(snapshot: Snapshot, planner: Planner, settings: PlanSettings, buying: Plan) -> Plan | None:
    """The plan for the present nodes, if it is as good. It gets its whole time limit, unless its bound rules it out."""
    seconds = settings.seconds(len(snapshot.pods))
    brief = replace(settings, consolidate=False, resilience=False, time_limit=_BOUND_SHARE * seconds)
    if settings.iterations is None:
        first = planner(snapshot, brief)
        if len(first.unplaced) >= len(buying.unplaced) and first.lower_bound > buying.cost_after + 1e-9:
            return None
    plain = planner(snapshot, settings)
    return plain if _shortfall(plain) <= _shortfall(buying) else None


def _shortfall(plan: Plan) -> tuple[int, float]:
    return len(plan.unplaced) + plan.count(Evict) - len(plan.future_binds), plan.outlook.cost


def _holds(plan: Plan, snapshot: Snapshot, now: float) -> bool:
    state = ClusterState(snapshot)
    return not validate(Replay(state, Movability(state, now, start_first=True)), plan.steps, losses=None)
