"""Validates the rest of a plan against the live cluster. It adds to `validate` only what a saved dump cannot have."""

import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from stowplan.kube.slices import at_leisure
from stowplan.migration.actions.bind import PlanReservations
from stowplan.migration.actions.evict import EvictAction
from stowplan.migration.actions.launch import Launches
from stowplan.migration.progress import PlanProgress
from stowplan.migration.workloads import live_pod
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, PodStep, Release, Step, nodes_of
from stowplan.plan.validate import StepLinks, validate
from stowplan.state.cluster_state import ClusterState
from stowplan.state.losses import LossSimulator
from stowplan.state.movability import Movability

_LOSSES_AT_A_TIME, _STEPS_FOR_A_LOSS = 16, 4  # Each slice of losses takes all the steps again.


@dataclass
class LiveValidator:
    """Steps under way count as done, and the room reserved for the plan's own binds as free.

    Once the plan is `running`, a pod that has gone merely saves it a step, terminating pods count as gone, and spent
    budgets are waited for.
    """

    state: ClusterState
    progress: PlanProgress
    actions: Collection[EvictAction]
    binds: PlanReservations
    launches: Launches

    @cached_property
    def _links(self) -> StepLinks:
        return StepLinks(self.state, self.progress.steps)

    async def why_stale(self, *, running: bool) -> str | None:
        """The cluster may change while this yields to the event loop, so each step is validated again as it starts."""
        if reason := self.launches.why_impossible():
            return reason
        positions = [index for index, _ in self.progress.remaining()]
        size = max(1, len(positions)) if self._links.all_linked else 1
        async for first in at_leisure(range(0, len(positions), size)):
            if reason := self.why_invalid(positions[first : first + size], running=running):
                return reason
        return None

    async def why_margins_lost(self) -> str | None:
        """For a plan that is about to start. Once it runs, other pods are free to use the spare room."""
        state, steps = self.state, [self.progress.current(index) for index, _ in self.progress.remaining()]
        promised = len(LossSimulator(state).promised())
        size = max(_LOSSES_AT_A_TIME, len(steps) // _STEPS_FOR_A_LOSS)
        async for first in at_leisure(range(0, max(promised, 1), size)):
            with self._replay(Movability(state, time.time(), start_first=True)) as replay:
                if found := validate(replay, steps, (), losses=slice(first, first + size)):
                    return found[0].text
        return None

    def why_invalid(self, positions: Collection[int], *, running: bool) -> str | None:
        state, progress = self.state, self.progress
        under_way = {action.record.step for action in self.actions}
        successors = {action.step.pod: action.successor for action in self.actions}
        steps: list[Step] = []
        judged, wanted, is_made = set(), set(positions), self.binds.is_made
        for index in self._links.around(positions):
            if index in under_way or not progress.is_remaining(index):
                continue
            step = progress.steps[index]
            if isinstance(step, PodStep) and step.pod in successors:
                steps += [replace(step, pod=pod.key)] if (pod := successors[step.pod]) else []
            elif not (running and self._is_moot(progress.current(index), is_made)):
                judged |= {len(steps)} if index in wanted else set()
                steps.append(progress.current(index))
        gone = [*self.binds.placeholders, *(pod for action in self.actions if (pod := action.original))]
        for node in {node for step in steps for node in nodes_of(step)} if running else ():
            gone += state.terminating_on(node)
        movability = Movability(state, time.time(), start_first=True, count_budgets=not running)
        with self.binds.supposing_future_pods(), state.without(*gone), self._replay(movability) as replay:
            return next((each.text for each in validate(replay, steps, judged, losses=None)), None)

    @contextmanager
    def _replay(self, movability: Movability) -> Iterator[Replay]:
        with self.launches.supposing_nodes(), Replay(self.state, movability) as replay:
            replay.own_claims = self.launches.unfinished_claims
            yield replay

    def _is_moot(self, step: Step, is_made: bool) -> bool:
        """Whether its node or pod has gone, or its pod is already bound."""
        if not isinstance(step, PodStep):
            return isinstance(step, Release) and step.node not in self.state.nodes
        pod = live_pod(self.state, step.pod)
        return bool(is_made and pod and self.state.node_of(pod)) if isinstance(step, Bind) else pod is None
