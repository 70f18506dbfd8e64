import pytest

from stowplan_optimizer import InputError, Problem
from tests.optimizer.random_problems import random_problem


def document(host=None, service=None, item=None, **rest):
    return {
        "hosts": [{"name": "a", "capacity": {"cpu": 4}, "count": 2} | (host or {})],
        "services": [
            {"name": "web", "items": [{"name": "front", "size": {"cpu": 1}} | (item or {})]} | (service or {})
        ],
    } | rest


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "should be a mapping"),
        ({"hosts": []}, "services: missing"),
        (document(item={"sise": 1}), "services[web].items[front].sise: unknown field"),
        (document(item={"size": {"cpu": -1}}), "items[front].size.cpu: should be greater than or equal to 0, not -1"),
        (document(item={"size": {"cpu": [1, "2Gi"]}}), "size.cpu[1]: should be a valid number, not '2Gi'"),
        (document(item={"size": {"cpu": True}}), "should be a valid number, not True"),
        (document(item={"value": float("nan")}), "value: should be a finite number"),
        (document(host={"count": "many"}), "hosts[a].count: should be 'unlimited', not 'many'"),
        (document(host={"name": "a#1"}), "holds '#'"),
        (
            document(item={"current": ["a"]}),
            "web/front: current: there is no host 'a' (its hosts are written like 'a#0'",
        ),
        (document(item={"current": ["a#0", "a#1"]}), "current lists 2 hosts, but count is only 1"),
        (document(item={"hosts": ["b"]}), "web/front: hosts: there is no host or pool 'b'"),
        (document(item={"start": 3, "end": 3}), "end (3) must come after start (3)"),
        (document(item={"wave": {"cpu": {"amplitude": 2}}}), "demand would be negative"),
        (document(item={"minCount": 0}), "every minCount is 0"),
        (document(item={"count": 2_000_000_000}), "more than 10,000,000 copies"),
        (document(service={"limits": {"db": 0}}), "web: limits: there is no service or item 'db'"),
        (document(pools={"a": []}), "the host or pool name 'a' is used twice"),
        (document(spreads=[{"of": ["web"], "over": "zone"}]), "the label 'zone', which no host has"),
    ],
)
def test_a_bad_problem_is_refused_with_the_cause(data, message):
    with pytest.raises(InputError) as refusal:
        Problem.parse(data)
    assert message in str(refusal.value)


def test_a_problem_survives_being_saved():
    for seed in range(30):
        problem = random_problem(seed)
        assert Problem.parse(problem.model_dump(mode="json", exclude_defaults=True)) == problem
