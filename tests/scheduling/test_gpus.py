"""Arrivals in a cluster with GPUs."""

import pytest

from tests import builders as b
from tests import dra
from tests import gpus as g
from tests.scheduling.world import World


def test_cpu_pods_leave_a_paid_gpu_node_what_its_free_gpus_need():
    world = World(g.plain_node("gpu"), g.plain_pod("infer", "gpu"), [b.node(f"cpu{k}", 32) for k in range(3)])
    world.put([b.pod(f"etl{k}", cpu=30) for k in range(3)])
    assert sorted(world.bind().values()) == ["cpu0", "cpu1", "cpu2"]
    world.put(b.pod("small", cpu=3))
    assert world.bind() == {"small": "gpu"}
    world.put([g.plain_pod(f"infer{k}") for k in range(7)])
    assert list(world.bind().values()) == ["gpu"] * 7


def test_a_cpu_pod_that_has_no_other_node_does_not_wait():
    assert World(g.plain_node("gpu"), g.plain_pod("infer", "gpu"), b.pod("etl", cpu=30)).bind() == {"etl": "gpu"}


def test_a_gpu_pod_goes_where_it_leaves_the_other_gpus_their_cpu():
    running = [g.plain_pod("p", "tight", cpu=12), g.plain_pod("q", "roomy", cpu=12)]
    world = World(g.plain_node("tight", 4, cpu=48), g.plain_node("roomy", 4), running, g.plain_pod("hungry", cpu=36))
    assert world.bind() == {"hungry": "roomy"}


def test_no_gpu_node_is_opened_while_many_gpus_in_use_are_free():
    running = [g.plain_node("used", 4, cpu=48), g.plain_pod("p", "used", cpu=12), g.plain_node("empty", 1)]
    assert World(running, g.plain_pod("hungry", cpu=36)).bind() == {"hungry": "used"}


@pytest.mark.parametrize("name", g.SCHEDULERS)
def test_the_operator_binds_no_share_of_another_scheduler(name):
    node, pod = g.SCHEDULERS[name]
    world = World(node("a"), pod("p", memory=500))
    assert world.plan() == {}
    assert f"a GPU share ({name})" in world.why("p").message


@pytest.mark.parametrize(
    ("objects", "allocated"),
    [
        (
            [
                b.node("n", resources={"nvidia.com/mig-1g.20gb": 32}),
                b.pod("p", "n", resources={"nvidia.com/mig-1g.20gb": 32}),
            ],
            8,
        ),
        ([g.plain_node("n"), dra.gpus("n", 8), dra.device_class(), g.plain_pod("p", "n", cards=8)], 8),
        (
            [
                g.plain_node("n", 32, labels={"nvidia.com/gpu.replicas": "4"}),
                g.plain_pod("p", "n", cards=4),
                g.kai_node("k"),
                g.kai_pod("s", "k", 500, 0),
            ],
            1,
        ),
    ],
    ids=["partitions", "a device plugin beside DRA", "time slices beside KAI"],
)
def test_gpus_are_counted_as_physical_cards(objects, allocated):
    assert World(objects).cache.state.devices.gpus("n")[:2] == (8, allocated)
