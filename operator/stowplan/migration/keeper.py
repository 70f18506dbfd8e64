"""Decides which nodes are closed to new pods, kept empty or held against autoscalers."""

import time

from stowplan.actuator.hooks import Operator
from stowplan.api import MigrationPlan
from stowplan.migration.actions.release import is_empty
from stowplan.migration.execution import Execution
from stowplan.migration.headroom_holds import HeadroomHolds
from stowplan.migration.nodes import Marks, NodeMarks
from stowplan.migration.shortlist import Shortlist
from stowplan.migration.store import Store
from stowplan.model.objects import Node, Pod
from stowplan.rules.resources import ResourcesRule
from stowplan.state.cluster_state import ClusterState

_LOOK_FOR_WAITING_PODS_EVERY = 2.0


class NodeKeeper:
    """Works out, from the plans that exist, which marks each node should have, and has NodeMarks write them."""

    def __init__(self, operator: Operator, store: Store) -> None:
        self._operator, self._store = operator, store
        self._marks = NodeMarks(operator.api)
        self.headroom = HeadroomHolds(operator, store)
        self._lacking_room = Shortlist(operator.state.pods, _lacks_room)
        self._looked_at = 0.0
        self._waiting: set[str] = set()
        self._waited_before_taints: set[str] | None = None

    def pod_changed(self, key: str) -> None:
        self._lacking_room.note(key)

    def survey(self) -> None:
        self._marks.survey(self._operator.state.nodes)

    def recover(self) -> None:
        """What a former leader held stays held until the first search."""
        self.survey()
        self.headroom.replace(name for name, marks in self._marks.current.items() if marks.held)

    def keeps_nodes_for(self, plan: MigrationPlan) -> bool:
        return any(marks.emptied == plan.metadata.uid for marks in self._marks.current.values())

    async def update(self) -> bool:
        """Returns whether every node is now marked as it should be."""
        plans = {uid: each for uid, each in self._store.open.items() if not each.deleted}
        holder = next((each for each in plans.values() if each.at_work and each.progress.released), None)
        if holder:
            self._yield_to_waiting_pods(holder)
        else:
            self._waited_before_taints = None
        emptied = {name: marks.emptied for name, marks in self._marks.current.items()}
        emptied |= {name: uid for uid, each in plans.items() for name in each.progress.emptied}
        emptied = {name: uid for name, uid in emptied.items() if uid in plans or uid in self._store.ended}
        state = self._operator.state
        wanted = {name: Marks(None, uid) for name, uid in emptied.items() if is_empty(state, name)}
        if holder and not holder.stale:
            for name in holder.progress.nodes_to_taint():
                wanted[name] = wanted.get(name, Marks())._replace(emptying=holder.plan.metadata.uid)
        held = {name for name in self.headroom.nodes() if not is_empty(state, name)}
        for each in self._store.open.values():
            if each.phase == "Running" and (each.at_work or each.actions or each.awaits_repair):
                held |= each.progress.nodes_to_hold()
        wanted |= {name: wanted.get(name, Marks())._replace(held=True) for name in held}
        return await self._marks.apply({name: marks for name, marks in wanted.items() if name in state.nodes})

    def _yield_to_waiting_pods(self, execution: Execution) -> None:
        """End the plan if a pod, of any scheduler, has come to wait and a node that it has tainted might take it."""
        now, state = time.time(), self._operator.state
        if self._waited_before_taints is not None and now < self._looked_at + _LOOK_FOR_WAITING_PODS_EVERY:
            return
        stuck = {pod.uid: pod for pod in self._lacking_room.pods()}
        if self._waited_before_taints is None:
            self._waited_before_taints = set(stuck)
        lasting = (stuck.keys() & self._waiting) - self._waited_before_taints
        self._looked_at, self._waiting = now, set(stuck)
        nodes = [state.nodes[name] for name in execution.progress.nodes_to_taint() if name in state.nodes]
        for pod in {stuck[uid].constraints: stuck[uid] for uid in lasting if not state.node_of(stuck[uid])}.values():
            if node := next((node for node in nodes if _might_take(state, node, pod)), None):
                execution.stale = execution.stale or f"the pod {pod.key} needs {node.name}"
                return


def _lacks_room(pod: Pod) -> bool:
    return pod.pending and pod.scheduled is not None and pod.scheduled.reason == "Unschedulable"


def _might_take(state: ClusterState, node: Node, pod: Pod) -> bool:
    has_room = state.rule(ResourcesRule).filter(pod, node) is None
    return has_room and not node.cordoned and pod.constraints.nodes.selects(node.name, node.labels)
