"""Asks for the operator's migration plans, and carries them out on the simulated clock, within the policy's limits."""

from collections import deque
from collections.abc import Callable

from msgspec.structs import replace

from stowplan.api import seconds
from stowplan.api.plan import StepSpec
from stowplan.migration import limits, proposals
from stowplan.migration.checks import Checks
from stowplan.scheduling import SchedulerCache
from stowplan.simulation.script import SCHEDULER
from stowplan.simulation.world import World
from stowplan.state.movability import Movability

_SHORTEST_MOVE = 10.0


class Migrations:
    """It searches once in each of the policy's intervals: for room if a set lacks it, and else for savings.

    Nobody approves a proposed plan. While a plan runs, the nodes that it empties are cordoned.
    """

    def __init__(
        self, world: World, cache: SchedulerCache, iterations: int, lacking_room: Callable[[], frozenset[str]]
    ) -> None:
        self._world, self._cache, self._iterations, self._lacking_room = world, cache, iterations, lacking_room
        self._policy = world.script.policy.migration
        self._log = limits.MoveLog()
        self._steps: deque[StepSpec] = deque()
        self._cordoned: list[str] = []
        self._searched = -1
        self.due_at = world.now + seconds(self._policy.interval)
        if self._policy.mode != "Automatic" and world.script.policy.preemption == "Never":
            self.due_at = float("inf")
        world.at(self.due_at)

    def act(self) -> None:
        world = self._world
        if not self._steps and world.changes != self._searched and not world.is_booting():
            self._search()
        self._go_on()
        if not self._steps:
            self._cordon([])
        moving = max(_SHORTEST_MOVE, world.script.pace.pod_start_time)
        self.due_at = world.now + (moving if self._steps else seconds(self._policy.interval))
        world.at(self.due_at)

    def _search(self) -> None:
        waiting = self._lacking_room()
        if not (waiting or (self._policy.mode == "Automatic" and limits.within_hours(self._policy, self._world.now))):
            return
        self._searched = self._world.changes
        request = proposals.SearchRequest(SCHEDULER, self._world.now, waiting, iterations=self._iterations)
        resource = proposals.find(self._cache.snapshot(), request).resource
        if resource and resource["spec"]["approved"]:
            self._steps = deque(map(StepSpec.model_validate, resource["spec"]["steps"]))
            self._cordon([step.node for step in self._steps if step.node])

    def _go_on(self) -> None:
        """A plan that makes room is taken in one go, which stands for the operator's keeping that room meanwhile."""
        world, steps = self._world, self._steps
        at_once = bool(steps) and steps[-1].action == "bind"
        moves = 0
        while steps and (at_once or moves < self._policy.max_parallel or steps[0].action == "release"):
            if steps[0].action == "move" and limits.why_no_move(self._policy, self._log, world.now):
                if at_once:
                    steps.clear()
                return
            step = steps.popleft()
            moves += step.action == "move"
            if step.pod in world.by_pod and not self._take(step):
                steps.clear()

    def _take(self, step: StepSpec) -> bool:
        """False if the step is no longer valid, which makes the plan stale."""
        world, state = self._world, self._cache.state
        replica = world.by_pod[step.pod or ""]
        checks = Checks(state, self._cache.catalog, SCHEDULER, Movability(state, world.now))
        if replica.pod.node_name != step.source or (step.source and checks.why_stay(replica.pod, step)):
            return False
        if step.to is None:
            world.evict(replica)
            return True
        if step.to in self._cordoned:  # The plan breaks a cycle through it.
            self._cordon([name for name in self._cordoned if name != step.to])
        if checks.why_no_room(replica.pod, step.to):
            return False
        if step.source:
            self._log.note(world.now)
            world.move(replica, world.rows[step.to])
        else:
            world.bind(replica, world.rows[step.to])
        return True

    def _cordon(self, names: list[str]) -> None:
        for name in sorted({*names} ^ {*self._cordoned}):
            if node := self._cache.state.nodes.get(name):
                self._cache.put(replace(node, cordoned=name in names))
        self._cordoned = names
