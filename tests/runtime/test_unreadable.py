from stowplan.kube.client import NODES, PODS
from stowplan.model.parse import parse_object
from stowplan.runtime.unreadable import placeholder_for_unreadable
from tests import builders as b
from tests.scheduling.world import World


def placed_beside(unreadable):
    world = World(b.node("n1"), [b.pod(f"p{i}") for i in range(4)])
    world.cache.put(placeholder_for_unreadable(PODS, unreadable, None))
    return world.plan()


def test_a_pod_with_an_unreadable_rule_keeps_its_size():
    assert len(placed_beside(b.pod("odd", "n1", 3, affinity=7))) == 1


def test_a_pod_of_unreadable_size_closes_its_node():
    assert placed_beside(b.pod("odd", "n1", "a lot")) == {}


def test_an_unreadable_pod_is_not_bound_directly():
    assert "odd" not in placed_beside(b.pod("odd", None, "1m", affinity=7))


def test_an_unreadable_node_takes_no_more_pods():
    assert not placeholder_for_unreadable(NODES, {}, parse_object(b.node("n1"))).ready
