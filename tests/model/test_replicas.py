"""Whatever is done once for a run of replicas must come out as if it were done for each pod."""

import random

from msgspec.structs import replace

from stowplan.model.objects import DayCurves, Pod
from stowplan.model.parse import parse_pod
from stowplan.model.replicas import replicas
from stowplan.model.selectors import selector_of
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from tests import builders as b
from tests.state import random_clusters


def test_replicas_may_differ_only_in_name_node_and_age():
    first = parse_pod(b.pod("web-0", "n0", app="web"))
    shared = {
        field for field in Pod.__struct_fields__ if len(list(replicas([first, replace(first, **{field: 7})]))) == 1
    }
    assert shared == {"key", "name", "uid", "resource_version", "created", "started", "node_name"}


def replicated(rng):
    """Some replicas wait, and some are on a node that is not known."""
    snapshot = b.snapshot(random_clusters.cluster(rng))
    models, places = list(snapshot.pods.values()), [*snapshot.nodes, "gone", None]
    snapshot.pods.clear()
    for model in models:
        for number in range(rng.randint(1, 4)):
            names = {"key": f"{model.key}-{number}", "name": f"{model.name}-{number}"}
            snapshot.add(replace(model, **names, node_name=rng.choice(places)))
    if rng.random() < 0.5:
        snapshot.add(DayCurves("red/web", "red", ((selector_of({"app": "web"}), (900,) * 24),), (None,)))
    return snapshot


def answers(state, probes):
    loads = [(list(state.pods_on(node)), dict(state.used(node))) for node in (*state.nodes, "gone")]
    return loads, state.places(), [state.why_not(pod, node) for pod in probes for node in state.nodes]


def test_a_state_built_at_once_answers_like_one_built_pod_by_pod_while_its_pods_go():
    for seed in range(40):
        rng = random.Random(seed)
        snapshot = replicated(rng)
        probes = [parse_pod(random_clusters.pod(rng, f"new{number}")) for number in range(8)]
        at_once, by_steps = ClusterState(snapshot), ClusterState()
        for record in snapshot.records():
            by_steps.add(record)
        assert at_once.objects == by_steps.objects
        for pod in rng.sample(list(snapshot.pods.values()), 6):
            assert answers(at_once, probes) == answers(by_steps, probes), seed
            at_once.remove(pod)
            by_steps.remove(pod)


def test_replicas_stay_for_reasons_of_their_own_node_and_age():
    kept = b.node("kept")
    kept["metadata"]["annotations"] = {"karpenter.sh/do-not-disrupt": "true"}
    web = [b.pod(f"web-{number}", node, app="web") for number, node in enumerate(["kept", "n0", "gone", "n0"])]
    young = [b.pod(f"new-{i}", "n0", app="new", annotations={"karpenter.sh/do-not-disrupt": "1m"}) for i in range(3)]
    snapshot = b.snapshot(kept, b.node("n0"), web, young)
    for number, started in enumerate([0, 990, 0]):
        snapshot.add(replace(snapshot.pods[f"default/new-{number}"], started=started))
    assert len(list(replicas(snapshot.pods.values()))) == 2
    pins = Movability(ClusterState(snapshot), now=1000).why_each_stays(snapshot.pods.values())
    assert {pod.name: pin.ban for pod, pin in pins if pin} == {
        "web-0": "node-marked",
        "web-2": "missing",
        "new-1": "marked",
    }
