import json

import pytest
from click.testing import CliRunner

from stowplan.cli import main
from tests.builders import dump, node, pod


def plan(*objects, flags=()):
    result = CliRunner().invoke(
        main, ["plan", "-", "--tight", "-o", "json", "--iterations", "50", *flags], input=json.dumps(dump(*objects))
    )
    found = json.loads(result.stdout)
    costs = found["costByNamespace"]["namespaces"] | {"(idle)": found["costByNamespace"]["idle"]}
    for side in ("before", "after"):
        assert sum(each[side] for each in costs.values()) == pytest.approx(found["cost"][side])
    return {name: (round(each["before"], 6), round(each["after"], 6)) for name, each in costs.items()}


def quarter(name, on, namespace, **more):
    return pod(name, on, cpu=1, memory="4Gi", namespace=namespace, **more)


def test_a_namespace_pays_for_its_share_of_each_node_and_the_rest_is_idle():
    nodes = [node("dear", price=8), node("cheap", price=4), node("empty", price=100)]
    pods = [quarter("a", "dear", "shop"), quarter("b", "cheap", "data"), quarter("waits", None, "new")]
    daemons = [quarter(f"agent-{on}", on, "system", owner="DaemonSet") for on in ("dear", "cheap", "empty")]
    assert plan(nodes, pods, daemons) == {
        "system": (3, 1),
        "shop": (2, 1),
        "data": (1, 1),
        "new": (0, 1),
        "(idle)": (6, 0),
    }


def test_an_unused_gpu_is_idle_cost_and_not_the_neighbours():
    gpu = node("gpu", price=1.184)  # the default rates for 4 cores, 16 GiB and a GPU
    gpu["status"]["allocatable"]["nvidia.com/gpu"] = "1"
    assert plan(gpu, quarter("a", "gpu", "shop")) == {"shop": (0.046, 0.046), "(idle)": (1.138, 1.138)}


def test_an_overcommitted_node_is_charged_once():
    assert plan(node("n", price=6), [quarter(f"p{k}", "n", "shop") for k in range(6)]) == {
        "shop": (6, 6),
        "(idle)": (0, 0),
    }


def test_before_a_what_if_is_the_cluster_of_today():
    cluster = [node("a", price=4), node("b", price=8), quarter("p", "a", "shop")]
    assert plan(cluster, flags=["--without-node", "a"]) == {"shop": (1, 2), "(idle)": (3, 6)}
