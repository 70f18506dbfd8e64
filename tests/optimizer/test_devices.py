"""Devices in the optimizer: the model, the checker, the bound and the search."""

import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from stowplan_optimizer import InputError, InvalidSolutionError, NoAnswerError, Problem, Solution, bound, check, solve
from stowplan_optimizer.instance import build_instance
from stowplan_optimizer.parts.part import Part


def share(memory=None, **fields):
    return {**({} if memory is None else {"size": {"memory": memory}}), **fields}


def problem(*items, devices=({"count": 2, "capacity": {"memory": 100}},), hosts="unlimited", **fields):
    """Each item is its count and its share, or a whole item."""
    items = [each if isinstance(each, dict) else {"count": each[0], "devices": each[1:]} for each in items]
    services = [{"name": "s", "items": [{"name": str(k), **each} for k, each in enumerate(items)]}]
    host = {"name": "h", "capacity": {}, "cost": 1, "count": hosts, "devices": devices}
    return Problem.parse({"hosts": [host], "services": services, **fields})


@pytest.mark.parametrize(
    ("items", "hosts"),
    [
        ([(6, share(60))], 3),  # Their sum would fit on two hosts.
        ([(12, share(34))], 3),
        ([(12, share(26)), (4, share(75))], 4),
        ([(3, share()), (2, share(1))], 2),
        ([(3, share(count=2)), (1, share(1))], 4),
        ([(4, share(50, count=2))], 2),
        ([(1, share(50)), (1, share(40)), (3, share(30)), (1, share(20))], 1),  # First fit needs a third device.
        ([(2, share(70), share(30)), (1, share(1))], 2),
    ],
)
def test_a_share_lies_on_one_device_and_the_bound_knows_it(items, hosts):
    found = solve(problem(*items), iterations=10)
    assert (found.objective, found.bound) == (-hosts, -hosts)
    assert bound(problem(*items), reached=-hosts) == -hosts


def test_a_share_has_its_size_on_each_kind_of_device_and_uses_only_those_that_it_names():
    devices = [{"name": "small", "capacity": {"memory": 40}}, {"name": "large", "capacity": {"memory": 80}}]
    halves = problem((4, share(20, perDevice={"large": {"memory": 40}})), devices=devices)
    assert sorted(solve(halves, iterations=5).devices["s/0"]) == [[0], [0], [1], [1]]
    picky = solve(problem((4, share(20, only=["small"])), devices=devices), iterations=5)
    assert (picky.objective, picky.bound, picky.devices) == (-2, -2, {"s/0": [[0]] * 4})
    with pytest.raises(NoAnswerError, match="no answer exists"):
        solve(problem((1, share(81)), devices=devices), iterations=5)


def running(*cards, memory=40, **fields):
    current = {"current": [f"h#{host}" for host, _ in cards], "currentDevices": [[card] for _, card in cards]}
    return {"count": len(cards), "devices": [share(memory)], "moveCost": 0.01, **current, **fields}


def test_a_copy_that_stays_keeps_its_device():
    together, apart = running((0, 0), (0, 0), hosts=["h#0"]), running((0, 0), (0, 1), hosts=["h#0"])
    assert solve(problem(together, (1, share())), iterations=5).objective == -1
    found = solve(problem(apart, (1, share())), iterations=5)
    assert (found.objective, found.devices["s/0"]) == (-2, [[0], [1]])


def test_a_part_keeps_the_devices_of_its_own_copies():
    instance = build_instance(problem(running((0, 0), (1, 1)), hosts=2))
    part = Part(instance, np.array([1], np.int32), np.array([1], np.int32))
    assert solve(part.problem, iterations=2).devices == {"s/0": [[1]]}


@pytest.mark.parametrize(
    ("devices", "fault"),
    [
        ({"s/0": [[1]], "s/1": [[0, 1]], "s/2": [[2]]}, "stays on h#0, but not on its devices"),
        ({"s/1": [[0, 0]]}, "one device twice"),
        ({"s/1": [[0]]}, "has 1 devices, not 2"),
        ({"s/1": [[1, 9]]}, "device 9, which is not there"),
        ({"s/1": [[0, 1]]}, "device 0 of h#0 holds 110 of memory, but has only 100"),
        ({"s/2": [[1]]}, "device 1 of h#0 is taken whole, but 2 shares lie on it"),
        ({"s/2": [[4]]}, "may not use device 4"),
        ({"s/2": []}, "1 copies placed, but devices for 0"),
        ({"s/3": [[0]]}, "asks for none"),
    ],
)
def test_the_checker_counts_device_by_device(devices, fault):
    listed = [{"count": 4, "capacity": {"memory": 100}}, {"name": "other"}]
    stated = problem(running((0, 0)), (1, share(70, count=2)), (1, share(only=["device"])), {}, devices=listed)
    right = Solution(
        {f"s/{k}": ["h#0"] for k in range(4)}, -1, -1, devices={"s/0": [[0]], "s/1": [[1, 2]], "s/2": [[3]]}
    )
    check(stated, right)
    with pytest.raises(InvalidSolutionError, match=fault):
        check(stated, replace(right, devices=right.devices | devices))


@pytest.mark.parametrize(
    ("item", "fault"),
    [
        ((1, share(only=["t4"])), "no host has a device named 't4'"),
        (running((0, 2)), "h#0 has no device 2"),
        (running((0, 0), currentDevices=[[0, 1]]), "lists 2 devices for a copy that takes 1"),
        (running((0, 0), currentDevices=[[0], [1]]), "one list for each host in current"),
        ({"devices": [share()], "end": 5}, "cannot have items with a start or an end"),
        ((1, share(count=10**6)), "count"),
    ],
)
def test_bad_devices_are_named(item, fault):
    with pytest.raises(InputError, match=fault):
        problem(item)


def test_a_method_that_knows_no_devices_says_so():
    with pytest.raises(InputError, match="cp-sat cannot take a problem with devices; use auto"):
        solve(problem((1, share())), method="cp-sat")


def random_problem(chance):
    def amounts(low, high):
        return {"memory": chance.randint(low, high), "cores": chance.randint(0, high)}

    kinds = [
        [{"name": name, "capacity": amounts(6, 10)} for name in "ab"],
        [{"name": "a", "count": 2, "capacity": amounts(6, 10)}],
    ]
    hosts = [
        {"name": f"h{k}", "capacity": {"cpu": 3}, "cost": chance.randint(1, 4), "devices": own}
        for k, own in enumerate(kinds)
    ]
    services = []
    for k in range(4):
        asked = {
            "size": chance.choice([None, amounts(1, 6), amounts(1, 4)]),
            "only": chance.choice([None, None, ["a"]]),
        }
        item = {
            "name": "i",
            "size": {"cpu": 1},
            "value": chance.randint(2, 9),
            "devices": [asked | {"count": chance.choice([1, 1, 2])}],
        }
        services.append({"name": f"s{k}", "optional": True, "items": [item]})
    return Problem.parse({"hosts": hosts, "services": services})


def best_by_trying_all(stated):
    def places(item):
        return [None, *product(stated.hosts, combinations(range(2), item.devices[0].count))]

    best, items = 0.0, list(stated.items())
    for choice in product(*(places(item) for _, _, item in items)):
        placed = [(key, item, *place) for (key, _, item), place in zip(items, choice, strict=True) if place]
        worth = sum(item.value for _, item, _, _ in placed) - sum(
            {host.name: host.cost for _, _, host, _ in placed}.values()
        )
        if worth > best and max(Counter(host.name for _, _, host, _ in placed).values()) <= 3:
            devices = {key: [list(numbers)] for key, _, _, numbers in placed}
            with suppress(InvalidSolutionError):
                check(stated, Solution({key: [host.name] for key, _, host, _ in placed}, worth, worth, devices=devices))
                best = worth
    return best


@pytest.mark.parametrize("seed", range(15))
def test_small_problems_get_the_best_answer_and_a_true_bound(seed):
    stated = random_problem(random.Random(seed))
    found = solve(stated, iterations=5)
    assert found.objective == best_by_trying_all(stated) <= found.bound
