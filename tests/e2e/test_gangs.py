"""A leader is bound where its workers will fit, once moves have cleared a rack, and that room is kept for them."""

from tests.e2e.harness.history import is_ready
from tests.e2e.harness.objects import deployment, node, pod, policy
from tests.e2e.harness.processes import eventually
from tests.e2e.scheduling import bound, metric, unbound, waits

GPU, LWS = "nvidia.com/gpu", "leaderworkerset.sigs.k8s.io/"


def member(index):
    labels = {f"{LWS}name": "llm", f"{LWS}group-index": "0", f"{LWS}worker-index": str(index)}
    annotations = {f"{LWS}size": "3", f"{LWS}exclusive-topology": "rack"}
    name = f"llm-0-{index}" if index else "llm-0"
    return pod(name, app="llm", resources={GPU: "8"}, labels=labels, annotations=annotations)


def gpu_node(name):
    return node(name, 16, labels={"rack": name[0]}, resources={GPU: "8"})


def test_moves_clear_a_rack_for_a_leader_and_its_workers(cluster, either_binding):
    cluster.create(gpu_node("b0"), deployment("small", 2, resources={GPU: "1"}))
    eventually(lambda: sum(map(is_ready, cluster.list("Pod"))) == 2)
    cluster.create(*map(gpu_node, ("a0", "b1", "b2")), member(0))
    waits(cluster, "llm-0", saying="no room for them all in one rack")
    eventually(lambda: metric(either_binding.operator, "stowplan_gpus_free") == 30)
    assert metric(either_binding.operator, "stowplan_gpus_kept_apart", cause="movable") == 6

    cluster.create(policy(migration={"mode": "Automatic"}))
    assert bound(cluster, 1, "app=llm", timeout=180)["llm-0"].startswith("b")
    assert set(bound(cluster, 2, "app=small").values()) == {"a0"}
    cluster.create(pod("rival", resources={GPU: "8"}))
    waits(cluster, "rival", saying="the room is reserved for")
    cluster.create(member(1), member(2))
    assert sorted(bound(cluster, 3, "app=llm").values()) == ["b0", "b1", "b2"]
    assert unbound(cluster) == ["rival"]
