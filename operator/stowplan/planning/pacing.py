"""Reorders valid steps so that a plan pays as it goes, and can be cut short after any release."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from stowplan.plan.step import Bind, PodStep, Release, Step, nodes_of
from stowplan.planning.trial import TrialState


def pace(trial: TrialState, steps: list[PodStep]) -> list[PodStep]:
    """The binds, then the nodes that save most for each move, each with only the steps that it waits for.

    StatefulSets' pods go last, so that a plan which fails or is stopped early has not touched them.
    The trial is at the end of the steps. The new order is nearly always valid, but has to be checked.
    """
    waits_for = _prerequisites(trial, steps)
    taken: dict[int, PodStep] = {}
    for goal in _goals(trial, steps):
        needed, stack = set(), list(goal)
        while stack:
            if (number := stack.pop()) not in taken and number not in needed:
                needed.add(number)
                stack += waits_for[number]
        taken |= {number: steps[number] for number in sorted(needed)}
    return list(taken.values())


def with_releases(steps: Sequence[PodStep], trial: TrialState) -> list[Step]:
    """A node that has held pods and ends with none is released after the last step that touches it."""
    last = {node: number for number, step in enumerate(steps) for node in nodes_of(step)}
    emptied = {step.source for step in steps if step.source and not trial.state.pod_count(step.source)}
    found: list[Step] = []
    for number, step in enumerate(steps):
        found += [step, *(Release(node) for node in nodes_of(step) if node in emptied and last[node] == number)]
    return found


def _prerequisites(trial: TrialState, steps: list[PodStep]) -> list[list[int]]:
    """For each step, the earlier ones that left its target, moved its pod, or are tied to it by a rule."""
    left: dict[str | None, list[int]] = defaultdict(list)
    latest: dict[object, int] = {}
    found = []
    for number, step in enumerate(steps):
        ties = [step.pod, *trial.state.ties(trial.state.pods[step.pod])]
        found.append(left[step.target] + [latest[tie] for tie in ties if tie in latest])
        latest |= dict.fromkeys(ties, number)
        left[step.source].append(number)
    return found


def _goals(trial: TrialState, steps: list[PodStep]) -> Iterator[list[int]]:
    emptying: dict[str, list[int]] = defaultdict(list)
    for number, step in enumerate(steps):
        if step.source is not None and not trial.state.pod_count(step.source):
            emptying[step.source].append(number)
    yield [number for number, step in enumerate(steps) if isinstance(step, Bind)]
    goals = [emptying[node] for node in sorted(emptying, key=lambda node: -trial.prices[node] / len(emptying[node]))]
    stateful = {number for number, step in enumerate(steps) if trial.state.pods[step.pod].stateful}
    goals.append(list(range(len(steps))))
    yield from (goal for goal in goals if stateful.isdisjoint(goal))
    yield from ([number for number in goal if number not in stateful] for goal in goals)
    yield from goals
