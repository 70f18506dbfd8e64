"""Drives the operator's scheduler cache, its scheduling cycle and its migration plans on the simulated clock."""

import dataclasses
import math
from collections.abc import Iterable

from msgspec.structs import replace

from stowplan.api import API_VERSION, POLICY_NAME
from stowplan.migration import deletion_cost
from stowplan.model.objects import Resource
from stowplan.scheduling import Arrivals, GangBinding, SchedulerCache, Solve
from stowplan.scheduling.waiting import UNSCHEDULABLE
from stowplan.simulation.migrating import Migrations
from stowplan.simulation.script import SCHEDULER, Scale, SimulatedGroup, record
from stowplan.simulation.world import SimulatedPod, World
from stowplan_optimizer.solution import Solution

_TICK = 30.0
_PODS_A_SEARCH = 64  # A larger batch gets more iterations, as it gets more time in the operator.


class StowplanDriver:
    """Searches are limited by `iterations` and not by the clock, so that a simulation repeats exactly."""

    def __init__(self, world: World, iterations: int) -> None:
        self._world, self._iterations = world, iterations
        cache = SchedulerCache(scheduler_name=SCHEDULER, scheduler_checks=False, wall_clock=lambda: world.now)
        self._cache = cache
        self._admitted: list[GangBinding] = []
        self._arrivals = Arrivals(cache, lambda: world.now, on_admitted=self._admitted.append)
        self._tick_at, script = world.now, world.script
        groups = (event.app.group for event in script.events if isinstance(event, Scale))
        self._services: dict[SimulatedGroup, None] = dict.fromkeys(group for group in groups if group and group.tier)
        world.on_put, world.on_remove = cache.put, cache.remove
        for each in (record(API_VERSION, "PlacementPolicy", POLICY_NAME, script.policy.to_json()), *script.resources):
            cache.put(each)
        self._migrations = Migrations(world, cache, iterations, self._lacking_room)
        if script.policy.migration.deletion_cost:
            world.deletion_cost = self._deletion_cost

    def unschedulable(self) -> Iterable[SimulatedPod]:
        for replica in self._world.waiting:
            if (why := self._arrivals.why_waiting(replica.pod)) and why.reason == UNSCHEDULABLE:
                yield replica

    def act(self) -> None:
        self._place_arrivals()
        if self._world.now >= self._migrations.due_at:
            self._write_slas()
            self._migrations.act()
            self._place_arrivals()

    def _lacking_room(self) -> frozenset[str]:
        return frozenset(pod.key for each in self._arrivals.parked.values() for pod in each.pod_group.required)

    def _deletion_cost(self, replica: SimulatedPod) -> int:
        state = self._cache.state
        return deletion_cost.cost_on(state, state.nodes[replica.pod.node_name or ""], self._world.now)

    def _place_arrivals(self) -> None:
        world = self._world
        if world.waiting:
            if world.now >= self._tick_at:
                self._tick_at = world.now + _TICK
                world.at(self._tick_at)
                self._write_slas()
            self._arrivals.tick()
        while world.waiting and self._arrivals.due:
            self._arrivals.run(self._solve)
            for gang in self._admitted:
                for assumed in gang.assumed_pods if not gang.revoked else ():
                    world.bind(world.by_pod[assumed.pod.key], world.rows[assumed.node])
            self._admitted.clear()

    def _solve(self, request: Solve) -> Solution | None:
        pods = sum(item.count for service in request.problem.services for item in service.items)
        iterations = self._iterations * math.ceil(pods / _PODS_A_SEARCH)
        iterations = min(iterations, request.iterations or iterations)
        return dataclasses.replace(request, time_limit=math.inf, iterations=iterations).run()

    def _write_slas(self) -> None:
        for group in self._services:
            if isinstance(service := group.resource, Resource) and (sla := self._world.meter.sla_record(group)):
                self._cache.put(replace(service, raw=service.raw | {"status": {"sla": sla.to_json()}}))
