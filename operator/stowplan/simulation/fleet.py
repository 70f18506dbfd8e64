"""Says whether a pod fits a simulated node. It checks the operator's bindings, so it shares no code with it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from stowplan.model.constraints import ZONE
from stowplan.simulation.script import App, Pool, SimulatedGroup

Mask = NDArray[np.bool_]
Floats = NDArray[np.float64]


class Fleet:
    """The nodes' resources as arrays, indexed by `row`. A node `exists` once requested, and is `ready` once booted."""

    def __init__(self, pools: Sequence[Pool]) -> None:
        self.pools = pools
        self.resources = sorted({name for pool in pools for name in pool.allocatable})
        self.capacity: Floats = np.zeros((len(self.resources), 0))
        self.free: Floats = self.capacity.copy()
        self.exists: Mask = np.zeros(0, bool)
        self.ready: Mask = np.zeros(0, bool)
        self.pool, self.zone, self.pods = (np.zeros(0, np.intp) for _ in range(3))
        self._pods_by_domain: dict[SimulatedGroup, Counter[int]] = defaultdict(Counter)
        self.size = cache(lambda app: np.array([app.template.requests.get(name, 0) for name in self.resources], float))
        self.pools_of = cache(lambda app: np.array([pool.holds(app.template) for pool in pools]))

    def add(self, pool: int, zone: int) -> int:
        if self.exists.all():
            more = max(16, len(self.exists) // 8)
            self.capacity, self.free = (np.pad(each, ((0, 0), (0, more))) for each in (self.capacity, self.free))
            self.exists, self.ready = (np.pad(each, (0, more)) for each in (self.exists, self.ready))
            self.pool, self.zone, self.pods = (np.pad(each, (0, more)) for each in (self.pool, self.zone, self.pods))
        row = int(self.exists.argmin())
        room = self.pools[pool].allocatable
        self.capacity[:, row] = self.free[:, row] = [room.get(name, 0) for name in self.resources]
        self.exists[row], self.pool[row], self.zone[row] = True, pool, zone
        return row

    def remove(self, row: int) -> None:
        self.exists[row] = self.ready[row] = False

    def count(self, pool: int) -> int:
        return int(np.count_nonzero(self.exists & (self.pool == pool)))

    def put(self, app: App, row: int, change: int = 1) -> None:
        self.free[:, row] -= change * self.size(app)
        self.pods[row] += change
        if app.group and app.group.anti_collocation:
            counts, domain = self._pods_by_domain[app.group], int(self.zone[row]) if self._by_zone(app) else row
            counts[domain] += change
            if not counts[domain]:
                del counts[domain]

    def with_room(self, app: App, among: Mask) -> Mask:
        mask: Mask = among & (self.free >= self.size(app)[:, None]).all(axis=0)
        return mask if (pools := self.pools_of(app)).all() else mask & pools.take(self.pool)

    def fitting(self, app: App, among: Mask) -> Mask:
        """The nodes that can take one more of its pods, by its requests, its pool and its anti-collocation."""
        mask = self.with_room(app, among)
        if full := self._full_domains(app):
            mask[np.isin(self.zone, full) if self._by_zone(app) else full] = False
        return mask

    def admits(self, app: App, row: int) -> bool:
        has_room = (self.free[:, row] >= self.size(app)).all() and self.pools_of(app)[self.pool[row]]
        domain = self.zone[row] if self._by_zone(app) else row
        return bool(has_room and self.ready[row] and domain not in self._full_domains(app))

    def full_zones(self, app: App) -> list[int]:
        return self._full_domains(app) if self._by_zone(app) else []

    def _by_zone(self, app: App) -> bool:
        return bool(app.group and (rule := app.group.anti_collocation) and rule.topology_key == ZONE)

    def _full_domains(self, app: App) -> list[int]:
        if app.group is None or (rule := app.group.anti_collocation) is None:
            return []
        return [domain for domain, count in self._pods_by_domain[app.group].items() if count >= rule.max_per_domain]
