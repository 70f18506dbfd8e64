"""Tie-break by lifetime: put each new pod on the node in use whose expected end it delays least, at no cost."""

import math
from itertools import islice

import numpy as np

from stowplan.groups.forecast.lifetimes import Lifetimes
from stowplan.groups.forecast.node_time import added_hours
from stowplan.planning.trial import TrialState

_MOST_TRIED = 8
# Among nodes that are all overdue, as in an old dump, this prefers the one that was to end last.
_OVERDUE_WEIGHT = 1e-9


def by_lifetimes(trial: TrialState, lifetimes: Lifetimes, now: float) -> bool:
    """Choose again the node of each pod that the trial binds. Returns whether any changed."""
    starting = [trial.state.pods[key] for key, node in sorted(trial.away.items()) if node and key not in trial.homes]
    if not starting:
        return False

    def empty_at(node: str) -> float:
        return lifetimes.busy_until(trial.state.pods_on(node), now)

    until, before = np.array([empty_at(node) for node in trial.nodes]), dict(trial.away)
    ends = {pod.key: lifetimes.end_of(pod, now) for pod in starting if not pod.daemon}
    if not np.isfinite(until).any() and min(ends.values(), default=math.inf) == math.inf:
        return False
    for key in sorted(ends, key=lambda key: -ends[key]):
        pod = trial.state.pods[key]
        here = trial.put(pod, None).source or ""
        until[trial.position[here]] = empty_at(here)
        overdue = now - np.clip(until, 0, now)
        cost = trial.price * added_hours(ends[key], until, now) + _OVERDUE_WEIGHT * overdue
        better = trial.open & trial.paid & (cost < cost[trial.position[here]])
        for node in (*islice(trial.fitting(pod, better, cost), _MOST_TRIED), here):
            trial.put(pod, node)
            if not trial.stranded([key]):
                break
        until[trial.position[node]] = max(until[trial.position[node]], ends[key])
    return trial.away != before
