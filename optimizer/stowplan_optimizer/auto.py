"""The default method: a greedy start, then local search beside column generation, which proves the bound.

With an iteration limit the parts take turns instead of running side by side, so that a seed repeats exactly.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor, wait

from stowplan_optimizer import bounds, obstacles, parts
from stowplan_optimizer.budget import Budget
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.instance import Instance
from stowplan_optimizer.search.team import Team

SOLO_ITERATIONS = 20  # Most small problems are settled within these, without a second thread.
LAST_WORD_SECONDS = 0.25  # for column generation, once the search has stalled


def run(instance: Instance, budget: Budget, seed: int) -> None:
    if parts.pays(instance, budget):
        parts.start_from_parts(instance, budget, seed)
    run_whole(instance, budget, seed)


def run_whole(instance: Instance, budget: Budget, seed: int) -> None:
    budget = budget.part()
    with ThreadPoolExecutor(budget.threads, "stowplan-search") as executor:
        try:
            team = Team(instance, budget, seed, executor)
            team.start()
            if team.best.faults and (obstacle := obstacles.plain_obstacle(instance, team.best.placement)):
                raise NoAnswerError(f"no answer exists: {obstacle}")
            budget.incumbent.tighten(bounds.quick_bound(instance))
            _search(team, budget, 1, until=SOLO_ITERATIONS)
            if not budget.spent(team.iterations):
                _improve(instance, team, budget, seed, executor)
        finally:
            budget.cancel()
    if budget.incumbent.placement is None:
        lacking = [instance.keys[item] for item in obstacles.lacking_items(instance, team.best.placement)]
        cause = f"found no place for {lacking[0]}" if lacking else "broke a spread, an affinity or maxMoves"
        raise obstacles.no_answer(budget, f"the nearest attempt {cause}")


def _search(team: Team, budget: Budget, threads: int, until: float = math.inf) -> None:
    while team.iterations < until and not budget.spent(team.iterations) and not team.has_stalled():
        team.play_round(threads)


def _improve(instance: Instance, team: Team, budget: Budget, seed: int, executor: Executor) -> None:
    from stowplan_optimizer import columns

    over_time = not team.has_stalled() and _suits_lifetime_search(instance)
    if budget.iterations is not None or budget.threads == 1:
        columns.improve(instance, budget.part(0.3), seed)
        if over_time:
            _search_lifetimes(instance, budget, seed)
        else:
            _search(team, budget, budget.threads)
    elif over_time:

        def prove_then_search(thread: int) -> None:
            if thread == 1:
                columns.improve(instance, budget.part(0.2), seed)
            _search_lifetimes(instance, budget, seed + thread)

        others = [executor.submit(prove_then_search, thread) for thread in range(1, budget.threads)]
        _search_lifetimes(instance, budget, seed)
        budget.cancel()
        for other in others:
            other.result()
    else:
        proving = executor.submit(columns.improve, instance, budget, seed)
        while not budget.spent() and not team.has_stalled():
            team.play_round(budget.threads - (not proving.done()))
        wait([proving], min(max(LAST_WORD_SECONDS, budget.elapsed()), budget.remaining()))
        budget.cancel()
        proving.result()


def _suits_lifetime_search(instance: Instance) -> bool:
    if not instance.has_lifetimes:
        return False
    from stowplan_optimizer import lifetimes

    return lifetimes.applies(instance)


def _search_lifetimes(instance: Instance, budget: Budget, seed: int) -> None:
    from stowplan_optimizer import lifetimes

    lifetimes.improve(instance, budget, seed)
