"""One thread of the local search. Effort is counted in units of work, so the clock only ever cuts a round short."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Bools, Instance, Ints
from stowplan_optimizer.search import journal
from stowplan_optimizer.search.forced_insertion import force_insert
from stowplan_optimizer.search.model import SearchModel, build_model
from stowplan_optimizer.search.proposals import Proposal, Proposer
from stowplan_optimizer.search.recreate import ruin_and_recreate
from stowplan_optimizer.search.repair import repair
from stowplan_optimizer.search.start import ServiceTotals, construct, largest_first
from stowplan_optimizer.search.state import empty_state
from stowplan_optimizer.stop_criterion import StopCriterion

SLICE = 6_000_000  # work between looks at the clock
FIRST_RESERVE = 0.06  # of the room, kept free until no proposal is left that allows it
PATIENCE = 64
PERSISTENCE_GROWTH = 1.2  # after each failure, repairs go on this much longer

# A move is worth as much overload as this many typical copies make. More hosts offer more repairs to choose from, so a
# move can be dearer there; on few hosts a high penalty would leave some open.
LEAST_MOVE_PENALTY, MOST_MOVE_PENALTY, HOSTS_PER_PENALTY = 1.0, 8.0, 60
WEIGHT_GROWTH = 0.2
WEIGHT_DECAY = 0.3
SCAN_BREADTH = 8
MOST_BOOST = 4.0
# The work of one scan. Short scans repair sooner, and long ones with fewer moves.
QUICK_REACH = 40_000
FRUGAL_REACH = 600_000
FEW_COPIES_A_HOST = 6
MOST_MOVED = 0.75  # of the copies. If more must move anyway, a repair need not mind moves.
FRUGALITIES = ((1.0, 0.5), (0.5, 0.5), (0.2, 0.5), (0.02, 1.5))  # shares of the move penalty, and of the allowance


class SearchResult(NamedTuple):
    """A placement with its objective and its moves. It is valid if it has no `faults`."""

    placement: Ints
    faults: int
    objective: float
    moves: int

    def gain_over(self, other: "SearchResult") -> float:
        """Infinite if they differ in their faults; 0 if only by rounding."""
        if self.faults != other.faults:
            return math.inf if self.faults < other.faults else -math.inf
        gain = self.objective - other.objective
        return gain if abs(gain) > 1e-9 + 1e-15 * abs(self.objective) else 0.0

    def beats(self, other: "SearchResult") -> bool:
        return (self.gain_over(other), other.moves) > (0, self.moves)


class SearchWorker:
    """Owns one `SearchState`, and runs the greedy start, overload and repair, or ruin and recreate on it.

    It adapts as it goes: a success doubles the number of hosts that it tries to close at once, and a failure halves it.
    """

    def __init__(self, model: SearchModel, services: ServiceTotals, seed: tuple[int, int]) -> None:
        self._random = np.random.default_rng(seed)
        self._services = services
        self.state = state = empty_state(model, int(self._random.integers(2**62)))
        self.everywhere = np.ones(len(model.host_type), np.bool_)
        amounts = (model.host_cost, abs(model.value), model.penalty, model.move_cost, np.array([model.fire_up_cost]))
        self._amounts = [kind[kind > 0] for kind in amounts if kind.any()] or [np.ones(1)]
        state.tie_break = max(1e-4 * min(kind.min() for kind in self._amounts), 1e-13 * abs(model.value).max())
        self._is_running = bool(model.running.any())
        state.reach, state.most_boost = FRUGAL_REACH if self._is_running else QUICK_REACH, MOST_BOOST
        state.growth, state.decay, state.breadth = WEIGHT_GROWTH, WEIGHT_DECAY, SCAN_BREADTH
        move_penalty = min(max(len(model.host_type) / HOSTS_PER_PENALTY, LEAST_MOVE_PENALTY), MOST_MOVE_PENALTY)
        state.move_penalty = move_penalty * model.bulk[model.copy_item].mean() * self._is_running
        self._most_batch = 64
        self._batch, self._reserve, self._persistence = 1, FIRST_RESERVE, 1.0

    @cached_property
    def _proposer(self) -> Proposer:
        return Proposer(self.state, self._services, self._random)

    def outcome(self) -> SearchResult:
        state = self.state
        return SearchResult(
            state.best.copy(), state.best_faults, state.best_objective + state.best_rounding, state.best_moves
        )

    def adopt(self, placement: Ints) -> SearchResult:
        journal.adopt(self.state, placement)
        return self.outcome()

    def construct(
        self,
        home: Ints,
        roomy: bool,
        mix: Bools | None = None,
        share: float = 1.0,
        criterion: StopCriterion | None = None,
    ) -> SearchResult:
        construct(self.state, self._services, home, roomy=roomy, mix=mix, share=share, criterion=criterion)
        return self.outcome()

    def ruin_and_recreate(
        self, start: SearchResult, effort: int, criterion: StopCriterion, frugal: bool = False
    ) -> SearchResult:
        """One annealing run, at a temperature drawn from the problem's own costs."""
        state, random = self.state, self._random
        journal.adopt(state, start.placement)
        journal.restrict_hosts(state, self.everywhere, ~self.everywhere)
        kind = self._amounts[random.integers(len(self._amounts))]
        unit = kind[random.integers(len(kind))]
        # Heat must be paid back by cooling, which takes many steps for each copy.
        can_anneal = effort > 20_000 * len(state.where)
        state.temperature = unit * random.choice([0, 0.003, 0.03, 0.1, 0.3, 1]) * can_anneal
        is_frugal = frugal or (self._is_running and not (can_anneal and random.random() < 0.5))
        state.move_aversion = max(state.tie_break, state.temperature / 2 * (random.random() < 0.5)) * is_frugal
        state.shaping = 0.0 if is_frugal else 0.5 * state.host_cost.sum() / state.volume.sum()
        state.patience = PATIENCE
        slices = math.ceil(effort / SLICE)
        for _ in range(slices):
            ruin_and_recreate(state, effort // slices, 4.0 / slices)
            if self._is_over(start, 1, criterion):
                break
        return self.outcome()

    def overload_and_repair(
        self, start: SearchResult, effort: int, criterion: StopCriterion, reachable: Bools, parts: int = 1
    ) -> SearchResult:
        """Try proposals on one of `parts` shares of the hosts, and keep those whose overload can be repaired."""
        state = self.state
        journal.adopt(state, start.placement)
        state.roomy, state.patience = False, PATIENCE
        end, idle = state.work + effort, 0
        while state.work < end and idle < 12 and not self._is_over(start, parts, criterion):
            state.work += 200_000 + 5 * len(state.where)
            proposal = self._propose(reachable)
            if proposal is None:
                idle += 1
                self._reserve = self._reserve / 2 if self._reserve > 0.001 else 0.0
                continue
            succeeded = self._attempt(proposal, min(self._allowance(), effort), criterion)
            self._learn(proposal, succeeded, reachable)
        return self.outcome()

    def repack(self, start: Ints, hosts: Bools, allowance: int, criterion: StopCriterion) -> tuple[Ints, bool]:
        """Place all copies on these hosts, leaving those that `start` has there. Also says if they all fit.

        Each time that the repair gets stuck, it minds moves less.
        """
        state = self.state
        journal.adopt(state, np.where(np.append(hosts, False)[start], start, NOWHERE).astype(np.int32))
        journal.restrict_hosts(state, hosts, hosts)
        waiting = np.flatnonzero(state.where == NOWHERE).astype(np.int32)
        is_long = len(start) > FEW_COPIES_A_HOST * np.count_nonzero(hosts)
        state.roomy, state.patience = bool(is_long), 8 * PATIENCE
        # Where hosts hold many copies, size matters less than the limits and spreads on the items with most copies.
        bulk = (state.bulk[: len(state.minimum)] * (state.minimum if is_long else 1))[state.copy_item[waiting]]
        is_placed, is_repaired = force_insert(state, waiting[:0], waiting[np.argsort(-bulk, kind="stable")]), False
        penalty, reach = state.move_penalty, state.reach
        for share, patience in FRUGALITIES if penalty and len(waiting) < MOST_MOVED * len(start) else FRUGALITIES[-1:]:
            state.move_penalty, state.reach = share * penalty, max(int(share * reach), QUICK_REACH)
            is_repaired = is_repaired or (is_placed and self._repair(int(patience * allowance), criterion))
        state.move_penalty, state.reach = penalty, reach
        placement = state.where.copy()
        journal.settle(state, is_repaired)
        return placement, not state.best_faults

    def _is_over(self, start: SearchResult, parts: int, criterion: StopCriterion) -> bool:
        """Gains beyond the target gap would cost moves that nobody asked for. The other parts gain about as much."""
        state = self.state
        expected = start.objective + parts * (state.best_objective + state.best_rounding - start.objective)
        is_enough = not state.best_faults and criterion.would_prove(expected) and (parts == 1 or criterion.gap > 0)
        return is_enough or criterion.is_met()

    def _allowance(self) -> int:
        """How long a repair may go on without progress. A batch that is hard to repair is better split."""
        scan = min(self.state.reach, 1_000 * len(self.state.where))
        return int(max(1_000_000, 30 * scan) * (self._persistence if self._batch == 1 else 1))

    def _propose(self, reachable: Bools) -> Proposal | None:
        state = self.state
        if state.missing:
            return self._proposer.complete(reachable)
        may_admit = state.waiting_count and reachable is self.everywhere and self._random.random() < 0.5
        if may_admit or not state.host_cost.any():
            return self._proposer.admit(reachable)
        return self._proposer.consolidate(reachable, self._batch, self._reserve)

    def _attempt(self, proposal: Proposal, allowance: int, criterion: StopCriterion) -> bool:
        state = self.state
        journal.restrict_hosts(state, proposal.hosts, proposal.hosts)
        leaving = np.concatenate([proposal.dropped, proposal.arriving])
        is_placed = force_insert(state, leaving, largest_first(state, proposal.arriving))
        return journal.settle(state, is_placed and self._repair(allowance, criterion))

    def _repair(self, allowance: int, criterion: StopCriterion) -> bool:
        state, is_repaired = self.state, False
        fewest, end = len(state.held) + 1, state.work + allowance
        while not is_repaired and state.work < end and not criterion.is_met():
            is_repaired = repair(state, min(SLICE, allowance // 2))
            if state.overloaded_count < fewest:
                fewest, end = state.overloaded_count, state.work + allowance
        return is_repaired

    def _learn(self, proposal: Proposal, succeeded: bool, reachable: Bools) -> None:
        if succeeded:
            self._batch = min(2 * self._batch, self._most_batch, 1 + self.state.active_count // 50)
        elif self._batch > 1:
            self._batch = self._most_batch = self._batch // 2
        else:
            self._proposer.record_failure(proposal, reachable)
            self._persistence = min(PERSISTENCE_GROWTH * self._persistence, 1e4)


def warm_up_search(instance: Instance) -> None:
    """Call every kernel once. Their signatures are the same for all problems."""
    model = build_model(instance)
    worker = SearchWorker(model, ServiceTotals.of(model), (0, 0))
    worker.ruin_and_recreate(worker.construct(instance.home, roomy=False), 1, StopCriterion())
    force_insert(worker.state, instance.home[:0], instance.home[:0])
    repair(worker.state, 1)
