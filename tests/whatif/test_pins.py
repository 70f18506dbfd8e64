"""What holds a saving back, and the flags that lift it."""

import pytest

from stowplan.plan.pinned import CAUSES
from stowplan.state.pins import Ban
from tests import builders as b
from tests.migration.operating import advanced, execution_of
from tests.planning.replay import planned, policy, steps

DAEMON = "cluster-autoscaler.kubernetes.io/daemonset-pod"


def scratch(*names):
    return [{"name": name, "emptyDir": {}} for name in names]


def one_on_each(count, prefix="n", **options):
    return [
        [b.node(f"{prefix}{i}", price=1), b.pod(f"{prefix}-pod{i}", f"{prefix}{i}", **options)] for i in range(count)
    ]


@pytest.mark.parametrize(
    ("options", "flag", "value"),
    [({"volumes": scratch("tmp")}, "scratch", "Scratch"), ({"namespace": "kube-system"}, "kube-system", "KubeSystem")],
)
def test_allow_lifts_a_pin_in_plan_check_explain_and_the_operator(saved, stowplan, options, flag, value):
    cluster = one_on_each(2, **options)
    dump = saved(cluster)
    assert stowplan("plan", dump, "--iterations", "5")["steps"] == []
    found = stowplan("plan", dump, "--iterations", "5", "--allow", flag)
    assert found["nodes"]["after"] == 1
    assert stowplan("check", saved(found), dump, "--allow", flag)["valid"]
    assert "may not move" in stowplan("check", saved(found), dump, status=3)["problems"][0]["text"]
    assert f"--allow {flag}" in stowplan("explain", "node", "n0", dump)["changes"][0]
    assert stowplan("explain", "node", "n0", dump, "--allow", flag)["state"] == "Drainable"
    for allowed, phase in (([], "Stale"), ([value], "Proposed")):
        execution, _ = execution_of(b.snapshot(cluster, policy(migration={"allow": allowed})), found["steps"])
        assert advanced(execution)[0] == phase


def test_the_flag_adds_to_what_the_policy_allows(saved, stowplan):
    cluster = [
        one_on_each(2, volumes=scratch("tmp"), namespace="kube-system"),
        policy(migration={"allow": ["Scratch"]}),
    ]
    assert stowplan("plan", saved(cluster), "--iterations", "5", "--allow", "kube-system")["nodes"]["after"] == 1


def test_a_host_path_is_not_scratch():
    cluster = one_on_each(2, volumes=[{"name": "data", "hostPath": {"path": "/data"}}])
    assert planned(cluster, policy(migration={"allow": ["Scratch"]}))["steps"] == []


@pytest.mark.parametrize(
    ("names", "nodes"),
    [
        (["istio-envoy", "istio-data", "workload-socket", "credential-socket", "workload-certs"], 1),
        (["linkerd-proxy-init-xtables-lock", "opentelemetry-auto-instrumentation-java"], 1),
        (["istio-envoy", "uploads"], 3),
        (["workload-certs"], 3),
    ],
)
def test_only_a_sidecars_scratch_volumes_never_pin(names, nodes):
    assert planned(one_on_each(3, volumes=scratch(*names)))["nodes"]["after"] == nodes


def tied_to(node):
    term = {"matchFields": [{"key": "metadata.name", "operator": "In", "values": [node]}]}
    return {"nodeAffinity": {b.REQUIRED: {"nodeSelectorTerms": [term]}}}


@pytest.mark.parametrize(
    ("options", "nodes"),
    [
        ({"owner": "AgentSet"}, 1),
        ({"owner": "ExtendedDaemonSetReplicaSet", "affinity": None}, 1),
        ({"owner": "ReplicaSet", "annotations": {DAEMON: "true"}}, 1),
        ({"owner": "AgentSet", "annotations": {DAEMON: "false"}}, 2),
        ({"owner": "AgentSet", "pinned": True}, 2),
        ({"owner": "Database", "claims": ["data"]}, 2),
        ({"owner": "Workflow", "restartPolicy": "Never"}, 2),
        ({"owner": "StatefulSet"}, 2),
    ],
)
def test_a_per_node_agent_keeps_no_node_and_is_not_moved(options, nodes):
    agents = [b.pod(f"agent-{node}", node, **{"affinity": tied_to(node)} | options) for node in ("n0", "n1")]
    found = planned(one_on_each(2), agents)
    assert found["nodes"]["after"] == nodes
    assert not any("agent" in step["pod"] for step in steps(found, "move"))


def test_terminating_pods_keep_no_node_but_hold_their_room():
    def leaving(cpu):
        return [b.pod(f"old{i}", f"n{i}", cpu, terminating=True) for i in range(3)]

    found = planned(one_on_each(3), leaving(1))
    assert (found["cost"], len(steps(found, "release"))) == ({"before": 3, "after": 1, "lowerBound": 1}, 2)
    assert planned(one_on_each(3), leaving(3))["steps"] == []


def test_unlock_promises_what_each_flag_then_gives(saved, stowplan):
    held = [one_on_each(4, "s", volumes=scratch("tmp")), one_on_each(2, "k", namespace="kube-system")]
    dump = saved([held, one_on_each(1, "m", pinned=True), one_on_each(1, "c", claims=["unknown"])])
    found = stowplan("plan", dump, "--iterations", "5")
    assert found["unlock"] == [
        {"flag": "--allow scratch", "pods": 4, "hourlySaving": 4},
        {"flag": "--allow kube-system", "pods": 2, "hourlySaving": 2},
    ]
    for each in found["unlock"]:
        lifted = stowplan("plan", dump, "--iterations", "5", *each["flag"].split())
        assert lifted["cost"]["after"] == found["cost"]["after"] - each["hourlySaving"]
        assert each["flag"] not in [other["flag"] for other in lifted["unlock"]]
    others = {each["example"]: each["hourlySaving"] for each in found["pinned"][2:]}
    assert others == {"default/m-pod0": 1, "default/c-pod0": None}
    text = stowplan("plan", dump, "--time-limit", "60", text=True)
    assert "4 pods are held by scratch volumes. --allow scratch saves about $2,920 a month more." in text
    assert "best possible with these nodes, requests and placement rules, while 8 pods may not move." in text


def test_unlock_names_both_flags_where_neither_is_enough(saved, stowplan):
    found = stowplan(
        "plan", saved(one_on_each(3, volumes=scratch("tmp"), namespace="kube-system")), "--iterations", "5"
    )
    assert found["unlock"] == [{"flag": "--allow scratch --allow kube-system", "pods": 3, "hourlySaving": 2}]


def test_every_pin_that_keeps_a_node_has_its_cause_in_words():
    assert set(Ban) - CAUSES.keys() == {Ban.DAEMON, Ban.TERMINATING}


def test_automatic_moves_never_take_a_workloads_only_pod_before_its_replacement_runs(saved, stowplan):
    cluster = [
        [
            b.node(f"n{n}", price=1),
            b.workload(f"db{n}", kind="StatefulSet"),
            b.pod(f"db{n}-0", f"n{n}", app=f"db{n}", owner="StatefulSet"),
        ]
        for n in range(2)
    ]
    for migration, nodes in (({}, 1), ({"mode": "Automatic"}, 2), ({"mode": "Automatic", "surge": False}, 1)):
        found = stowplan("plan", saved([cluster, policy(migration=migration)]), "--iterations", "5")
        assert found["nodes"]["after"] == nodes


def test_a_plan_of_the_first_release_holds_although_its_nodes_now_have_list_prices(saved, stowplan):
    dump = saved([b.node("n0", labels={"node.kubernetes.io/instance-type": "m6i.xlarge"}), b.pod("p", "n0")])
    old = {"cost": {"before": 0.18, "after": 0.18, "lowerBound": 0.18}, "steps": [], "kept": {}}
    assert stowplan("check", saved(old), dump)["valid"]
    assert not stowplan("check", saved(old | {"resilience": {}}), dump, status=3)["valid"]
