"""Raises the lower bound by what `headroom.survive` must cost.

Take a plan's nodes, and lose one whose pods all find room. What is left is a placement of all the pods by the hard
rules. So the plan costs at least the bound for those rules, plus that node's price. Pools that share neither a pod nor
a rule can each lose a node at once.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np

from stowplan.model.objects import Pod
from stowplan.model.replicas import replicas
from stowplan.planning.survival import Survival
from stowplan.planning.trial import TrialState
from stowplan.state.node_table import Mask
from stowplan.translation import Task
from stowplan_optimizer.problem import Problem


def after_a_loss(trial: TrialState, task: Task) -> tuple[Problem, float]:
    """The relaxed task without what a loss may change, and the cost that this leaves out.

    A spread's domain can vanish with a node, and so can the pods that an affinity needs.
    """
    with trial.state.hard_rules_only():
        translation = trial.translate(replace(task, after_loss=True))
    return translation.problem.model_copy(update={"affinities": []}), translation.fixed_cost


def price_of_losable_nodes(trial: TrialState, survival: Survival, pods: Sequence[Pod], fixed: Collection[str]) -> float:
    """The least price of one node in each pool that a plan must use for `pods`, and be able to lose.

    A node is not sure to be losable if its loss strands pods already, or if it holds a `fixed` pod.
    """
    table = trial.state.table
    unsure = table.mask([*fixed, *survival.unsure_nodes()])
    total, rooms = 0.0, trial.room - table.free.clip(max=0)  # An overfull node may keep what it has.
    for nodes, members in _pools(trial, pods):
        demand = np.sum([table.vector(pod.requests) for pod in members], axis=0)
        room = rooms[:, nodes & unsure].sum(axis=1)
        price = 0.0
        for position in sorted(np.flatnonzero(nodes & ~unsure), key=trial.price.__getitem__):
            if (demand <= room).all():
                break
            room, price = room + rooms[:, position], float(trial.price[position])
        total += price
    return total


def _pools(trial: TrialState, pods: Sequence[Pod]) -> list[tuple[Mask, list[Pod]]]:
    state, pool = trial.state, np.arange(len(trial.nodes))
    anchors: dict[Hashable, int] = {}  # a node for each set of usable nodes, and for each rule that links pods
    runs: list[tuple[int, list[Pod]]] = []
    for alike in replicas(pods):
        linked = [trial.position[home] for pod in alike if (home := trial.where(pod))]
        if (usable := trial.roomy(alike[0], trial.room)).any():
            key = np.packbits(usable).tobytes()
            linked += [anchors[key]] if key in anchors else np.flatnonzero(usable).tolist()
            anchors[key] = linked[-1]
        if linked:
            linked += [anchors.setdefault(tie, linked[0]) for tie in state.ties(alike[0])]
            if len(merged := set(pool[linked].tolist())) > 1:
                pool[np.isin(pool, list(merged))] = min(merged)
            runs.append((linked[0], alike))
    members: dict[int, list[Pod]] = defaultdict(list)
    for anchor, alike in runs:
        members[int(pool[anchor])] += alike
    return [(pool == number, found) for number, found in members.items()]
