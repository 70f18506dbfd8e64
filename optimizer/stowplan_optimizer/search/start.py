"""Builds the first placement greedily. Running copies stay where they are if they can; the others go largest first."""

from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Floats, Ints
from stowplan_optimizer.search import insertion, journal
from stowplan_optimizer.search.model import SearchModel
from stowplan_optimizer.search.state import SearchState
from stowplan_optimizer.stop_criterion import StopCriterion

SCAN_WORK = 1e8  # for comparing hosts, over all copies
SERVICES_AT_ONCE = 256  # between looks at the clock
HEADROOM = 1.04  # the hosts that a roomy start spreads over hold this much more than the demand


class ServiceTotals(NamedTuple):
    """The demand and the worth of each service when every item has its minimum of copies."""

    demand: Floats  # [S, D]
    worth: Floats  # its value, and the penalty that it saves
    density: Floats  # worth for its bulk

    @classmethod
    def of(cls, model: SearchModel) -> "ServiceTotals":
        items, firsts = len(model.minimum), model.service_start[:-1]
        demand = np.add.reduceat(model.size[:items] * model.minimum[:, None], firsts)
        worth = np.add.reduceat(model.value[:items] * model.minimum, firsts) + model.penalty
        return cls(demand, worth, worth / (demand @ model.price + 1e-12))


def construct(
    state: SearchState,
    services: ServiceTotals,
    home: Ints,
    *,
    roomy: bool,
    mix: Bools | None,
    share: float,
    criterion: StopCriterion | None,
) -> None:
    """Build a placement; it may have faults.

    A tight start takes the fullest host for each copy, and optional services one by one. A roomy start chooses
    services and hosts beforehand, and takes the host whose free room is most like the copy. `mix` is a choice of
    hosts made elsewhere. A part of a larger problem gets only its `share` of the work. Once `criterion` is
    met, no more optional services are tried.
    """
    running = np.bincount(state.item_service[state.copy_item[home != NOWHERE]], minlength=len(state.penalty)) > 0
    ranking = np.lexsort((~running, -services.density.astype(np.float32), state.optional)).astype(np.int32)
    chosen = _affordable(state, services, ranking) if roomy else ~state.optional
    kept = chosen if roomy else chosen | running
    journal.adopt(state, np.where(kept[state.item_service[state.copy_item]], home, NOWHERE).astype(np.int32))
    everywhere = np.ones(len(state.held), np.bool_)
    if mix is None:
        mix = _planned_hosts(state, chosen @ services.demand) if roomy else ~everywhere
    journal.restrict_hosts(state, everywhere, mix)

    state.roomy, state.lenient, state.blink, state.cost_sharing = roomy, False, 0.0, 1.0
    state.patience = int(max(16, share * SCAN_WORK / (state.waiting_count + 1) / (20 + state.dimensions // 2)))
    state.horizon = 10 * state.patience
    copies = np.flatnonzero(chosen[state.item_service[state.copy_item]] & (state.where == NOWHERE))
    insertion.populate(state, largest_first(state, copies), ranking[:0])
    for _ in range(2):  # A service that had to be dropped leaves room for those before it.
        waiting = np.zeros(len(ranking), np.bool_)
        waiting[state.item_service[state.copy_item[state.waiting[: state.waiting_count]]]] = True
        queue = ranking[waiting[ranking]]
        for first in range(0, len(queue), SERVICES_AT_ONCE):
            if criterion is None or not criterion.is_met():
                insertion.populate(state, queue[:0], queue[first : first + SERVICES_AT_ONCE])
    state.best_faults, state.horizon = 2**62, len(state.held)
    journal.settle(state, True)


def largest_first(model: SearchModel, copies: np.typing.NDArray[np.integer]) -> Ints:
    return copies[np.argsort(-model.bulk[model.copy_item[copies]], kind="stable")].astype(np.int32)


def _affordable(model: SearchModel, services: ServiceTotals, ranking: Ints) -> Bools:
    """The required services, and the densest others while they pay for their room and all hosts could hold them."""
    supply = np.bincount(model.host_type, minlength=len(model.room)) @ model.room
    chosen = np.empty(len(ranking), np.bool_)
    chosen[ranking] = (np.cumsum(services.demand[ranking], axis=0) <= supply).all(axis=1)
    cheapest = (model.host_cost / model.volume).min(initial=np.inf)
    chosen &= services.density > cheapest
    return chosen | ~model.optional


def _planned_hosts(state: SearchState, demand: Floats) -> Bools:
    """The hosts in use, and the best priced others until there is room for the demand."""
    order = np.lexsort((state.host_cost / state.volume, state.held == 0))
    planned = np.zeros(len(order), np.bool_)
    if not state.timed:
        needed = 0
        for d in np.flatnonzero(demand):
            supply = np.cumsum(state.room[state.host_type[order], d])
            needed = max(needed, int(np.searchsorted(supply, min(demand[d] * HEADROOM, supply[-1:].sum()))) + 1)
        planned[order[:needed]] = True
    return planned
