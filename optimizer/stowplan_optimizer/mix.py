"""Problems with hundreds of host types that can be bought without limit: which few to try, and a bound for them all.

An instance has a host of each such type for every copy, which is far too many. Here two hosts stand for each type.
"""

import math
from collections.abc import Sequence
from itertools import chain, repeat

import numpy as np

from stowplan_optimizer.columns.host_types import TypePrices, price_types
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.relaxation.classes import can_state, constant_of
from stowplan_optimizer.relaxation.facts import Facts
from stowplan_optimizer.relaxation.host_classes import Classes
from stowplan_optimizer.stop_criterion import StopCriterion

_SHORT_LIST, _LONG_LIST = 24, 90  # classes of host
_PAIRS = 3_000  # of a kind and a class. Where kinds are few, the list may be longer
_GIANT = 0.025  # of the cost
_ROOM_TO_CHOOSE = 1.5  # times the master's cost may be spent on one type

Counts = Sequence[float] | None
"""A number of hosts for each entry of a problem, which matters for the unlimited ones. None leaves them unlimited."""


class Mix:
    """Prices each unlimited type of a problem. No name of a single host may refer to such a type."""

    def __init__(self, problem: Problem, criterion: StopCriterion, like: "Mix | None" = None) -> None:
        """Pricing starts from the types that `like` uses, which is of a problem with the same entries of hosts."""
        on_sale = np.array([host.count == "unlimited" for host in problem.hosts], np.bool_)
        self._prices: TypePrices | None = None
        self.bound = math.inf
        instance = build_instance(with_counts(problem, [2] * len(problem.hosts)))
        facts, unlimited = Facts(instance), on_sale[instance.host_type]
        if not (unlimited.any() and can_state(instance)) or (classes := Classes.of(facts, unlimited)) is None:
            return
        self._classes, self._value = classes, constant_of(facts)
        self._class_of = classes.of_host[instance.type_start[:-1].clip(max=facts.hosts - 1)]
        start = None
        if like and like._prices:
            start = np.zeros(len(classes.cost), np.bool_)
            used = like._prices.used[like._class_of][: len(self._class_of)] > 1e-6
            start[self._class_of[np.flatnonzero(used)]] = True
        self._prices = price_types(classes, criterion, start)
        if self._prices:
            self.bound = self._prices.bound

    def short_list(self, *, no_giants: bool = False) -> Counts:
        """The types that the master uses, those that come nearest to paying, and a few of the largest.

        With `no_giants`, a mix of many hosts has none that is a large share of its cost, unless some copy needs it.
        """
        if self._prices is None:
            return None
        classes, prices = self._classes, self._prices
        length = min(max(_SHORT_LIST, _PAIRS // len(classes.count)), _LONG_LIST)
        useful = classes.unlimited & classes.most_copies.any(axis=0)
        is_large = no_giants and prices.used.sum() * _GIANT > 2 and not classes.facts.instance.problem.affinities
        wanted = useful & ~(is_large & (classes.cost > _GIANT * (prices.used @ classes.cost)))
        listed = wanted & (prices.used > 1e-6)
        listed[np.lexsort((classes.cost, prices.regret, ~wanted))[:length]] = True
        for reach in classes.most_copies > 0:  # The master may have left a copy out, at a penalty.
            if (reach & useful).any() and not (reach & useful & listed).any():
                listed[np.where(reach & useful, prices.regret, math.inf).argmin()] = True
        most = np.ceil(_ROOM_TO_CHOOSE * (prices.used @ classes.cost) / classes.cost.clip(1e-100)) + 2
        for room in classes.room.T * wanted:  # Copies with an affinity may need more room together.
            cheapest = np.where(room == room.max(), classes.cost, math.inf)
            most[(cheapest == cheapest.min()) & ~listed] = 2
            listed |= cheapest == cheapest.min()
        return list((most * listed)[self._class_of])

    def able_to_reach(self, objective: float) -> Counts:
        """The most hosts of each type that an answer which is worth this much can have."""
        if self._prices is None:
            return None
        prices, margin = self._prices, 1e-9 * (1 + abs(objective))
        by_price = (self._value - objective + margin) / self._classes.cost.clip(1e-100)
        by_loss = (prices.bound - objective + margin) / prices.loss.clip(1e-100)
        return list(np.floor(np.minimum(by_price, by_loss).clip(0))[self._class_of])


def with_counts(problem: Problem, counts: Counts) -> Problem:
    if counts is None:
        return problem
    most = 1 + sum(item.count for _, _, item in problem.items())
    hosts = [
        host.model_copy(update={"count": int(min(count, most))}) if host.count == "unlimited" else host
        for host, count in zip(problem.hosts, chain(counts, repeat(most)), strict=False)
    ]
    return problem.model_copy(update={"hosts": hosts})
