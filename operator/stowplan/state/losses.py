"""Simulates the loss of a node or of a zone: which of its pods would find no room on the other nodes in use."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from stowplan.model.frozen import Resources
from stowplan.model.machines import zone_of
from stowplan.model.objects import Pod
from stowplan.model.refusals import Refusal
from stowplan.state.cluster_state import ClusterState
from stowplan.state.node_table import Floats, Mask, NodeTable
from stowplan.state.placer import ascending, place_in_turn

_RULES_OF_ROOM = ("resources", "max-fill", "day-curve", "use")
_MOST_ORDERS = 3
FEW_PODS, _SAMPLE = 5000, 50


class Loss(NamedTuple):
    kind: str  # node or zone
    name: str

    def __str__(self) -> str:
        return f"the {self.kind} {self.name}"


class LossSimulator:
    """Places the lost pods greedily by the exact rules, and moves no other pod. The state is left as it was.

    A placement that it finds is valid. It may miss one, so it errs on the safe side. Its answer depends only on where
    the pods are, so that the planner and `check` agree.
    """

    def __init__(self, state: ClusterState) -> None:
        self._state, table = state, state.table
        self._open = table.mask(name for name, node in state.nodes.items() if node.open)
        self._scale = 1 / table.capacity.max(axis=1, initial=1)
        self._scale *= [name in ("cpu", "memory") or name.endswith("/gpu") for name in table.resources]
        self.is_quick = len(state.pods) <= FEW_PODS  # whether every loss can be simulated many times over
        self._sizes: dict[Resources, float] = {}
        self._zones: dict[str, list[str]] = defaultdict(list)
        for name in sorted(state.nodes):
            if zone := zone_of(state.nodes[name]):
                self._zones[zone].append(name)

    def losses(self, *kinds: str) -> list[Loss]:
        """The losses of these kinds that would take a pod: the zones, then the nodes with the fullest first."""
        state, table = self._state, self._state.table
        load = self._scale @ (table.capacity - table.free)
        nodes = sorted((-load[table.position[name]], name) for name in state.nodes if state.pod_count(name))
        zones = [zone for zone, names in sorted(self._zones.items()) if any(map(state.pod_count, names))]
        found = [*(Loss("zone", zone) for zone in zones), *(Loss("node", name) for _, name in nodes)]
        return [loss for loss in found if loss.kind in kinds]

    def promised(self) -> list[Loss]:
        """The losses that the policy asks the cluster to survive."""
        survive = self._state.catalog.policy.headroom.survive
        return [] if survive == "None" else self.losses("node", survive.lower())

    def sample(self, losses: list[Loss]) -> list[Loss]:
        """For figures that promise nothing: in a large cluster, only the zones and the fullest nodes."""
        return losses if self.is_quick else losses[: _SAMPLE + sum(loss.kind == "zone" for loss in losses)]

    def takes_pods(self, loss: Loss) -> bool:
        return any(map(self._state.pod_count, self.nodes_of(loss)))

    def nodes_of(self, loss: Loss) -> list[str]:
        return self._zones[loss.name] if loss.kind == "zone" else [loss.name]

    def bulk(self, pods: Iterable[Pod]) -> float:
        table = self._state.table
        return float(sum(table.vector(pod.requests) @ self._scale for pod in pods))

    def stranded(self, loss: Loss, spare: Iterable[str] = ()) -> list[Pod]:
        """The pods that find no node, if the `spare` nodes count as in use too."""
        state, table, lost = self._state, self._state.table, self.nodes_of(loss)
        staying = (table.paid | table.mask(spare)) & self._open & ~table.mask(lost)
        pods = [pod for node in lost for pod in state.workload_pods_on(node)]
        order = sorted((pod for pod in pods if not pod.placeholder), key=self._hardest_first)
        with state.losing(lost), state.without(*pods):
            if not (self.is_quick or self._place(order, table.free.copy(), staying, table, quickly=True)):
                return []
            fewest = left = self._place(order, table.free.copy(), staying, table)
            for _ in range(1, _MOST_ORDERS):
                # Trying again with the stranded pods first is of no use if they were first, or are most of the pods.
                if not fewest or left == order[: len(left)] or 2 * len(left) > len(order):
                    break
                keys = {pod.key for pod in left}
                order = left + [pod for pod in order if pod.key not in keys]
                fewest = min(fewest, left := self._place(order, table.free.copy(), staying, table), key=len)
        return fewest

    def could_run_elsewhere(self, pod: Pod, loss: Loss) -> bool:
        return bool(self.possible_hosts(pod, loss, most=1))

    def possible_hosts(self, pod: Pod, loss: Loss, most: int) -> list[str]:
        """Nodes that outlast the loss, in use or not, and would take the pod if other pods left it the room."""
        state, table, lost = self._state, self._state.table, self.nodes_of(loss)
        large_enough = table.roomy(state.eligible_nodes(pod), state.demand(pod), table.capacity)
        columns = np.flatnonzero(large_enough & self._open & ~table.mask(lost))

        def lacks_only_room(node: str) -> bool:
            waived: list[Refusal] = []
            while (refusal := state.why_not(pod, node, waived)) and refusal.rule in _RULES_OF_ROOM:
                waived.append(refusal)
            return refusal is None

        with state.losing(lost), state.without(pod):
            return list(islice(filter(lacks_only_room, (table.names[column] for column in columns)), most))

    def _hardest_first(self, pod: Pod) -> tuple[bool, int, float, str]:
        if (size := self._sizes.get(pod.requests)) is None:
            size = self._sizes[pod.requests] = (self._state.table.vector(pod.requests) * self._scale).max()
        return not pod.constraints.spread, len(self._state.eligible_nodes(pod)), -size, pod.key

    def _place(
        self, pods: list[Pod], free: Floats, staying: Mask, table: NodeTable, quickly: bool = False
    ) -> list[Pod]:
        state, room = self._state, self._scale @ free
        placed: list[Pod] = []
        # Searching thousands of nodes for each pod is slow, and the roomiest one mostly takes it.
        roomiest = [int(np.where(staying, room, -np.inf).argmax())] if quickly and staying.any() else []

        def columns(pod: Pod, demand: Resources) -> Iterator[int]:
            eligible = state.eligible_nodes(pod)
            for column in roomiest:
                if table.names[column] in eligible and (table.vector(demand) <= free[:, column]).all():
                    yield column
            found = np.flatnonzero(table.roomy(eligible, demand, free) & staying)
            yield from (int(found[number]) for number in ascending(room[found]))

        def place(pod: Pod) -> bool:
            for column in columns(pod, demand := state.demand(pod)):
                if not state.why_filtered(pod, state.nodes[node := table.names[column]]):
                    state.place(pod, node)
                    placed.append(pod)
                    free[:, column] -= (size := table.vector(demand))
                    room[column] -= self._scale @ size
                    return True
            return False

        left = place_in_turn(pods, place)
        for pod in placed:
            state.unplace(pod)
        return left
