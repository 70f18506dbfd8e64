import math
import os
import random
import signal
import threading
from collections import Counter

import pytest

from stowplan_optimizer import InputError, NoAnswerError, check, generators
from stowplan_optimizer.solver import solve
from tests.optimizer.brute_force import valid_assignments
from tests.optimizer.cases import host, problem, service
from tests.optimizer.random_problems import FEATURES, random_problem


def hosts_of(solution):
    return sorted(name for placed in solution.assignment.values() for name in placed)


def hard_problem():
    """No bound closes its gap, and the search goes on for long."""
    return generators.vector(seed=1, items=300, resources=8, largest=250)


def moves(problem, assignment):
    pairs = [(Counter(item.current), Counter(assignment.get(key, ()))) for key, _, item in problem.items()]
    return sum(min((before - after).total(), (after - before).total()) for before, after in pairs)


def assert_optimal(tiny):
    answers = list(valid_assignments(tiny))
    if not answers:
        with pytest.raises(NoAnswerError):
            solve(tiny, iterations=20)
        return
    solution = solve(tiny, iterations=20)
    check(tiny, solution)
    best = max(objective for _, objective in answers)
    assert solution.objective == pytest.approx(best)
    assert solution.bound >= best - 1e-6
    fewest = min(moves(tiny, assignment) for assignment, objective in answers if objective > best - 1e-9)
    assert moves(tiny, solution.assignment) == fewest


@pytest.mark.parametrize("seed", range(60))
def test_any_mix_of_features_comes_out_optimal(seed):
    assert_optimal(random_problem(seed, copies=4))


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_comes_out_optimal(feature):
    assert_optimal(random_problem(100, {feature, "prices"}, copies=4))


def test_one_dear_host_gives_way_to_two_cheap_empty_ones():
    hosts = [host("dear", 16, cost=8), host("a", 4), host("b", 4)]
    solution = solve(problem(hosts, [service("web", 2, 4, {"current": ["dear"] * 4})]))
    assert hosts_of(solution) == ["a", "a", "b", "b"]
    assert solution.objective == solution.bound == -2


def test_a_saving_below_the_move_cost_is_left_alone():
    hosts = [host("here", 4), host("cheaper", 4, cost=0.99)]
    solution = solve(problem(hosts, [service("web", 1, 4, {"current": ["here"] * 4, "moveCost": 0.05})]))
    assert hosts_of(solution) == ["here"] * 4


def test_free_moves_are_still_made_sparingly():
    current = [f"n#{number}" for number in range(300)]
    services = [service(f"s{number}", 1, item={"current": [name]}) for number, name in enumerate(current)]
    solution = solve(problem([host("n", 4, count=300)], services), iterations=200)
    assert solution.objective == -75
    assert sum(name != solution.assignment[f"s{k}/main"][0] for k, name in enumerate(current)) == 225


def test_a_cap_on_moves_is_spent_where_it_saves_most():
    hosts = [host("dear", 4, cost=5), host("cheap", 4, count=2)]
    services = [service(f"s{k}", 1, item={"current": [name]}) for k, name in enumerate(["dear", "cheap#0", "cheap#1"])]
    assert solve(problem(hosts, services, maxMoves=1)).objective == -2


def test_a_spread_survives_consolidation():
    hosts = [host(zone, 4, count=2, labels={"zone": zone}) for zone in "abc"]
    web = service("web", 1, 6, {"current": [f"{zone}#{k}" for zone in "abc" for k in range(2)]})
    solution = solve(problem(hosts, [web], spreads=[{"of": ["web"], "over": "zone"}]))
    assert solution.objective == -3
    assert [name[0] for name in hosts_of(solution)] == list("aabbcc")


def test_a_perfect_packing_is_found_when_no_host_is_spare():
    rng = random.Random(3)
    cuts = [sorted(rng.sample(range(10, 90), 3)) for _ in range(25)]
    sizes = [high - low for cut in cuts for low, high in zip([0, *cut], [*cut, 100], strict=True)]
    services = [service(f"s{k}", size) for k, size in enumerate(sizes)]
    assert solve(problem([host("n", 100, count=25)], services), iterations=500).objective == -25


def test_a_small_cost_counts_beside_a_huge_penalty():
    hosts = [host("dear", 4, cost=0.02), host("cheap", 4, cost=0.01)]
    services = [service(f"s{k}", 1, item={"current": ["dear"]}, optional=True, penalty=1e13) for k in range(3)]
    assert hosts_of(solve(problem(hosts, services), iterations=20)) == ["cheap"] * 3


def test_elastic_services_come_close_to_the_bound():
    assert solve(generators.elastic(seed=5, hosts=100), iterations=100).gap < 0.001


def test_scraps_of_free_room_do_not_hide_a_better_host_type():
    hosts = [host("tiny", 10, count=200), host("large", 70, cost=8, count="unlimited")]
    web = service("web", 7, 200, {"current": [f"tiny#{number}" for number in range(200)]})
    assert solve(problem(hosts, [web]), iterations=100).objective == -160


def test_a_seed_repeats_exactly_on_two_threads():
    packing = generators.vector(seed=2, items=1_500, resources=6, largest=280)
    first, again, other = (solve(packing, seed=seed, iterations=60) for seed in (7, 7, 8))
    assert first == again
    assert first.assignment != other.assignment


def test_a_small_problem_does_not_sit_out_the_limit():
    services = [service(f"s{k}", 1, 3, {"current": ["n#0"] * 3}) for k in range(2)]
    rule = {"of": ["s0", "s1"], "maxSkew": 2}
    assert solve(problem([host("n", 8, count=3)], services, spreads=[rule]), time_limit=math.inf).objective == -3


def test_the_target_gap_ends_the_search():
    assert 0 < solve(hard_problem(), time_limit=math.inf, gap=0.3).gap <= 0.3


def test_no_time_at_all_still_gives_an_answer():
    assert len(solve(hard_problem(), time_limit=0).assignment) == 300


def test_the_stop_event_ends_the_search():
    stop = threading.Event()
    assert solve(hard_problem(), time_limit=math.inf, stop=stop, progress=lambda _: stop.set()).gap > 0


def test_ctrl_c_returns_the_best_answer_and_restores_the_handler():
    seen = []

    def interrupt_once(progress):
        seen.append(progress.objective)
        if len(seen) == 3:
            os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert solve(hard_problem(), time_limit=math.inf, progress=interrupt_once).objective == max(seen)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_start_is_never_made_worse():
    good = solve(hard_problem(), iterations=20)
    assert solve(hard_problem(), time_limit=0).objective < good.objective
    assert solve(hard_problem(), time_limit=0, start=good).objective == good.objective


def test_an_invalid_start_is_mended():
    two = problem([host("n", 4, count=2)], [service("web", 3, count=2)])
    assert hosts_of(solve(two, start={"web/main": ["n#0", "n#0"], "gone/main": ["x"]})) == ["n#0", "n#1"]


@pytest.mark.parametrize(
    ("hosts", "services", "objective"),
    [
        ([], [], 0),
        ([host("n", 1)], [], 0),
        ([], [service("web", 1) | {"optional": True, "penalty": 2}], -2),
        ([host("n", 1, count=0)], [service("web", 1) | {"optional": True}], 0),
        ([host("n", 0)], [{"name": "web", "items": [{"name": "pod", "count": 3}]}], -1),
        ([host("n", 2**50, count=2)], [service("a", 2**50), service("b", 1)], -2),
    ],
)
def test_degenerate_problems(hosts, services, objective):
    assert solve(problem(hosts, services), iterations=20).objective == objective


@pytest.mark.parametrize(
    ("web", "cause"),
    [
        (service("web", 5), "no answer exists: web/main needs 5 of cpu, but no host that it may use has over 4"),
        (service("web", 1, item={"hosts": []}), "no answer exists: web/main has no host that it may use"),
        (service("web", 3, count=3), "no answer exists: the required services need 9 of cpu, but .* only 8"),
        (service("web", 1, count=3) | {"maxPerHost": 1}, "no answer exists: .*no place for web/main"),
    ],
)
def test_no_answer_names_the_cause(web, cause):
    with pytest.raises(NoAnswerError, match=cause):
        solve(problem([host("n", 4, count=2)], [web]))


@pytest.mark.parametrize(
    "setting", [{"time_limit": -1}, {"gap": math.nan}, {"seed": -1}, {"iterations": -1}, {"threads": 0}]
)
def test_bad_settings_are_refused(setting):
    with pytest.raises(InputError, match="must be"):
        solve(problem([], []), **setting)
