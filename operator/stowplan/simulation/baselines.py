"""Models of kube-scheduler's two scoring rules, each with draining in the manner of Cluster Autoscaler."""

from collections.abc import Callable, Iterable

import numpy as np

from stowplan.model.constraints import PodConstraints
from stowplan.simulation.fleet import Mask
from stowplan.simulation.script import App
from stowplan.simulation.world import SimulatedPod, World

_SCAN_INTERVAL = 60.0
_RECHECK_INTERVAL = 300.0
_SHORTEST_DRAIN = 10.0


class Baseline:
    """A model scheduler. It binds pods one at a time, highest tier first, to the most or least allocated node."""

    def __init__(self, world: World, may_remove: Callable[[int], bool], *, most_allocated: bool) -> None:
        self._world, self._fleet, self._may_remove = world, world.fleet, may_remove
        self._sign = 1 if most_allocated else -1
        names = self._fleet.resources
        self._scored = [index for index, name in enumerate(names) if name in ("cpu", "memory") or name.endswith("/gpu")]
        self._gpus = [index for index, name in enumerate(names) if name.endswith("/gpu")]
        self._seen, self._scan_at = -1, world.now
        self._surveyed, self._candidates = -1, list[int]()
        self._has_room: dict[PodConstraints, bool] = {}
        self._refused_at: dict[str, int] = {}
        self._unneeded_since: dict[str, float] = {}
        self._recheck_at: dict[str, float] = {}

    def unschedulable(self) -> Iterable[SimulatedPod]:
        return self._world.waiting

    def act(self) -> None:
        world = self._world
        if world.waiting and world.changes != self._seen:
            refused: set[App] = set()
            for replica in sorted(world.waiting, key=_urgency):
                if replica.app in refused or (row := self._choose(replica.app, self._fleet.ready)) is None:
                    refused.add(replica.app)
                else:
                    world.bind(replica, row)
            self._seen = world.changes
        if world.begun and world.now >= self._scan_at:
            drained = not world.waiting and self._drain_one()
            pause = max(_SHORTEST_DRAIN, world.script.pace.pod_start_time) if drained else _SCAN_INTERVAL
            self._scan_at = world.now + pause
            world.at(self._scan_at)

    def _choose(self, app: App, among: Mask) -> int | None:
        fleet = self._fleet
        rows = np.flatnonzero(fleet.fitting(app, among))
        if len(rows) < 2:
            return int(rows[0]) if len(rows) else None
        size = fleet.size(app)
        scored = [index for index in self._scored if index not in self._gpus or size[index]]
        left = sum((fleet.free[each, rows] - size[each]) / np.maximum(fleet.capacity[each, rows], 1) for each in scored)
        return int(rows[np.argmin(self._sign * left)])

    def _drain_one(self) -> bool:
        """Remove the emptiest node that has, for the idle time, been little used while its pods fit elsewhere."""
        world, earlier = self._world, self._unneeded_since
        self._unneeded_since, drained = {}, False
        if self._surveyed != world.changes:
            self._surveyed, self._candidates, self._has_room = world.changes, self._little_used(), {}
        for row in self._candidates:
            name = world.nodes[row].name
            since = earlier.get(name)
            due = since is not None and not drained and world.now - since >= world.script.pace.idle_time
            if since is not None and not due:
                self._unneeded_since[name] = since
            elif world.now >= self._recheck_at.get(name, 0) and self._refused_at.get(name) != world.changes:
                moves = self._elsewhere(row)
                if moves is None:
                    self._recheck_at[name], self._refused_at[name] = world.now + _RECHECK_INTERVAL, world.changes
                elif due:
                    drained = True
                    for replica, target in moves:
                        world.move(replica, target)
                    world.remove_node(row)
                else:
                    self._unneeded_since[name] = world.now
        return drained

    def _little_used(self) -> list[int]:
        """A node with GPUs is judged by those alone."""
        fleet, scored = self._fleet, self._scored
        capacity = fleet.capacity[scored]
        shares = (capacity - fleet.free[scored]) / np.maximum(capacity, 1)
        use = shares.max(axis=0)
        for index in self._gpus:
            use = np.where(fleet.capacity[index] > 0, shares[scored.index(index)], use)
        rows = np.flatnonzero((fleet.pods > 0) & (use < self._world.script.pace.drain_below))
        return [int(row) for row in rows[np.argsort(use[rows], kind="stable")]]

    def _might_move(self, app: App) -> bool:
        """A quick test, shared by all pods of one size until the cluster changes."""
        constraints = app.template.constraints
        if constraints not in self._has_room:
            self._has_room[constraints] = bool(self._fleet.with_room(app, self._fleet.pods > 0).any())
        return app.movable and self._has_room[constraints]

    def _elsewhere(self, row: int) -> list[tuple[SimulatedPod, int]] | None:
        """Where the scheduler would put the node's pods, largest first, if other nodes in use can take them all."""
        fleet = self._fleet
        if not all(self._might_move(each.app) for each in self._world.on_node[row]):
            return None
        replicas = sorted(self._world.on_node[row], key=lambda each: -each.app.template.requests.get("cpu", 0))
        others, moves = fleet.pods > 0, []
        others[row] = False
        for replica in replicas:
            fleet.put(replica.app, row, -1)
            if (target := self._choose(replica.app, others)) is None:
                fleet.put(replica.app, row)
                break
            fleet.put(replica.app, target)
            moves.append((replica, target))
        for replica, target in moves:
            fleet.put(replica.app, target, -1)
            fleet.put(replica.app, row)
        return moves if len(moves) == len(replicas) and self._may_remove(row) else None


def _urgency(replica: SimulatedPod) -> float:
    group = replica.app.group
    return -group.tier.price if group and group.tier else 0.0
