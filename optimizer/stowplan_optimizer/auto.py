"""The default method: a greedy start, then local search in parallel with column generation, which proves the bound.

With an iteration limit the two run one after the other, so that a seed gives the same answer every time. `columns` and
`lifetimes` are imported only when needed, since most small problems are solved without them.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor, wait

import numpy as np

from stowplan_optimizer import bounds, closing, infeasibility, parts
from stowplan_optimizer.errors import NoAnswerError
from stowplan_optimizer.guidance import use_relaxations
from stowplan_optimizer.instance import NOWHERE, Instance, Ints, build_instance
from stowplan_optimizer.parts.pools import independent_pools
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.search.parallel import ParallelSearch
from stowplan_optimizer.solution import MATERIAL_BOUND, START, leading
from stowplan_optimizer.stop_criterion import Incumbent, StopCriterion

SOLO_ITERATIONS = 20  # before a second thread is worth starting
UNSPLIT_SHARE = 0.1  # of the time, at most, before a large problem is split
FEWEST_COPIES_FOR_A_MIX = 50
FEWEST_TIMED_COPIES = 16  # for the temporal search
TIMED_PATIENCE = 0.004  # seconds without gain for each pair of copies, after which the temporal search gives up
# How long column generation may go on once the search has stalled, with and without a placement to fall back on.
PROOF_WAIT_SECONDS = {True: 0.25, False: 3.0}
CLOSING_SECONDS = {True: 0.5, False: 3.0}  # and CP-SAT after that
# About what writing out and checking an answer takes.
CHECK_SECONDS_A_COPY, CHECK_SECONDS_AN_ITEM = 6e-6, 10e-6
_LEAST_SECONDS_A_POOL = 1.0  # With less, starting each pool's search takes much of its time.


def run(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    if parts.pays(instance, criterion):
        criterion = _leaving_time_to_check(instance, criterion)
        # Over time, each part would need hosts for a peak of its own.
        if not _suits_temporal_search(instance):
            _search_before_splitting(instance, criterion.part(UNSPLIT_SHARE), seed)
            if not criterion.proved():
                criterion.incumbent.hint = parts.solve_in_parts(run_whole, instance, criterion, seed)
                run_whole(instance, criterion, seed, is_joined=True)
            return
    pools = independent_pools(instance) if criterion.remaining() >= 2 * _LEAST_SECONDS_A_POOL else []
    if pools and criterion.remaining() >= _LEAST_SECONDS_A_POOL * len(pools):
        _solve_apart(instance, pools, criterion, seed)
    else:
        run_whole(instance, criterion, seed)


def run_whole(
    instance: Instance, criterion: StopCriterion, seed: int, share: float = 1.0, *, is_joined: bool = False
) -> None:
    """Solve without splitting into parts.

    If this problem is itself a part, `share` is its fraction of the larger one. If `is_joined`, the incumbent's hint is
    the joined answers of this problem's parts.
    """
    criterion = criterion.part()
    with ThreadPoolExecutor(criterion.threads, "stowplan-search") as executor:
        try:
            if _suits_temporal_search(instance):
                _temporal_search(instance, criterion, seed, executor)
                if criterion.incumbent.placement is not None:
                    return
            search = ParallelSearch(instance, criterion, seed, executor, share)
            _start(instance, search, criterion, is_joined)
            _search_from_start(instance, search, criterion, seed, executor)
        finally:
            criterion.cancel()


def _solve_apart(instance: Instance, pools: list[Problem], criterion: StopCriterion, seed: int) -> None:
    """Each pool gets its share of the time that is left, so the large ones inherit what the small do not need."""
    whole = criterion.incumbent
    _bound_quickly(instance, criterion)
    if whole.placement is not None and criterion.proved():
        return
    answer = instance.assignment(instance.home if whole.hint is None else whole.hint)
    left, solved = len(instance.home), list[Incumbent]()
    for pool in map(build_instance, pools):
        own = criterion.part(len(pool.home) / left)
        own.incumbent, left = Incumbent(), left - len(pool.home)
        own.incumbent.devices_hold = pool.devices.holds if pool.devices else None
        if whole.hint is not None:
            start = own.incumbent.hint = pool.placement(answer)
            if whole.placement is not None:
                own.incumbent.offer(start, pool.objective(start), pool.moves(start), START)
        run_whole(pool, own, seed)
        assert own.incumbent.placement is not None
        answer |= pool.assignment(own.incumbent.placement)
        solved.append(own.incumbent)
        if whole.placement is not None or not left:
            placement = instance.placement(answer)
            by = leading((each.found_by, -each.objective * (each.found_by != START)) for each in solved)
            whole.offer(placement, instance.objective(placement), instance.moves(placement), by)
    total = math.fsum(each.bound for each in solved)
    whole.tighten(total * (1 - 1e-14), leading((each.proved_by, -each.bound) for each in solved))


def _search_before_splitting(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    """Search briefly from a valid start. That often reaches the target gap, and costs far less than splitting."""
    if (start := criterion.incumbent.placement) is None:
        return
    with ThreadPoolExecutor(1, "stowplan-search") as executor:
        search = ParallelSearch(instance, criterion, seed, executor, 1.0)
        if search.resume(start):
            _bound_quickly(instance, criterion)
            _search_while_the_gap_halves(search, criterion)
            if criterion.proved():
                search.reduce_moves()


def _search_while_the_gap_halves(search: ParallelSearch, criterion: StopCriterion) -> None:
    incumbent, gap = criterion.incumbent, math.inf
    while 0 < (left := incumbent.bound - incumbent.objective) < gap / 2:
        gap = left
        search.run_rounds(threads=1, until=search.iterations + SOLO_ITERATIONS)


def _leaving_time_to_check(instance: Instance, criterion: StopCriterion) -> StopCriterion:
    """The search keeps at least half of the time, since its first seconds gain the most."""
    seconds = CHECK_SECONDS_A_COPY * len(instance.home) + CHECK_SECONDS_AN_ITEM * len(instance.count)
    return criterion.part(1 - seconds / max(criterion.remaining(), 2 * seconds))


def _start(instance: Instance, search: ParallelSearch, criterion: StopCriterion, is_joined: bool) -> None:
    hint = criterion.incumbent.hint
    # A full greedy start may try every host for each copy, which on a whole this large would outlast the limit.
    if is_joined and hint is not None and search.resume(hint):
        _bound_quickly(instance, criterion)
        return
    search.start()
    if search.best.faults:
        _refuse_if_plainly_impossible(instance, search.best.placement)
    _bound_quickly(instance, criterion)
    if _chooses_a_mix(instance) and not criterion.is_met():
        search.start_on(bounds.cheapest_hosts(instance))


def _search_from_start(
    instance: Instance, search: ParallelSearch, criterion: StopCriterion, seed: int, executor: Executor
) -> None:
    search.run_rounds(threads=1, until=SOLO_ITERATIONS)
    if not criterion.is_met(search.iterations):
        _search_and_prove(instance, search, criterion.part(0.7 if closing.is_small(instance) else 1), seed, executor)
        closing.close(instance, criterion, seed, CLOSING_SECONDS[bool((instance.home != NOWHERE).any())])
    if criterion.proved() and not search.best.faults:
        search.reduce_moves()
    if criterion.incumbent.placement is None:
        lacking = [instance.keys[item] for item in infeasibility.lacking_items(instance, search.best.placement)]
        cause = f"found no place for {lacking[0]}" if lacking else "broke a spread, an affinity or maxMoves"
        raise infeasibility.no_answer(criterion, f"the nearest attempt {cause}")


def _refuse_if_plainly_impossible(instance: Instance, placement: Ints) -> None:
    if obstacle := infeasibility.simple_cause(instance, placement):
        raise NoAnswerError(f"no answer exists: {obstacle}")


def _bound_quickly(instance: Instance, criterion: StopCriterion) -> None:
    """A few arrivals often all fit at no cost, and then no linear program is needed to prove that."""
    if len(instance.variant) == 0:
        ceiling = float(np.maximum(instance.value, 0) @ instance.count)
        if math.isclose(criterion.incumbent.objective, ceiling, rel_tol=1e-13):
            criterion.incumbent.tighten(ceiling, MATERIAL_BOUND)
            return
    criterion.incumbent.tighten(bounds.quick_bound(instance), MATERIAL_BOUND)


def _chooses_a_mix(instance: Instance) -> bool:
    """Whether many copies are unplaced and hosts differ in price. A greedy choice of host types is then often poor."""
    waiting = np.count_nonzero(instance.home == NOWHERE)
    return bool(waiting > max(FEWEST_COPIES_FOR_A_MIX, len(instance.home) / 2) and len(set(instance.cost.tolist())) > 1)


def _search_and_prove(
    instance: Instance, search: ParallelSearch, criterion: StopCriterion, seed: int, executor: Executor
) -> None:
    if criterion.iterations is not None or criterion.threads == 1:
        use_relaxations(instance, criterion, seed, share=0.3)
        search.run_rounds(criterion.threads)
        return
    proof = criterion.part()
    proving = executor.submit(use_relaxations, instance, proof, seed)
    bound, tightened_at = criterion.incumbent.bound, math.inf
    while not criterion.is_met() and not search.has_stalled():
        search.run_round(criterion.threads - (not proving.done()))
        if criterion.incumbent.bound < bound:
            bound, tightened_at = criterion.incumbent.bound, criterion.elapsed()
    if not criterion.is_met():
        wait([proving], proof_wait(criterion.elapsed(), tightened_at, is_placed=bool((instance.home != NOWHERE).any())))
    proof.cancel()
    proving.result()


def proof_wait(elapsed: float, tightened_at: float, *, is_placed: bool) -> float:
    """As long again as the search took. With a placement to fall back on, not if the bound has stalled too."""
    has_stalled = is_placed and elapsed > 3 * tightened_at
    return max(PROOF_WAIT_SECONDS[is_placed], 0 if has_stalled else elapsed)


def _suits_temporal_search(instance: Instance) -> bool:
    if len(instance.home) < FEWEST_TIMED_COPIES or not instance.is_timed:
        return False
    from stowplan_optimizer import lifetimes

    return lifetimes.applies(instance)


def _temporal_search(instance: Instance, criterion: StopCriterion, seed: int, executor: Executor) -> None:
    from stowplan_optimizer import columns, lifetimes

    _refuse_if_plainly_impossible(instance, np.full_like(instance.home, NOWHERE))
    _bound_quickly(instance, criterion)
    if criterion.iterations is not None or criterion.threads == 1:
        columns.improve(instance, criterion.part(0.2), seed)
    if criterion.iterations is not None:
        lifetimes.improve(instance, criterion, seed)
        return
    search = criterion.part()

    def work(thread: int) -> None:
        try:
            if thread == 1:
                columns.improve(instance, search.part(0.2), seed)
            lifetimes.improve(instance, search, seed + thread)
        finally:
            search.cancel()

    threads = [executor.submit(work, thread) for thread in range(criterion.threads)]
    objective, improved_at = criterion.incumbent.objective, search.elapsed()
    while wait(threads, 0.05).not_done:
        if criterion.incumbent.objective > objective:
            objective, improved_at = criterion.incumbent.objective, search.elapsed()
        elif search.elapsed() > 2 * improved_at + TIMED_PATIENCE * len(instance.home) ** 2:
            search.cancel()
    for thread in threads:
        thread.result()
