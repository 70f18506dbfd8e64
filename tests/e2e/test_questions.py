"""`explain`, `check` and the what-ifs on a running cluster, typed as a person types them."""

import json
from collections import Counter

import pytest
import yaml

from tests.e2e.harness import objects as o
from tests.e2e.harness.arrange import arrange
from tests.e2e.shell import Shell

ZONE = "topology.kubernetes.io/zone"


@pytest.fixture
def shell(cluster, release, tmp_path):
    """Three nodes of 4 CPUs in two zones, each with a pod of the service `cart`. No scheduler runs."""
    nodes = [o.node(name, labels={ZONE: name[0]}) for name in ("a1", "a2", "b1")]
    arrange(cluster, nodes, (o.deployment("cart", 3), ["a1", "a2", "b1"]))
    cluster.create(o.elastic_service("cart"))
    return Shell(cluster, tmp_path)


def plan(shell, what_if=""):
    """Every plan must also pass `check`."""
    found = json.loads(shell(f"stowplan plan --iterations 20 {what_if} -o json | tee plan.json"))
    assert shell(f"stowplan check plan.json {what_if}").startswith("The plan holds")
    return found


def actions(found):
    return Counter(step["action"] for step in found["steps"])


def test_explain_a_pod_a_service_and_a_node(cluster, shell):
    cluster.create(o.pod("large", 4))
    waiting = yaml.safe_load(shell("stowplan explain pod large -o yaml"))
    assert (waiting["state"], waiting["reasons"]) == ("Waiting", ["not enough cpu (3 nodes)"])
    assert waiting["changes"][0].startswith(f"move {cluster.namespace}/cart-")
    assert "is whole, with 3 pods" in shell("stowplan explain service cart")
    assert "more than half of its workload's replicas" in shell("stowplan explain node b1")
    assert "can be emptied" in shell("stowplan explain node b1 --tight")
    cluster.create(o.budget("cart", minAvailable=3))
    assert "PodDisruptionBudget" in shell("stowplan explain node b1")


def test_without_a_node_or_a_zone(shell):
    assert actions(plan(shell, "--without-node b1"))["bind"] == 1
    found = plan(shell, "--without-zone a")
    assert [step["to"] for step in found["steps"]] == ["b1", "b1"]
    assert found["cost"] == {"before": 3, "after": 1, "lowerBound": 1}


def test_a_service_that_is_scaled_still_starts_whole(shell):
    assert actions(plan(shell, "--scale deploy/cart=12")) == {"bind": 9}
    assert len(plan(shell, "--scale cart=13")["unplaced"]) == 10
    assert plan(shell, "--scale cart=1")["cost"]["after"] == 1


def test_a_workload_is_added_or_applied_again(cluster, shell, tmp_path):
    for name, workload in (("web", o.deployment("web", 2, 3)), ("cart", o.deployment("cart", 2, 4))):
        workload["metadata"]["namespace"] = cluster.namespace
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(workload))
    assert actions(plan(shell, "--add web.yaml"))["bind"] == 2
    found = plan(shell, "--add cart.yaml")
    assert (actions(found), found["unplaced"], found["nodes"]["after"]) == ({"bind": 2}, {}, 2)


def test_new_nodes_keep_room_for_a_daemon_set_that_selects_them(cluster, shell, tmp_path):
    (tmp_path / "prices.csv").write_text("name,vcpu,memory_gib,price\nsmall,4,8,0.1\nlarge,5,8,0.15\n")

    def bought():
        found = plan(shell, "--instance-types prices.csv --without-node '*'")
        return [node["type"] for node in found["newNodes"].values()]

    assert bought() == ["small"]
    cluster.create(o.daemon_set("agent"), o.daemon_set("driver", 3, nodeSelector={"gpu": "yes"}))
    assert bought() == ["large"]


def test_a_saved_plan_stops_holding_when_the_cluster_changes(cluster, shell):
    target = next(step["to"] for step in plan(shell)["steps"] if step["action"] == "move")
    shell(f"kubectl cordon {target}")
    verdict = json.loads(shell("stowplan check plan.json -o json", status=3))
    assert (verdict["valid"], verdict["problems"][0]["step"]) == (False, 1)
    assert "cordoned" in verdict["problems"][0]["text"]


def test_kubectl_runs_the_plugin_with_its_usual_flags(cluster, shell, tmp_path):
    namespaces = [cluster.namespace, cluster.new_namespace()]
    for namespace in namespaces:
        cluster.create(o.pod("twin") | {"metadata": {"name": "twin", "namespace": namespace}})
    shell('cp "$KUBECONFIG" mine && kubectl --kubeconfig mine config unset current-context')
    shell.variables["KUBECONFIG"] = str(tmp_path / "none")

    explain = "kubectl stowplan explain pod twin"
    assert "no kubeconfig at" in shell(explain, status=2)
    assert "cannot use the kubeconfig" in shell(f"{explain} --kubeconfig mine --context other", status=2)
    assert "write it in full" in shell(f"{explain} --kubeconfig mine --context test", status=2)
    for namespace in namespaces:
        found = json.loads(
            shell(f"kubectl stowplan -n {namespace} --kubeconfig=mine --context test explain pod twin -o=json")
        )
        assert found["subject"] == f"pod {namespace}/twin"
