"""Validates a plan's steps, for the planner, `stowplan check`, the simulator and the operator."""

from collections.abc import Collection, Container, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from stowplan.model.indexes import Buckets
from stowplan.plan.margins import lost_margins
from stowplan.plan.replay import Replay
from stowplan.plan.step import Bind, Evict, Launch, PodStep, Step, nodes_of
from stowplan.state.cluster_state import ClusterState

ALL_LOSSES, NO_LOSSES = slice(None), slice(0)


@dataclass(frozen=True)
class Violation:
    text: str
    step: int | None = None  # counted from 1; None for what is wrong only once every step is taken


def validate(
    replay: Replay,
    steps: Sequence[Step],
    only: Container[int] | None = None,
    losses: slice | None = ALL_LOSSES,
) -> list[Violation]:
    """Take the steps in turn, and return all that they break. Given positions, `only` those steps are judged.

    The margins are judged with this slice of the `losses` that the policy promises to survive, or not at all.
    A step that breaks a rule is still taken if it can be, so that the later ones are judged as they were meant.
    """
    found, pods = [], set()
    replay.unlaunched |= {step.node for step in steps if isinstance(step, Launch)}
    for position, step in enumerate(steps):
        impossible = _why_impossible(replay, step)
        if only is None or position in only:
            texts = [impossible] if impossible else step.check(replay)
            found += [Violation(f"{step}: {text}", position + 1) for text in texts]
            if isinstance(step, PodStep) and not impossible:
                pods.add(step.pod)
        if not impossible:
            step.apply(replay)
    found += map(Violation, (*_partial_gangs(replay, pods), *_stranded(replay, pods)))
    return found or ([Violation(text) for text in lost_margins(replay, steps, losses)] if losses else [])


def _why_impossible(replay: Replay, step: Step) -> str | None:
    if missing := [name for name in nodes_of(step) if name not in replay.state.nodes]:
        return f"the cluster has no node {missing[0]}"
    return replay.why_not_there(step.pod, step.source) if isinstance(step, PodStep) else None


def _partial_gangs(replay: Replay, keys: set[str]) -> Iterator[str]:
    state = replay.state
    changed = (state.pods[key] for key in sorted(keys) if key in replay.evicted or replay.origins[key] is None)
    for group in {(group := replay.group_of(pod)).key: group for pod in changed}.values():
        bound = sum(state.node_of(pod) is not None for pod in group.required)
        begun = bound or (not group.started and any(map(state.node_of, group.extras)))
        if begun and bound < len(group.required):
            yield f"{group.title} is left in part: {bound} of the {len(group.required)} pods that it needs are bound"
        needed = {pod.key for pod in group.bound} - {pod.key for pod in group.spare}
        if needed & replay.evicted and any(state.node_of(state.pods[key]) for key in needed):
            yield f"{group.title} is left in part by evictions"


def _stranded(replay: Replay, keys: set[str]) -> Iterator[str]:
    culprits = replay.state.stranded((replay.state.pods[key] for key in keys), replay.origin)
    for key in sorted(culprits & (keys - replay.evicted)):
        yield f"moving {key} leaves another pod without its affinity, or a spread wider than it may be"


class StepLinks:
    """Which steps bear on which, so that a long plan can be validated a few steps at a time.

    A step depends on the earlier ones on its nodes, and on all that share its pod or a rule such as a spread
    constraint. Gangs and disruption budgets link all the steps of a plan that binds or evicts, and so do limits while
    it has nodes to launch.
    """

    def __init__(self, state: ClusterState, steps: Sequence[Step]) -> None:
        self._steps = steps
        self.all_linked = any(isinstance(step, Bind | Evict) for step in steps)
        self.all_linked |= any(isinstance(step, Launch) and step.node not in state.nodes for step in steps)
        self._links: list[list[Hashable]] = []
        self._positions: Buckets[Hashable, int] = Buckets()
        self._on_node: Buckets[str, int] = Buckets()
        for position, step in enumerate(steps):
            for name in nodes_of(step):
                self._on_node.add(name, position)
            links: list[Hashable] = []
            if isinstance(step, PodStep):
                links += [step.pod, *(state.ties(state.pods[step.pod]) if step.pod in state.pods else ())]
            self._links.append(links)
            for link in links:
                self._positions.add(link, position)

    def around(self, positions: Iterable[int]) -> Collection[int]:
        """The steps to take, in order, so that `validate` judges these as it would within the whole plan."""
        if self.all_linked:
            return range(len(self._steps))
        near: set[int] = set()
        for each in positions:
            near.update(*(self._positions[link] for link in self._links[each]))
            near.update(other for name in nodes_of(self._steps[each]) for other in self._on_node[name] if other <= each)
        pods = {step.pod for other in near if isinstance(step := self._steps[other], PodStep)}
        return sorted(near.union(*(self._positions[pod] for pod in pods)))
