"""Borrows one node for a plan whose cluster is too full for pods to trade places, and gives it back."""

from dataclasses import replace
from itertools import count

import msgspec

from stowplan.api import PlacementPolicySpec
from stowplan.groups.prices import PRICE_ANNOTATION
from stowplan.model.frozen import share
from stowplan.model.money import money
from stowplan.model.objects import Node
from stowplan.model.snapshot import Snapshot
from stowplan.model.words import counted
from stowplan.plan.plan import Plan
from stowplan.plan.step import Launch, Release, with_launches
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.buying import Planner
from stowplan.provisioning.daemons import waiting
from stowplan.provisioning.new_nodes import launch_of
from stowplan.state.node_pools import LaunchLimits

_MOST_TRIED = 3


def _models(snapshot: Snapshot) -> dict[Launch, Node]:
    """The node to copy for each instance type, zone and capacity type: those with fewest taints, the largest first."""
    nodes = [node for node in snapshot.nodes.values() if node.open]
    most = {name: max((node.allocatable.get(name, 0) for node in nodes), default=0) or 1 for name in ("cpu", "memory")}

    def rank(node: Node) -> tuple[int, float, str]:
        return len(node.taints), -min(node.allocatable.get(name, 0) / most[name] for name in most), node.name

    models: dict[Launch, Node] = {}
    for node in sorted(nodes, key=rank):
        models.setdefault(_unnamed(launch_of(node)), node)
    return models


def _unnamed(launch: Launch) -> Launch:
    return msgspec.structs.replace(launch, node="")


def add_launched(snapshot: Snapshot, launch: Launch) -> bool:
    """Add the node as a copy of one that the cluster has, with its daemons. False if it has none of that kind."""
    alike = (node for kind, node in _models(snapshot).items() if kind.offering == launch.offering)
    if (model := next((each for each in alike if launch.node_pool in ("", launch_of(each).node_pool)), None)) is None:
        return False
    name = launch.node
    labels = {key: name if value == model.name else value for key, value in model.labels.items()}
    price = {key: value for key, value in model.annotations.items() if key == PRICE_ANNOTATION}
    snapshot.add(Node(name, model.allocatable, share(labels), share(price), model.taints))
    if limits := snapshot.csi_nodes.get(model.name):
        snapshot.add(msgspec.structs.replace(limits, key=name))
    daemons = [pod for pod in snapshot.pods.values() if pod.node_name == model.name and pod.daemon and not pod.finished]
    for number, pod in enumerate(daemons):
        fresh = waiting(pod, f"{name}-daemon-{number}")
        snapshot.add(msgspec.structs.replace(fresh, node_name=name, phase="Running", ready=True, claims=()))
    return True


def with_spare_node(
    plan: Plan, snapshot: Snapshot, policy: PlacementPolicySpec, planner: Planner, settings: PlanSettings
) -> tuple[Plan, Snapshot] | None:
    """A better plan that reaches the layout which this one did not, and the cluster with the node that it borrows."""
    if plan.unreached is None:
        return None
    name = next(name for number in count(1) if (name := f"new-{number}") not in snapshot.nodes)
    # The layout is known, so only its steps are sought.
    ordering = replace(settings, start=plan.unreached.places, iterations=0, move_cost=plan.move_cost)
    limits = LaunchLimits(snapshot, policy)
    for kind in [kind for kind, node in _models(snapshot).items() if not limits.why_not(node)][:_MOST_TRIED]:
        add_launched(larger := snapshot.copy(), launch := msgspec.structs.replace(kind, node=name))
        # A price above the whole cluster's keeps the plan from ending with the node in use.
        dear, price = larger.copy(), share({PRICE_ANNOTATION: repr(plan.cost_before + plan.cost_after + 1)})
        dear.add(msgspec.structs.replace(larger.nodes[name], annotations=price))
        found = planner(dear, ordering)
        same_pods = found.unplaced.keys() == plan.unplaced.keys()
        better = found.cost_after < plan.cost_after if same_pods else found.unplaced.keys() < plan.unplaced.keys()
        if better and Release(name) in found.steps:
            bound = max(found.lower_bound, plan.lower_bound) if same_pods else found.lower_bound
            found = replace(found, found_by=plan.unreached.found_by or found.found_by)
            return replace(found, steps=with_launches(found.steps, [launch]), lower_bound=bound), larger
    return None


def with_advice(plan: Plan, rescued: Plan) -> Plan:
    """Say, beside the note on the layout that was not reached, what `--launch` would gain."""
    started, saving = len(plan.unplaced) - len(rescued.unplaced), plan.cost_after - rescued.cost_after
    gain = f"start {counted(started, 'more pod')}" if started else f"save {money(saving, plan.currency)} an hour more"
    advice = f"One spare node would {gain}. With --launch the plan borrows one and gives it back."
    at = plan.notes.index(plan.unreached.note) + 1 if plan.unreached else 0
    return replace(plan, notes=[*plan.notes[:at], advice, *plan.notes[at:]])
