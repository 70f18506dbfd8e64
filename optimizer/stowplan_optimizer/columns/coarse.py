"""Relaxes a large instance until its items fall into few kinds and its hosts into few classes."""

import dataclasses

import numpy as np

from stowplan_optimizer.instance import Instance, Lists, RuleKind
from stowplan_optimizer.relaxation.facts import Facts

_MOST_LIMITS = 16


def coarse(facts: Facts) -> Instance:
    """Without move costs, which set every host apart, and with only the limits that need the most hosts.

    No answer is worth less here, so a bound holds for the instance. A placement need not.
    """
    instance, rules = facts.instance, facts.instance.rules
    kept = [each for each in facts.ceilings(10 * _MOST_LIMITS) if each.scope == 0][:_MOST_LIMITS]
    fewer = rules._replace(
        kind=np.full(len(kept), RuleKind.LIMIT, np.int32),
        amount=np.array([each.most for each in kept], np.int32),
        least_is_zero=np.zeros(len(kept), np.bool_),
        scope=np.zeros(len(kept), np.int32),
        subjects=Lists.of([each.subjects.tolist() for each in kept]),
        counted=Lists.of([each.counted.tolist() for each in kept]),
    )
    return dataclasses.replace(instance, rules=fewer, move_cost=np.zeros_like(instance.move_cost), max_moves=None)
