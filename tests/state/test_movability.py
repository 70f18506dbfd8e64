import pytest

from stowplan.model.quantity import parse_duration
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import SAFE_TO_EVICT, Movability
from tests import builders as b

ALLOWED = {SAFE_TO_EVICT: "true"}
SCRATCH = [{"name": "scratch", "emptyDir": {}}]
LOSABLE = "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes"


def pins(pod, *others, now=0):
    state = ClusterState(b.snapshot(b.node("n"), pod, others))
    return list(Movability(state, now).pins(next(iter(state.pods.values()))))


def bans(pod, *others, now=0):
    return [pin.ban for pin in pins(pod, *others, now=now)]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, []),
        ({"pinned": True}, ["marked"]),
        ({"annotations": {SAFE_TO_EVICT: "false"}}, ["marked"]),
        ({"annotations": {SAFE_TO_EVICT: False}}, ["marked"]),
        ({"annotations": {SAFE_TO_EVICT: "on-completion"}}, ["marked"]),
        ({"annotations": {"karpenter.sh/do-not-evict": "true"}}, ["marked"]),
        ({"annotations": {"karpenter.sh/do-not-disrupt": "false"}}, []),
        ({"annotations": {"karpenter.sh/do-not-disrupt": "for a while"}}, ["marked"]),
        ({"annotations": {"descheduler.alpha.kubernetes.io/prefer-no-eviction": ""}}, ["marked"]),
        ({"annotations": {"kubernetes.io/config.mirror": "hash"} | ALLOWED}, ["daemon"]),
        ({"owner": "DaemonSet"}, ["daemon"]),
        ({"owner": "Node"}, ["daemon"]),
        ({"owner": None}, ["no-controller"]),
        ({"namespace": "kube-system"}, ["kube-system"]),
        ({"volumes": SCRATCH}, ["scratch"]),
        ({"volumes": [{"name": "logs", "hostPath": {"path": "/var/log"}}]}, ["local-storage"]),
        ({"volumes": [{"name": "shm", "emptyDir": {"medium": "Memory"}}, {"name": "c", "configMap": {}}]}, []),
        ({"volumes": SCRATCH, "annotations": {LOSABLE: "other, scratch"}}, []),
        ({"volumes": SCRATCH, "annotations": {LOSABLE: "other"}}, ["scratch"]),
        ({"volumes": SCRATCH, "owner": None, "namespace": "kube-system", "annotations": ALLOWED}, []),
        ({"pinned": True, "annotations": ALLOWED}, ["marked"]),
        ({"terminating": True}, ["terminating"]),
        ({"resourceClaims": [{"name": "gpu"}], "annotations": ALLOWED}, ["unmodelled"]),
        ({"affinity": b.away_from("web", namespaceSelector={"matchLabels": {"tier": "gold"}})}, ["missing"]),
        ({"affinity": b.away_from("web", namespaceSelector={})}, []),
    ],
)
def test_marks_and_default_bans(options, expected):
    assert bans(b.pod("p", "n", **options)) == expected


def test_a_duration_protects_a_pod_from_its_start():
    pod = b.pod("p", "n", annotations={"karpenter.sh/do-not-disrupt": "1h30m"})
    assert bans(pod, now=10**9) == ["marked"]
    pod["status"]["startTime"] = "1970-01-01T01:00:00Z"
    assert (bans(pod, now=8999), bans(pod, now=9000)) == (["marked"], [])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("1.5h", 5400), ("+2m3s", 123), ("500ms", 0.5), ("0", 0), ("5", None), ("1d", None), ("-1h", None), ("", None)],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    "mark", ["cluster-autoscaler.kubernetes.io/scale-down-disabled", "karpenter.sh/do-not-disrupt"]
)
def test_a_marked_node_keeps_its_pods(mark):
    assert bans(b.pod("p", "kept"), b.node("kept", annotations={mark: "true"})) == ["node-marked"]
    assert bans(b.pod("p", "free"), b.node("free", annotations={mark: "false"})) == []


def test_a_pod_stays_when_the_dump_lacks_its_storage_and_the_remedy_says_what_to_add():
    pod = b.pod("p", "n", claims=["c"], annotations=ALLOWED)
    assert [pin.remedy for pin in pins(pod)] == ["add pvc and pv to the dump"]
    assert [pin.remedy for pin in pins(pod, b.pvc("c", "v"))] == ["add pv to the dump"]
    assert bans(pod, b.pvc("c", "v"), b.pv("v")) == []
    assert bans(pod, b.pvc("c", "v"), b.pv("v", driver=None, hostPath={"path": "/data"})) == ["local-storage"]


def test_a_pod_stays_if_its_volume_names_a_node_in_a_way_that_kubernetes_does_not_check():
    term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": ["n"]}]}
    volume = b.pv("v", driver=None, local={"path": "/data"}, nodeAffinity={"required": {"nodeSelectorTerms": [term]}})
    assert bans(b.pod("p", "n", claims=["c"], annotations=ALLOWED), b.pvc("c", "v"), volume) == ["unmodelled"]


@pytest.mark.parametrize(("mode", "expected"), [("ReadWriteOnce", ["shared-volume"]), ("ReadWriteMany", [])])
def test_pods_that_share_a_one_node_volume_stay_together(mode, expected):
    pods = [b.pod(name, "n", claims=["c"]) for name in "pq"]
    assert bans(*pods, b.pvc("c", "v", mode=mode), b.pv("v")) == expected


def test_a_template_that_names_the_node_would_undo_a_move():
    pod = b.pod("p", "n", app="web")
    assert bans(pod, b.workload("web", kind="ReplicaSet", template=pod)) == ["fixed-node"]


@pytest.mark.parametrize(
    ("budget", "expected"),
    [
        ({"minAvailable": 2}, []),
        ({"minAvailable": 3}, ["budget"]),
        ({"minAvailable": "66%"}, []),
        ({"minAvailable": "67%"}, ["budget"]),
        ({"maxUnavailable": "1%"}, []),
        ({"maxUnavailable": 0}, ["budget"]),
        ({"minAvailable": 1, "allowed": 0}, ["budget"]),
        ({"minAvailable": 3, "selector": {}}, ["budget"]),
        ({"minAvailable": 3, "selector": None}, []),
        ({"minAvailable": 3, "namespace": "other"}, []),
    ],
)
def test_a_budget_over_three_ready_replicas(budget, expected):
    assert bans(*(b.pod(name, "n", app="web") for name in "pqr"), b.pdb("web", **budget)) == expected


def test_a_budget_counts_the_replicas_that_are_asked_for():
    pods = [b.pod(name, "n", app="web") for name in "pq"]
    assert bans(*pods, b.pdb("web", maxUnavailable=1), b.workload("web", 3, kind="ReplicaSet"))[0] == "budget"


def test_a_status_older_than_the_spec_is_worked_out_afresh():
    budget = b.pdb("web", minAvailable=1, allowed=1)
    budget["metadata"]["generation"], budget["status"]["observedGeneration"] = 2, 1
    assert bans(b.pod("p", "n", app="web"), budget) == ["budget"]


def test_a_budget_lets_an_unready_pod_go_while_the_rest_are_healthy_or_its_policy_says_so():
    pods = [b.pod("p", "n", app="web", ready=False), b.pod("q", "n", app="web")]
    assert bans(*pods, b.pdb("web", minAvailable=1)) == ["not-ready"]
    assert bans(*pods, b.pdb("web", minAvailable=2)) == ["budget", "not-ready"]
    assert bans(*pods, b.pdb("web", minAvailable=2, unhealthyPodEvictionPolicy="AlwaysAllow")) == ["not-ready"]


def test_several_budgets_forbid_eviction_however_loose():
    assert bans(b.pod("p", "n", app="web"), [b.pdb("web", name=name, allowed=5) for name in "ab"]) == [
        "several-budgets"
    ]


def test_a_budget_lifts_the_ban_on_kube_system():
    assert (
        bans(b.pod("p", "n", app="dns", namespace="kube-system"), b.pdb("dns", namespace="kube-system", allowed=1))
        == []
    )
