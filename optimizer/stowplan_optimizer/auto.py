"""The default method: a greedy start, then local search beside column generation, which proves the bound.

With an iteration limit the two take turns instead of running side by side, so that a seed repeats exactly.
Column generation and the search over time are imported when needed: most small problems are settled without them.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor, wait

import numpy as np

from stowplan_optimizer import bounds, obstacles, parts
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import NOWHERE, Instance, Ints
from stowplan_optimizer.search.team import Team
from stowplan_optimizer.stop_criterion import StopCriterion

SOLO_ITERATIONS = 20  # before a second thread is worth starting
GLANCE_SHARE = 0.1  # of the time, at most, before a large problem is split
FEWEST_COPIES_FOR_A_MIX = 50
FEWEST_TIMED_COPIES = 16  # for the search over time
TIMED_PATIENCE = 0.004  # seconds without gain for each pair of copies, after which the search over time gives up
# How long column generation may go on once the search has stalled, with and without a placement to fall back on.
LAST_WORD_SECONDS = {True: 0.25, False: 3.0}
# About what writing out and checking an answer takes.
CHECK_SECONDS_A_COPY, CHECK_SECONDS_AN_ITEM = 6e-6, 10e-6


def run(instance: Instance, budget: StopCriterion, seed: int) -> None:
    if parts.pays(instance, budget):
        budget = _leaving_time_to_check(instance, budget)
        # Over time, each part would need hosts for a peak of its own.
        if not _suits_search_over_time(instance):
            _glance_at_the_whole(instance, budget.part(GLANCE_SHARE), seed)
            if not budget.proved():
                budget.incumbent.hint = parts.solve_in_parts(instance, budget, seed)
                run_whole(instance, budget, seed, is_joined=True)
            return
    run_whole(instance, budget, seed)


def run_whole(
    instance: Instance, budget: StopCriterion, seed: int, *, share: float = 1.0, is_joined: bool = False
) -> None:
    """`share` is how much of a larger problem this one is. If `is_joined`, the hint is made of its parts' answers."""
    budget = budget.part()
    with ThreadPoolExecutor(budget.threads, "stowplan-search") as executor:
        try:
            if _suits_search_over_time(instance):
                _search_over_time(instance, budget, seed, executor)
                if budget.incumbent.placement is not None:
                    return
            team = Team(instance, budget, seed, executor, share)
            _start(instance, team, budget, is_joined)
            _search_by_team(instance, team, budget, seed, executor)
        finally:
            budget.cancel()


def _glance_at_the_whole(instance: Instance, budget: StopCriterion, seed: int) -> None:
    """A valid start is often a few short rounds from a proof, which costs far less than setting up the parts."""
    if (start := budget.incumbent.placement) is None:
        return
    with ThreadPoolExecutor(1, "stowplan-search") as executor:
        team = Team(instance, budget, seed, executor, 1.0)
        if team.resume(start):
            _bound_quickly(instance, budget)
            _play_while_the_gap_halves(team, budget)
            if budget.proved():
                team.spare_moves()


def _play_while_the_gap_halves(team: Team, budget: StopCriterion) -> None:
    incumbent, gap = budget.incumbent, math.inf
    while 0 < (left := incumbent.bound - incumbent.objective) < gap / 2:
        gap = left
        team.play(threads=1, until=team.iterations + SOLO_ITERATIONS)


def _leaving_time_to_check(instance: Instance, budget: StopCriterion) -> StopCriterion:
    """The search keeps at least half of the time, since its first seconds gain the most."""
    seconds = CHECK_SECONDS_A_COPY * len(instance.home) + CHECK_SECONDS_AN_ITEM * len(instance.count)
    return budget.part(1 - seconds / max(budget.remaining(), 2 * seconds))


def _start(instance: Instance, team: Team, budget: StopCriterion, is_joined: bool) -> None:
    hint = budget.incumbent.hint
    # A full greedy start may try every host for each copy, which on a whole this large would outlast the limit.
    if is_joined and hint is not None and team.resume(hint):
        _bound_quickly(instance, budget)
        return
    team.start()
    if team.best.faults:
        _refuse_if_plainly_impossible(instance, team.best.placement)
    _bound_quickly(instance, budget)
    if _chooses_a_mix(instance) and not budget.spent():
        team.start_on(bounds.cheapest_hosts(instance))


def _search_by_team(instance: Instance, team: Team, budget: StopCriterion, seed: int, executor: Executor) -> None:
    team.play(threads=1, until=SOLO_ITERATIONS)
    if not budget.spent(team.iterations):
        _search_and_prove(instance, team, budget, seed, executor)
    if budget.proved() and not team.best.faults:
        team.spare_moves()
    if budget.incumbent.placement is None:
        lacking = [instance.keys[item] for item in obstacles.lacking_items(instance, team.best.placement)]
        cause = f"found no place for {lacking[0]}" if lacking else "broke a spread, an affinity or maxMoves"
        raise obstacles.no_answer(budget, f"the nearest attempt {cause}")


def _refuse_if_plainly_impossible(instance: Instance, placement: Ints) -> None:
    if obstacle := obstacles.plain_obstacle(instance, placement):
        raise NoAnswerError(f"no answer exists: {obstacle}")


def _bound_quickly(instance: Instance, budget: StopCriterion) -> None:
    """A few arrivals often all fit at no cost, and then no linear program is needed to prove that."""
    if len(instance.variant) == 0:
        ceiling = float(np.maximum(instance.value, 0) @ instance.count)
        if math.isclose(budget.incumbent.objective, ceiling, rel_tol=1e-13):
            budget.incumbent.tighten(ceiling)
            return
    budget.incumbent.tighten(bounds.quick_bound(instance))


def _chooses_a_mix(instance: Instance) -> bool:
    """Whether many copies need a host, among hosts of several prices. A greedy choice among those is often poor."""
    waiting = np.count_nonzero(instance.home == NOWHERE)
    return bool(waiting > max(FEWEST_COPIES_FOR_A_MIX, len(instance.home) / 2) and len(set(instance.cost.tolist())) > 1)


def _search_and_prove(instance: Instance, team: Team, budget: StopCriterion, seed: int, executor: Executor) -> None:
    from stowplan_optimizer import columns

    if budget.iterations is not None or budget.threads == 1:
        columns.improve(instance, budget.part(0.3), seed)
        team.play(budget.threads)
        return
    proof = budget.part()
    proving = executor.submit(columns.improve, instance, proof, seed)
    while not budget.spent() and not team.has_stalled():
        team.play_round(budget.threads - (not proving.done()))
    last_word = LAST_WORD_SECONDS[bool((instance.home != NOWHERE).any())]
    if not budget.spent():
        wait([proving], max(last_word, budget.elapsed()))
    proof.cancel()
    proving.result()


def _suits_search_over_time(instance: Instance) -> bool:
    if len(instance.home) < FEWEST_TIMED_COPIES or not instance.is_timed:
        return False
    from stowplan_optimizer import lifetimes

    return lifetimes.applies(instance)


def _search_over_time(instance: Instance, budget: StopCriterion, seed: int, executor: Executor) -> None:
    from stowplan_optimizer import columns, lifetimes

    _refuse_if_plainly_impossible(instance, np.full_like(instance.home, NOWHERE))
    _bound_quickly(instance, budget)
    if budget.iterations is not None or budget.threads == 1:
        columns.improve(instance, budget.part(0.2), seed)
    if budget.iterations is not None:
        lifetimes.improve(instance, budget, seed)
        return
    search = budget.part()

    def work(thread: int) -> None:
        try:
            if thread == 1:
                columns.improve(instance, search.part(0.2), seed)
            lifetimes.improve(instance, search, seed + thread)
        finally:
            search.cancel()

    threads = [executor.submit(work, thread) for thread in range(budget.threads)]
    objective, improved_at = budget.incumbent.objective, search.elapsed()
    while wait(threads, 0.05).not_done:
        if budget.incumbent.objective > objective:
            objective, improved_at = budget.incumbent.objective, search.elapsed()
        elif search.elapsed() > 2 * improved_at + TIMED_PATIENCE * len(instance.home) ** 2:
            search.cancel()
    for thread in threads:
        thread.result()
