"""Drives the operator's ledger, its cycle for arrivals and its migration plans on the simulated clock."""

import dataclasses
import math
from collections.abc import Iterable

from msgspec.structs import replace

from stowplan.cluster.objects import Resource
from stowplan.migration import deletion_cost
from stowplan.planner.arrivals import Admission, Arrivals, Ledger, Solve
from stowplan.planner.arrivals.waiting import UNSCHEDULABLE
from stowplan.services.resources import API_VERSION, POLICY_NAME
from stowplan.simulation.migrating import Migrations
from stowplan.simulation.script import SCHEDULER, Group, Scale, record
from stowplan.simulation.world import Replica, World
from stowplan_optimizer.solution import Solution

_TICK = 30.0
_PODS_A_SEARCH = 64  # A larger batch gets more iterations, as it gets more time in the operator.


class StowplanDriver:
    """Searches are limited by `iterations` and not by the clock, so that a simulation repeats exactly."""

    def __init__(self, world: World, iterations: int) -> None:
        self._world, self._iterations = world, iterations
        self._ledger = ledger = Ledger(scheduler_name=SCHEDULER, scheduler_checks=False, wall_clock=lambda: world.now)
        self._admitted: list[Admission] = []
        self._arrivals = Arrivals(ledger, lambda: world.now, on_admitted=self._admitted.append)
        self._tick_at = world.now
        script = world.script
        groups = (event.app.group for event in script.events if isinstance(event, Scale))
        self._services: dict[Group, None] = dict.fromkeys(group for group in groups if group and group.tier)
        world.on_put, world.on_remove = ledger.put, ledger.remove
        for each in (record(API_VERSION, "PlacementPolicy", POLICY_NAME, script.policy.to_json()), *script.resources):
            ledger.put(each)
        self._migrations = Migrations(world, ledger, iterations, self._lacking_room)
        if script.policy.migration.deletion_cost:
            world.deletion_cost = self._deletion_cost

    def unschedulable(self) -> Iterable[Replica]:
        for replica in self._world.waiting:
            if (verdict := self._arrivals.verdict(replica.pod)) and verdict.reason == UNSCHEDULABLE:
                yield replica

    def act(self) -> None:
        self._place_arrivals()
        if self._world.now >= self._migrations.due_at:
            self._write_slas()
            self._migrations.act()
            self._place_arrivals()

    def _lacking_room(self) -> frozenset[str]:
        return frozenset(pod.key for each in self._arrivals.parked.values() for pod in each.pod_set.required)

    def _deletion_cost(self, replica: Replica) -> int:
        state = self._ledger.state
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
            for admission in self._admitted:
                for promise in admission.promises if not admission.revoked else ():
                    world.bind(world.by_pod[promise.pod.key], world.rows[promise.node])
            self._admitted.clear()

    def _solve(self, request: Solve) -> Solution | None:
        pods = sum(item.count for service in request.problem.services for item in service.items)
        iterations = self._iterations * math.ceil(pods / _PODS_A_SEARCH)
        iterations = min(iterations, request.iterations or iterations)
        return dataclasses.replace(request, time_limit=math.inf, iterations=iterations).run()

    def _write_slas(self) -> None:
        for group in self._services:
            if isinstance(service := group.resource, Resource) and (sla := self._world.meter.sla_record(group)):
                self._ledger.put(replace(service, raw=service.raw | {"status": {"sla": sla.to_json()}}))
