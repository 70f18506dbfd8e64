"""A model of a node autoscaler, which is the same for every scheduler in a simulation."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from stowplan.groups import tiers
from stowplan.groups.prices import node_price
from stowplan.model.objects import Node
from stowplan.simulation.fleet import Mask
from stowplan.simulation.script import App
from stowplan.simulation.world import SimulatedPod, World


class Autoscaler:
    """Adds nodes for unschedulable pods, and removes nodes that have been empty for the idle time."""

    def __init__(self, world: World) -> None:
        self._world, self._fleet, self._pools = world, world.fleet, world.script.pools
        policy = world.script.policy
        self._prices = [
            node_price(Node("", each.allocatable), policy) if each.price is None else each.price for each in self._pools
        ]
        self._seen = -1
        self._wanted: set[int] = set()
        self._provided_for: dict[SimulatedPod, None] = {}

    def act(self, unschedulable: Iterable[SimulatedPod]) -> bool:
        """Returns whether it asked for any node."""
        world, before = self._world, len(self._world.nodes)
        if world.changes != self._seen:
            self._keep_minimums()
            waiting = dict.fromkeys(unschedulable)
            if not (waiting and waiting.keys() <= self._provided_for.keys() and self._world.is_booting()):
                self._provide_for([replica.app for replica in waiting])
                self._provided_for = waiting
            self._seen = world.changes if world.begun else -1
        asked = len(world.nodes) > before
        if world.begun:
            self.remove_empty(world.now - world.script.pace.idle_time)
        return asked

    def remove_empty(self, empty_since: float) -> None:
        for row, since in list(self._world.empty_since.items()):
            if since <= empty_since and self.may_remove(row):
                self._world.remove_node(row)

    def may_remove(self, row: int) -> bool:
        pool = int(self._fleet.pool[row])
        return row not in self._wanted and self._fleet.count(pool) > self._pools[pool].minimum

    def _keep_minimums(self) -> None:
        for index, pool in enumerate(self._pools):
            for _ in range(pool.minimum - self._fleet.count(index) if pool.minimum else 0):
                self._add(index, [])

    def _provide_for(self, apps: list[App]) -> None:
        """Fit the pods, largest first, onto the nodes that are ready or booting, and add nodes for the rest."""
        self._wanted = set()
        if not apps:
            return
        fleet, policy, before = self._fleet, self._world.script.policy, len(self._world.nodes)
        apps.sort(key=lambda app: -tiers.size(policy, app.template))
        hopeless: set[App] = set()
        placed: list[tuple[App, int]] = []
        for index, app in enumerate(apps):
            if app in hopeless:
                continue
            row = self._tightest(app, fleet.exists)
            if row is None and (row := self._add_for(app, apps[index : index + 200])) is None:
                hopeless.add(app)
                continue
            fleet.put(app, row)
            placed.append((app, row))
        for app, row in placed:  # That was only a trial: binding is left to the scheduler.
            fleet.put(app, row, -1)
        self._wanted = {row for _, row in placed}
        if len(self._world.nodes) == before and not self._world.is_booting():
            lost_causes = {app.group or app for app in hopeless}
            self._add_for_refused([app for app in apps if (app.group or app) not in lost_causes])

    def _add_for_refused(self, apps: list[App]) -> None:
        """These pods' requests fit, but the scheduler refuses them, say for day curves. Add up to a node for each."""
        vacant = self._fleet.ready & (self._fleet.pods == 0)
        for app, count in Counter(apps).items():
            rows = np.flatnonzero(self._fleet.fitting(app, vacant))[:count]
            vacant[rows] = False
            self._wanted.update(rows.tolist())
            if len(rows) < count and self._add_for(app, [app]) is not None:
                return

    def _tightest(self, app: App, among: Mask) -> int | None:
        rows = np.flatnonzero(self._fleet.fitting(app, among))
        cpu = self._fleet.resources.index("cpu")
        return int(rows[self._fleet.free[cpu, rows].argmin()]) if len(rows) else None

    def _add_for(self, app: App, to_come: list[App]) -> int | None:
        """A node of the pool that costs least for each pod that it would hold."""
        fleet, full = self._fleet, self._fleet.full_zones(app)
        options = [
            index
            for index, pool in enumerate(self._pools)
            if fleet.pools_of(app)[index] and fleet.count(index) < pool.maximum and set(range(pool.zones)) - set(full)
        ]
        if len(options) > 1:
            options.sort(key=lambda index: self._prices[index] / self._would_hold(index, to_come))
        return self._add(options[0], full) if options else None

    def _would_hold(self, pool: int, apps: list[App]) -> int:
        fleet, room = self._fleet, self._pools[pool].allocatable
        sizes = np.cumsum([fleet.size(app) for app in apps if fleet.pools_of(app)[pool]], axis=0)
        return int((sizes <= [room.get(name, 0) for name in fleet.resources]).all(axis=1).sum())

    def _add(self, pool: int, full_zones: list[int]) -> int:
        fleet, zones = self._fleet, self._pools[pool].zones
        sizes = np.bincount(fleet.zone[fleet.exists & (fleet.pool == pool)], minlength=zones)
        row = fleet.add(pool, min((zone for zone in range(zones) if zone not in full_zones), key=sizes.__getitem__))
        self._world.boot(row)
        return row
