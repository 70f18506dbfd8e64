"""The incremental state against the plain rules, through long runs of random changes."""

import gc
import pickle
import random
from collections import Counter

from stowplan.model.node_index import first_refusal
from stowplan.model.parse import parse_object, parse_pod
from stowplan.state.cluster_state import ClusterState
from tests import builders as b
from tests.state import random_clusters
from tests.state.plain_rules import PlainRules

NODES = [f"n{index}" for index in range(5)]


def change_something(rng, state, objects):
    """Make one random change, both to the state and to the list of raw objects."""
    node, action = rng.choice(NODES), rng.random()
    if action < 0.25:
        old = rng.choice([each for each in objects if each["kind"] in ("Pod", "Node")])
        objects.remove(old)
        state.remove(parse_object(old))
    elif action < 0.45:
        pod = rng.choice([each for each in objects if each["kind"] == "Pod" and each["status"]["phase"] == "Running"])
        if rng.random() < 0.3:
            pod["spec"].pop("nodeName", None)
            state.unplace(parse_pod(pod))
        else:
            pod["spec"]["nodeName"] = node
            state.place(state.pods[parse_pod(pod).key], node)
    else:
        new = rng.choice(
            [
                random_clusters.node(rng, node),
                random_clusters.pod(rng, f"p{rng.randrange(16)}", node),
                random_clusters.namespace(rng, "blue"),
                rng.choice(random_clusters.storage(rng)),
            ]
        )
        record = parse_object(new)
        same = [each for each in objects if each["kind"] == new["kind"] and parse_object(each).key == record.key]
        objects[:] = [each for each in objects if each not in same] + [new]
        state.add(record)


def test_every_answer_agrees_with_the_plain_rules_after_any_changes():
    deciding = Counter()
    for seed in range(25):
        rng = random.Random(seed)
        objects = random_clusters.cluster(rng)
        state = ClusterState(b.snapshot(objects))
        probes = [(raw, parse_pod(raw)) for raw in (random_clusters.pod(rng, f"new{index}") for index in range(8))]
        for _ in range(6):
            plain = PlainRules(objects)
            for raw, pod in probes:
                for node in state.nodes:
                    broken = plain.broken(raw, node)
                    assert bool(broken) == bool(state.why_not(pod, node)), (seed, pod.key, node, broken)
                    assert broken or node in state.eligible_nodes(pod)
                    deciding[next(iter(broken), "none")] += len(broken) <= 1
                assert state.eligible_nodes(pod) == {
                    k for k, n in state.nodes.items() if not first_refusal(state.reach(pod), n)
                }
            for _ in range(3):
                change_something(rng, state, objects)
    assert len(deciding) == 8
    assert min(deciding.values()) >= 10, deciding


def test_a_placed_pod_is_judged_as_if_it_had_left_and_then_stays_where_it_was():
    state = ClusterState(b.snapshot(b.node("n1"), b.pod("a", "n1", 4, app="a", affinity=b.away_from("a"))))
    pod = state.pods["default/a"]
    assert state.why_not(pod, "n1") is None
    assert (state.node_of(pod), state.used("n1")) == ("n1", {"cpu": 4000, "pods": 1})


def test_pods_that_come_before_their_node_hold_its_room_and_its_zone():
    state = ClusterState(b.snapshot(b.node("n2", zone="a"), b.pod("a", "n1", 4, affinity=b.away_from("b", b.ZONE))))
    new = parse_pod(b.pod("b", app="b"))
    assert state.why_not(new, "n2") is None
    state.add(parse_object(b.node("n1", zone="a")))
    assert [state.why_not(new, node).rule for node in ("n1", "n2")] == ["resources", "pod-anti-affinity"]


def test_a_snapshot_is_left_alone_by_later_changes_and_can_cross_to_another_process():
    state = ClusterState(b.snapshot(random_clusters.cluster(random.Random(0))))
    snapshot, pods = state.snapshot(), list(state.pods.values())
    state.remove(pods[0])
    copy = pickle.loads(pickle.dumps(snapshot))
    assert list(copy.pods.values()) == pods
    assert {pod.shape for pod in copy.pods.values()} == {pod.shape for pod in pods}


def reachable_objects(root):
    seen, todo = {id(root)}, [root]
    while todo:
        for each in gc.get_referents(todo.pop()):
            if id(each) not in seen and not isinstance(each, type) and not callable(each):
                seen.add(id(each))
                todo.append(each)
    return len(seen)


def test_nothing_is_left_of_workloads_and_nodes_that_came_and_went():
    state = ClusterState(b.snapshot(b.node("stays", zone="a")))

    def come_and_go(app):
        affinity = b.away_from(app, b.ZONE) | b.near(app, "rack")
        rules = {"affinity": affinity, "topologySpreadConstraints": [b.spread(app)], "claims": [app]}
        node = b.node(app, zone=app, labels={"rack": app})
        raw = [node, b.pdb(app), b.pv(app), b.pvc(app, app), b.pod(app, app, app=app, **rules)]
        records = [parse_object(each) for each in raw]
        for record in records:
            state.add(record)
        assert state.why_not(records[-1], app) is None
        for record in records:
            state.remove(record)

    for index in range(10):
        come_and_go(f"early-{index}")
    before = reachable_objects(state)
    for index in range(200):
        come_and_go(f"late-{index}")
    assert reachable_objects(state) <= before + 5
