"""Asks for the operator's migration plans, and carries them out on the simulated clock, within the policy's limits."""

from collections import deque
from collections.abc import Callable
from typing import assert_never

from msgspec.structs import replace

from stowplan.api import seconds
from stowplan.migration import limits, proposals
from stowplan.migration.min_age import SearchPauses
from stowplan.migration.payback import NodeHistory
from stowplan.migration.request import SearchRequest
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, Evict, Move, PodStep, Release, Step, read_steps
from stowplan.plan.validate import validate
from stowplan.scheduling import SchedulerCache
from stowplan.simulation.script import SCHEDULER
from stowplan.simulation.world import World
from stowplan.state.movability import Movability

_SHORTEST_MOVE = 10.0


class Migrations:
    """It searches once in each of the policy's intervals: for room if a gang lacks it, and else for savings.

    Nobody approves a proposed plan. While a plan runs, the nodes that it empties are cordoned.
    """

    def __init__(
        self, world: World, cache: SchedulerCache, iterations: int, lacking_room: Callable[[], frozenset[str]]
    ) -> None:
        self._world, self._cache, self._iterations, self._lacking_room = world, cache, iterations, lacking_room
        self._policy = world.script.policy.migration
        self._log, self._pauses, self._history = limits.MoveLog(), SearchPauses(), NodeHistory()
        self._steps: deque[Step] = deque()
        self._released: list[str] = []
        self._cordoned: list[str] = []
        self._searched, self._searched_at, self._changed_at = -1, world.now, world.now
        self.due_at = world.now + seconds(self._policy.interval)
        if self._policy.mode != "Automatic" and world.script.policy.preemption == "Never":
            self.due_at = float("inf")
        world.at(self.due_at)

    def act(self) -> None:
        world = self._world
        self._history.observe(self._cache.state.nodes, world.script.policy, world.now)
        # Until the last change is older than minAge, the mere passing of time may free a pod.
        may_differ = world.changes != self._searched or self._searched_at < self._changed_at + seconds(
            self._policy.min_age
        )
        postponed = not self._steps and may_differ and (world.is_booting() or self._search())
        self._go_on()
        targets = {step.target for step in self._steps if isinstance(step, PodStep)}
        self._cordon([name for name in self._released if self._steps and name not in targets])
        moving = max(_SHORTEST_MOVE, world.script.pace.pod_start_time)
        self.due_at = world.now + (moving if self._steps else self._pauses.after(self._policy, postponed=postponed))
        world.at(self.due_at)

    def _search(self) -> bool:
        """Returns whether the search for savings is still to be made, or may find more once `minAge` has passed."""
        waiting = self._lacking_room()
        if not (waiting or (self._policy.mode == "Automatic" and limits.within_hours(self._policy, self._world.now))):
            return False
        if self._searched != self._world.changes:
            self._changed_at = self._world.now
        self._searched, self._searched_at = self._world.changes, self._world.now
        request = SearchRequest(
            SCHEDULER, self._world.now, waiting, iterations=self._iterations, prove=False, gone_nodes=self._history.gone
        )
        finding = proposals.find(self._cache.snapshot(), request)
        if (resource := finding.resource) and resource["spec"]["approved"]:
            self._steps = deque(read_steps(resource["spec"]["steps"]))
            self._released = [step.node for step in self._steps if isinstance(step, Release)]
        return bool(waiting) or finding.postponed

    def _go_on(self) -> None:
        """A plan that makes room is taken in one go, which stands for the operator's reservations meanwhile."""
        world, steps, moves = self._world, self._steps, 0
        at_once = bool(steps) and isinstance(steps[-1], Bind)
        if steps and not self._is_valid():
            steps.clear()
        while steps and (at_once or moves < self._policy.max_parallel or isinstance(steps[0], Release)):
            if isinstance(steps[0], Move) and limits.why_no_move(self._policy, self._log, world.now):
                if at_once:
                    steps.clear()
                return
            moves += isinstance(step := steps.popleft(), Move)
            if isinstance(step, PodStep) and step.pod in world.by_pod:
                self._take(step)

    def _is_valid(self) -> bool:
        """As in the operator, a pod or an emptied node that has gone merely saves the plan a step."""
        state = self._cache.state
        steps = [s for s in self._steps if (s.pod in state.pods if isinstance(s, PodStep) else s.node in state.nodes)]
        with Replay(state, Movability(state, self._world.now, count_budgets=False)) as replay:
            return not validate(replay, steps, losses=None)

    def _take(self, step: PodStep) -> None:
        world, pod = self._world, self._world.by_pod[step.pod]
        match step:
            case Bind():
                world.bind(pod, world.rows[step.target])
            case Move():
                self._log.note(world.now)
                world.move(pod, world.rows[step.target])
            case Evict():
                world.evict(pod)
            case _:
                assert_never(step)

    def _cordon(self, names: list[str]) -> None:
        for name in sorted({*names} ^ {*self._cordoned}):
            if node := self._cache.state.nodes.get(name):
                self._cache.put(replace(node, cordoned=name in names))
        self._cordoned = names
