import math

import pytest

from stowplan_optimizer import generators
from stowplan_optimizer.errors import InputError
from tests.optimizer.cases import bins, host, problem, service
from tests.optimizer.methods.running import SET_PARTITIONING, jobs, run


@pytest.mark.parametrize("name", SET_PARTITIONING)
def test_set_partitioning_beats_first_fit_decreasing(name):
    assert run(name, bins(100, [44, 44, 32, 32, 24, 24])).objective == -2


def test_the_full_set_refuses_what_it_cannot_list():
    with pytest.raises(InputError, match=r"would not finish.*partition-columns"):
        run("full-set", generators.partition(items=100))


def test_an_item_too_large_for_a_block_of_the_mean_size_is_still_placed():
    assert run("full-set-size", bins(100, [100] + [12] * 6)).objective == -2


def test_the_parallel_method_packs_groups_apart():
    assert run("partition-columns-parallel", bins(100, [33] * 100)).objective == -2 * math.ceil(50 / 3)


def test_the_parallel_method_has_an_answer_when_no_time_is_left():
    assert run("partition-columns-parallel", bins(100, [33] * 100), time_limit=0).objective == -34


def test_labelling_proves_fire_ups():
    found = run("temporal-columns", jobs(10, [(0, 1, 5), (2, 3, 5), (3, 4, 5), (6, 7, 5)]))
    assert (found.objective, found.bound) == (-4, -4)


def test_elastic_columns_move_to_the_nearer_host():
    hosts = [host(name, 4, cost, labels={"zone": name[0]}) for name, cost in (("x1", 9), ("y1", 1), ("x2", 1))]
    case = problem(hosts, [service("a", 4, item={"current": ["x1"], "moveCost": 1})], moveDistance={"zone": 2})
    assert run("elastic-columns", case).assignment == {"a/main": ["x2"]}


def test_elastic_columns_assign_what_a_greedy_packing_cannot():
    items = [{"name": f"i{k}", "size": {"cpu": size}} for k, size in enumerate([44, 44, 32, 32, 24, 24])]
    assert run("elastic-columns", problem([host("h", 100, count=2)], [{"name": "s", "items": items}])).objective == -2


def test_elastic_columns_stop_at_the_target_gap():
    assert run("elastic-columns", generators.elastic(hosts=12), gap=0.15).gap <= 0.15
