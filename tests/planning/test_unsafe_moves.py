"""Moves that would lose work or could not succeed. `plan`, `check` and the operator all refuse them."""

import pytest

from stowplan.migration import proposals
from stowplan.plan import text
from stowplan.plan.step import read_steps
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.state.movability import SAFE_TO_EVICT
from stowplan.whatif.what_if import replayed
from tests import builders as b
from tests.migration.operating import advanced, execution_of
from tests.planning.replay import bound, planned, policy, steps

ARCH, OS = "kubernetes.io/arch", "kubernetes.io/os"
MOVE = {"action": "move", "pod": "default/p", "from": "a", "to": "b"}
RELEASE = {"action": "release", "node": "a"}
GPUS = {"nvidia.com/gpu": 8, "nvidia.com/gpumem": 99, "koordinator.sh/gpu-core": 800, "volcano.sh/vgpu-number": 9}
IN_GROUP = {"annotations": {"scheduling.k8s.io/group-name": "g"}}
HAMI = {"hami.io/node-nvidia-register": "[]"}


def two_nodes(*others, a=None, to=None, **pod):
    """The only saving is to move `p` from a to b."""
    nodes = [b.node(name, price=1, resources=GPUS, **fields or {}) for name, fields in (("a", a), ("b", to))]
    return [nodes, b.pod("p", "a", app="web", **pod), b.pod("anchor", "b", pinned=True), others]


def group(api="scheduling.volcano.sh/v1beta1", **spec):
    return b.resource(api, "PodGroup", "g", "default", spec=spec)


def native_group(**spec):
    return group("scheduling.k8s.io/v1beta1", **spec)


def on(key, source, target):
    return {"a": {"labels": {key: source}}, "to": {"labels": {key: target}}}


def template(cpu):
    return b.workload("web", kind="ReplicaSet", template=b.pod("web", None, cpu, app="web"))


def nominee(node, cpu):
    """It does not fit yet, since its victim is still ending."""
    pod = b.pod("urgent", None, cpu, nodeSelector={b.HOSTNAME: node})
    pod["status"]["nominatedNodeName"] = node
    return [pod, b.pod("victim", node, 2, terminating=True)]


def local_volume(key=b.HOSTNAME, **spec):
    return b.pv("disk", nodeAffinity={"required": b.node_selector(key, "In", "a")}, **spec)


def failed_budget():
    budget = b.pdb("web", maxUnavailable=1, allowed=0)
    budget["metadata"]["generation"] = 1
    budget["status"]["conditions"] = [{"type": "DisruptionAllowed", "status": "False", "reason": "SyncFailed"}]
    return budget


def with_sidecar(cluster):
    cluster[1]["spec"]["containers"].insert(0, {"name": "proxy", "resources": {"requests": {"cpu": "500m"}}})
    return cluster


LOCAL = {"driver": None, "local": {"path": "/data"}}
REFUSED = {
    "never restarted": (two_nodes(owner="Workflow", restartPolicy="Never"), "would lose its work"),
    "restarted on failure": (two_nodes(owner="Task", restartPolicy="OnFailure"), "would lose its work"),
    "job": (two_nodes(owner="Job"), "would lose its work"),
    "gang": (two_nodes(group(minMember=2), **IN_GROUP), "running gang, PodGroup default/g"),
    "unseen gang": (two_nodes(annotations={"pod-group-name": "g"}), "running gang"),
    "disrupted whole": (two_nodes(native_group(disruptionMode={"all": {}}), **IN_GROUP), "running gang"),
    "leader and workers": (two_nodes(labels={"leaderworkerset.sigs.k8s.io/name": "llm"}), "LeaderWorkerSet"),
    "architecture": (two_nodes(**on(ARCH, "amd64", "arm64")), "images run on arm64"),
    "old label": (two_nodes(**on(f"beta.{ARCH}", "amd64", "arm64")), "images run on arm64"),
    "system": (two_nodes(**on(OS, "linux", "windows")), "images run on windows"),
    "shrunk in place": (two_nodes(template(3.5)), "not enough cpu"),
    "shrunk beside a sidecar": (with_sidecar(two_nodes(template(3))), "not enough cpu"),
    "from fargate": (two_nodes(a={"labels": {"eks.amazonaws.com/compute-type": "fargate"}}), "virtual"),
    "to a virtual node": (two_nodes(to={"labels": {"type": "virtual-kubelet"}}), "virtual"),
    "failed budget": (two_nodes(failed_budget()), "SyncFailed"),
    "nominated room": (two_nodes(nominee("b", 3)), "a nominated pod waits"),
    "nominated node": (two_nodes(nominee("a", 3)), "is nominated to the node"),
    "control plane": (two_nodes(a={"labels": {"node-role.kubernetes.io/control-plane": ""}}), "control plane"),
    "local volume": (two_nodes(local_volume(**LOCAL), b.pvc("idle", "disk")), "local volume disk"),
    "local CSI volume": (
        two_nodes(local_volume("lvm.io/node"), b.pvc("idle", "disk"), a={"labels": {"lvm.io/node": "a"}}),
        "local volume disk",
    ),
    "KAI": (two_nodes(annotations={"gpu-fraction": "half"}), "a GPU share (KAI)"),
    "HAMi": (two_nodes(resources={"nvidia.com/gpumem": 9}), "HAMi"),
    "Volcano": (two_nodes(resources={"volcano.sh/gpu-number": 1}), "a GPU share (Volcano)"),
    "Koordinator": (two_nodes(resources={"koordinator.sh/gpu-core": 50}), "a GPU share (Koordinator)"),
    "to HAMi's cards": (two_nodes(resources={"nvidia.com/gpu": 1}, to={"annotations": HAMI}), "shared out"),
    "to shared cards": (
        two_nodes(b.pod("half", "b", resources={"koordinator.sh/gpu-core": 50}), resources={"nvidia.com/gpu": 8}),
        "shared out",
    ),
    "Kueue": (two_nodes(annotations={"kueue.x-k8s.io/podset-required-topology": "rack"}), "topology (Kueue)"),
}
ALLOWED = {
    "opted in": two_nodes(owner="Job", restartPolicy="Never", annotations={SAFE_TO_EVICT: "true"}),
    "group of one": two_nodes(group(minMember=1), **IN_GROUP),
    "disrupted singly": two_nodes(
        native_group(disruptionMode={"single": {}}, schedulingPolicy={"gang": {"minCount": 2}}), **IN_GROUP
    ),
    "own affinity": two_nodes(affinity=b.on_nodes(ARCH, "In", "amd64", "arm64"), **on(ARCH, "amd64", "arm64")),
    "ready sibling": two_nodes(b.pod("twin", "b", app="web"), **on(ARCH, "amd64", "arm64")),
    "template fits": two_nodes(template(3)),
    "room beside the nominee": two_nodes(nominee("b", 2)),
    "unclaimed local volume": two_nodes(local_volume(**LOCAL)),
}


@pytest.mark.parametrize(("cluster", "why"), REFUSED.values(), ids=REFUSED)
def test_nobody_takes_the_move(cluster, why):
    assert planned(cluster)["steps"] == []
    assert why in replayed(b.snapshot(cluster), read_steps([MOVE, RELEASE]), 0)[1][0].text
    phase, message = advanced(execution_of(b.snapshot(cluster), [MOVE, RELEASE])[0])
    assert (phase, why in message) == ("Stale", True), message


@pytest.mark.parametrize("cluster", ALLOWED.values(), ids=ALLOWED)
def test_the_same_move_is_taken_where_it_is_safe(cluster):
    assert planned(cluster)["steps"] == [MOVE, RELEASE]
    assert advanced(execution_of(b.snapshot(cluster), [MOVE, RELEASE])[0])[0] == "Proposed"


def test_the_operator_does_not_propose_to_take_nominated_room():
    def proposed(cpu):
        cluster = two_nodes(nominee("b", cpu)[0], policy())
        return proposals.find(
            b.snapshot(cluster), proposals.SearchRequest("default-scheduler", 0, iterations=5)
        ).resource

    assert proposed(3) is None
    assert proposed(2)["spec"]["steps"] == [MOVE, RELEASE]


def test_a_crashing_sibling_shows_nothing_and_like_pods_are_judged_by_their_own_nodes():
    assert (
        MOVE
        not in planned(two_nodes(b.pod("twin", "b", app="web", ready=False), **on(ARCH, "amd64", "arm64")))["steps"]
    )
    nodes = [b.node(f"{arch}{i}", price=1, labels={ARCH: arch}) for arch in ("amd64", "arm64") for i in range(2)]
    found = planned(nodes, [b.pod(f"on-{name}", name) for name in (node["metadata"]["name"] for node in nodes)])
    assert (found["cost"]["after"], found["cost"]["lowerBound"]) == (2, 2)


def test_a_replacement_holds_its_templates_room_and_the_bound_stays_true():
    others = [b.node("c", price=1), b.pod("q", "c")]
    assert planned(two_nodes(template(3), others))["cost"]["after"] == 2
    found = planned(b.node("a", price=1), b.pod("p", "a", app="web"), template(4), others)
    assert (found["cost"]["after"], found["cost"]["lowerBound"]) == (1, 1)


def test_pods_still_leave_a_control_plane_node_to_make_room():
    head = b.node("head", labels={"node-role.kubernetes.io/master": ""})
    found = planned(head, b.node("other", 2), b.pod("small", "head"), b.pod("large", "head", 2), b.pod("new", cpu=3))
    assert bound(found) == {"new": "head"}


@pytest.mark.parametrize(
    ("options", "victims"), [({"owner": "Job"}, 2), ({"owner": "Job", **IN_GROUP}, 2), ({"owner": "Workflow"}, 0)]
)
def test_a_job_may_be_preempted_but_is_not_moved_for_it(options, victims):
    low = [b.pod(name, "n", 2, restartPolicy="Never", **options) for name in "pq"]
    found = planned(
        b.node("n"), b.node("spare", 2), low, b.pod("urgent", cpu=4, priority=9), policy(preemption="Allowed")
    )
    assert (len(steps(found, "evict")), steps(found, "move")) == (victims, [])


def test_a_statefulsets_pod_costs_more_to_move():
    for first, second in (("StatefulSet", "ReplicaSet"), ("ReplicaSet", "StatefulSet")):
        pods = [b.pod(first.lower(), "a", owner=first), b.pod(second.lower(), "b", owner=second)]
        assert steps(planned(b.node("a"), b.node("b"), pods), "move")[0]["pod"] == "default/replicaset"
    assert planned(two_nodes(owner="StatefulSet"), move_cost=0.6)["steps"] == []
    assert planned(two_nodes(), move_cost=0.6)["steps"] == [MOVE, RELEASE]


def test_a_statefulsets_pod_goes_last_and_is_marked():
    cluster = b.snapshot(
        two_nodes(b.node("c", price=0.5), b.pod("q", "c"), b.pod("small", "a", 0.1), policy(), owner="StatefulSet")
    )
    found = plan(cluster, PlanSettings(iterations=5), now=0, clock=lambda: 0)
    moves = steps(found.to_dict(), "move")
    assert ([each.get("stateful") for each in moves], moves[-1]["pod"]) == ([None, None, True], "default/p")
    assert "  move    default/p from a to b (StatefulSet)" in text.lines(found)
    assert advanced(execution_of(cluster, found.to_dict()["steps"])[0])[0] == "Proposed"


@pytest.mark.parametrize(("seconds", "moves"), [(600, 0), (7200, 1)])
def test_plan_like_the_operator_leaves_a_pod_that_will_soon_end(seconds, moves):
    assert len(steps(planned(two_nodes(activeDeadlineSeconds=seconds)), "move")) == moves


def test_a_plan_says_that_the_operator_would_not_move_a_bare_pod():
    found = planned(two_nodes(owner=None, annotations={SAFE_TO_EVICT: "true"}))
    assert (found["steps"], "the operator would not move it" in found["notes"][0]) == ([MOVE, RELEASE], True)
