from collections import Counter

import pytest

from tests import builders as b

NODES = [b.node("a1", zone="a", price=1), b.node("a2", zone="a", price=1), b.node("b1", zone="b", price=1)]
CATALOGUE = """name,arch,allocatable_cpu,memory_mib,usd_per_hour
small,amd64,2,4096,0.1
large,amd64,8,16384,0.35
graviton,arm64,8,16384,0.01
"""


def web(index, node, **options):
    return b.pod(f"web-5d7-{index}", node, app="web-5d7", labels={"app": "web", "pod-template-hash": "5d7"}, **options)


def service(app, **demand):
    spec = {"components": [{"name": "main", "selector": b.selector(app), "demand": demand}]}
    return b.resource("stowplan.dev/v1alpha1", "ElasticService", app, spec=spec)


@pytest.fixture
def plan(stowplan, saved):
    """Every plan must also pass `check`."""

    def run(objects, *what_ifs):
        dump = saved(objects)
        found = stowplan("plan", dump, "--iterations", "200", *what_ifs)
        assert stowplan("check", saved(found), dump, *what_ifs)["valid"]
        return found

    return run


def binds(found):
    return {step["pod"]: step["to"] for step in found["steps"] if step["action"] == "bind"}


def bought(found):
    return Counter(node["type"] for node in found["newNodes"].values())


def test_without_a_zone_its_pods_start_elsewhere_if_they_can_and_the_cost_compares_with_today(plan):
    pods = [
        web(0, "a1"),
        b.pod("db", "a2", claims=["c"]),
        b.pod("bare", "a2", owner=None),
        b.pod("d", "a1", owner="DaemonSet"),
    ]
    found = plan([NODES, pods, b.pv("v", zone="a"), b.pvc("c", "v")], "--without-zone", "a")
    assert binds(found) == {"default/web-5d7-0": "b1"}
    assert list(found["unplaced"]) == ["default/db"]
    assert (found["cost"]["before"], found["cost"]["after"]) == (2, 1)
    assert "1 pod with no controller would be lost, such as default/bare." in found["whatIf"]
    assert found["whatIf"][-1].startswith("1 running pod would find no node, such as default/db.")


def test_without_any_node_every_pod_waits(plan):
    assert list(plan([NODES, web(0, "a1")], "--without-node", "a*,b1")["unplaced"]) == ["default/web-5d7-0"]


@pytest.mark.parametrize("name", ["web", "deploy/web", "deployment.apps/web", "default/web", "Deployment/default/web"])
def test_a_deployment_is_scaled_though_the_dump_has_only_its_pods(plan, name):
    found = plan([NODES, web(0, "a1"), web(1, "a1")], "--scale", f"{name}=13")
    assert (len(binds(found)), len(found["unplaced"]), found["cost"]["after"]) == (10, 1, 3)


def test_scaling_down_removes_the_pods_that_the_controller_would(plan):
    cheap = {"controller.kubernetes.io/pod-deletion-cost": "-5"}
    found = plan([NODES, web(0, "a1"), web(1, "a1"), web(2, "b1", annotations=cheap)], "--scale", "web=2")
    assert (found["steps"], found["cost"]["before"], found["cost"]["after"]) == ([], 2, 1)


def test_a_new_replica_of_a_stateful_set_is_not_tied_to_an_old_ones_volume(plan):
    old = b.pod("db-0", "b1", 4, app="db", owner="StatefulSet", claims=["data-db-0"])
    found = plan([NODES, old, b.pv("v", zone="b"), b.pvc("data-db-0", "v")], "--scale", "sts/db=2")
    assert list(binds(found)) == ["default/db-1"]


def test_added_manifests_bring_their_pods_their_claims_and_their_service(plan, saved):
    apart = b.workload("api", 4, template=b.pod("api", app="api", affinity=b.away_from("api"), claims=["new"]))
    found = plan([NODES], "--add", saved([apart, b.pvc("new"), b.workload("agent", kind="DaemonSet")]))
    assert (len(binds(found)), len(found["unplaced"])) == (6, 1)
    whole = plan([NODES], "--add", saved([apart, b.pvc("new"), service("api", mean=1)]))
    assert (binds(whole), len(whole["unplaced"])) == ({}, 4)


def test_a_service_starts_again_beside_its_old_replica_set(plan, saved):
    old = b.workload("api", 0, kind="ReplicaSet")
    old["metadata"] |= {
        "name": "api-5d7",
        "annotations": {"deployment.kubernetes.io/revision": "1"},
        "ownerReferences": [{"apiVersion": "apps/v1", "kind": "Deployment", "name": "api", "controller": True}],
    }
    cluster = [NODES, b.workload("api", 0), old, service("api", mean=1)]
    for what_if in (["--scale", "api=2"], ["--add", saved([b.workload("api", 2)])]):
        found = plan(cluster, *what_if)
        assert (len(binds(found)), found["unplaced"]) == (2, {})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--without-node", "a11"], "no node a11; did you mean a1?"),
        (["--without-zone", "z"], "no zone z"),
        (["--scale", "wb=1"], "no workload wb"),
        (["--scale", "web"], "WORKLOAD=REPLICAS"),
        (["--scale", "web=999999"], "limit of 150,000 replicas"),
        (["--prometheus-ca-file", "ca"], "needs --prometheus-url"),
    ],
)
def test_a_what_if_that_names_nothing_is_refused(stowplan, saved, arguments, message):
    assert message in stowplan("plan", saved([NODES, web(0, "a1")]), *arguments, status=2)


def test_the_cheapest_mix_is_found_and_proved(plan, saved):
    pods = [web(index, "big") for index in range(10)]
    found = plan([b.node("big", 16, price=2), pods], "--instance-types", saved(CATALOGUE))
    assert bought(found) == {"large": 1, "small": 1}
    assert found["cost"] == pytest.approx({"before": 2, "after": 0.45, "lowerBound": 0.45})


def test_daemon_sets_take_room_on_each_new_node(plan, saved):
    daemon = b.pod("agent-x", "big", app="agent", owner="DaemonSet", affinity=b.on_nodes(b.HOSTNAME, "In", "big"))
    cluster = [b.node("big", 16, price=2), daemon, [web(index, "big") for index in range(8)]]
    found = plan(cluster, "--instance-types", saved(CATALOGUE), "--without-node", "*")
    assert (bought(found), found["unplaced"]) == ({"large": 1, "small": 1}, {})


def test_pods_that_must_be_beside_a_daemon_set_go_to_any_new_node(plan, saved):
    daemon = b.pod("agent-x", "big", "100m", app="agent", owner="DaemonSet")
    cluster = [b.node("big", 16, price=2), daemon, b.pod("spare", "big", app="agent")]
    cluster += [web(index, "big", affinity=b.near("agent")) for index in range(12)]
    found = plan(cluster, "--instance-types", saved(CATALOGUE), "--without-node", "*")
    assert (bought(found), found["unplaced"]) == ({"large": 2}, {})


def test_new_nodes_come_in_the_zones_that_pods_need(plan, saved):
    pods = [web(index, node, topologySpreadConstraints=[b.spread("web")]) for index, node in enumerate(["a1", "b1"])]
    found = plan([NODES, pods], "--instance-types", saved(CATALOGUE))
    assert sorted((node["type"], node["zone"]) for node in found["newNodes"].values()) == [
        ("small", "a"),
        ("small", "b"),
    ]


def test_pods_that_no_mix_can_hold_wait_and_the_others_are_placed(plan, saved):
    pods = [web(index, None, affinity=b.away_from("web", b.ZONE)) for index in range(3)] + [b.pod("huge", cpu=99)]
    found = plan([NODES, pods], "--instance-types", saved(CATALOGUE))
    assert (len(found["unplaced"]), bought(found)) == (2, {"small": 2})


def test_a_node_of_a_listed_type_costs_the_catalogues_price(plan, saved):
    node = b.node("n", 2, labels={"node.kubernetes.io/instance-type": "small"})
    found = plan([node, web(0, "n")], "--instance-types", saved(CATALOGUE))
    assert (found["cost"]["before"], found["steps"]) == (0.1, [])


def test_opposite_peaks_share_nodes_and_lower_requests_are_suggested(plan, stowplan, saved):
    services = [service(app, mean="1500m", amplitude=1, peakHour=hour) for app, hour in (("day", 12), ("night", 0))]
    nodes = [b.node(f"n{index}", price=1) for index in range(4)]

    def cluster(cpu, apps):
        return [nodes, services, [b.pod(f"{app}-{index}", f"n{index}", cpu, app=app) for index, app in enumerate(apps)]]

    mixed = ["day", "day", "night", "night"]
    assert plan(cluster("250m", mixed))["cost"] == {"before": 4, "after": 2, "lowerBound": 2}
    assert plan(cluster("250m", ["day"] * 4))["steps"] == []
    found = plan(cluster(3, mixed))
    assert (found["steps"], found["lowerRequests"]["saving"]) == ([], 2)
    assert "default/day main: cpu 3 -> 1583m" in stowplan("plan", saved(cluster(3, mixed)), text=True)


def test_a_manifest_goes_into_the_namespace_given_unless_it_names_its_own(plan, saved):
    homeless, housed = b.workload("api", 1), b.workload("db", 1)
    del homeless["metadata"]["namespace"]
    housed["metadata"]["namespace"] = "bank"
    found = plan([NODES], "--add", saved([homeless, housed]), "-n", "shop")
    assert binds(found).keys() == {"shop/api-0", "bank/db-0"}
