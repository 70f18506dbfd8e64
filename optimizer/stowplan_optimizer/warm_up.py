"""Compiles or loads the default method's kernels ahead of time: `python -m stowplan_optimizer.warm_up`."""

from typing import Any

from stowplan_optimizer import columns, lifetimes
from stowplan_optimizer.instance import Instance, build_instance
from stowplan_optimizer.problem import Problem
from stowplan_optimizer.search.worker import warm_up_search
from stowplan_optimizer.stop_criterion import StopCriterion


def warm_up() -> None:
    plain = _sample(lambda k: {})
    timed = _sample(lambda k: {"start": k % 4, "end": k % 4 + 2})
    warm_up_search(plain)
    lifetimes.improve(timed, StopCriterion(iterations=200), 0)
    shares = _sample(lambda k: {"devices": [{"size": {"memory": 1}}]})
    assert shares.devices
    shares.devices.pack(0, ((0, 1),))
    vectors = _sample(lambda k: {"size": {"cpu": 26 + 3 * k, "memory": 60 - 2 * k}})
    waves = _sample(lambda k: {"wave": {"cpu": {"amplitude": 9, "phase": k}}})
    for instance in (plain, vectors, waves, timed):
        columns.improve(instance, StopCriterion(iterations=50), 0)


def _sample(extra: Any) -> Instance:
    """Items that fill hosts badly, so that no bound settles the problem before the kernels run."""
    items = [{"name": f"i{k}", "count": 2, "size": {"cpu": 26 + 3 * k}} | extra(k) for k in range(12)]
    hosts = [{"name": "host", "capacity": {"cpu": 100, "memory": 100}, "cost": 1, "count": "unlimited"}]
    hosts[0]["devices"] = [{"capacity": {"memory": 2}}]
    return build_instance(Problem.parse({"hosts": hosts, "services": [{"name": "s", "items": items}], "fireUpCost": 1}))


if __name__ == "__main__":
    warm_up()
