"""The annotations that keep autoscalers off a running plan's nodes, and off the room that is kept for a loss."""

import asyncio

import pytest

from stowplan.migration import proposals
from stowplan.migration.clean_up import clean_up
from tests import builders as b
from tests.migration.scripted import Scripted, deployment, move, release, replica
from tests.planning.replay import policy

KARPENTER, AUTOSCALER = "karpenter.sh/do-not-disrupt", "cluster-autoscaler.kubernetes.io/scale-down-disabled"
BOTH = {KARPENTER: "true", AUTOSCALER: "true"}


def marks(cluster):
    annotations = {name: node["metadata"].get("annotations", {}) for name, node in cluster.nodes.items()}
    shown = {name: {key: each[key] for key in BOTH if key in each} for name, each in annotations.items()}
    return {name: each for name, each in shown.items() if each}


def running(monkeypatch, **annotations_of_n3):
    """A plan whose first move is under way."""
    nodes = b.node("n1"), b.node("n2"), b.node("n3", annotations=annotations_of_n3), b.node("other")
    cluster = Scripted(monkeypatch, nodes, deployment("web", "n1", "n2"), policy())
    cluster.start(move("web-0", "n1", "n3"), release("n1"), move("web-1", "n2", "n3"), release("n2"))
    return cluster


def arrive(cluster, name):
    cluster.put(replica("web", name, "n3"))
    cluster.run(2)


def test_a_plans_nodes_are_held_until_each_is_emptied_or_the_plan_ends(monkeypatch):
    cluster = running(monkeypatch)
    assert marks(cluster) == dict.fromkeys(["n1", "n2", "n3"], BOTH)
    cluster.restart()
    arrive(cluster, "web-2")
    assert marks(cluster) == dict.fromkeys(["n2", "n3"], BOTH)
    arrive(cluster, "web-3")
    assert cluster.status()["phase"] == "Succeeded"
    assert not any(node["metadata"].get("annotations") for node in cluster.nodes.values())


@pytest.mark.parametrize("value", ["true", "false"])
def test_a_users_own_mark_is_neither_changed_nor_removed(monkeypatch, value):
    cluster = running(monkeypatch, **{KARPENTER: value})
    assert marks(cluster)["n3"] == BOTH | {KARPENTER: value}
    arrive(cluster, "web-2")
    arrive(cluster, "web-3")
    assert marks(cluster) == {"n3": {KARPENTER: value}}


def test_marks_go_with_a_plan_that_was_deleted_while_nobody_led_but_not_those_a_user_took_over(monkeypatch):
    cluster = running(monkeypatch)
    cluster.nodes["n1"]["metadata"]["annotations"][KARPENTER] = "false"
    fields = {"f:metadata": {"f:annotations": {f"f:{AUTOSCALER}": {}}}}
    cluster.nodes["n2"]["metadata"]["managedFields"] = [{"operation": "Apply", "fieldsV1": fields}]
    cluster.delete_plan()
    cluster.restart()
    cluster.run(1)
    assert marks(cluster) == {"n1": {KARPENTER: "false"}, "n2": {AUTOSCALER: "true"}}


def test_cleanup_lifts_the_marks(monkeypatch):
    cluster = running(monkeypatch)
    asyncio.run(clean_up(cluster, cluster.cache.state.objects.copy()))
    assert marks(cluster) == {}


def pool(**disruption):
    return b.resource("karpenter.sh/v1", "NodePool", "main", spec={"disruption": disruption})


DRIFTED = {"nodeName": "full", "conditions": [{"type": "Drifted", "status": "True"}]}


@pytest.mark.parametrize(
    ("others", "headroom", "held"),
    [
        ([], {}, {"spare"}),
        ([], {"survive": "None"}, set()),
        ([], {"hold": False}, set()),
        ([b.pod("foreign", "spare", "100m")], {}, set()),
        ([b.pod("dns", "spare", "100m", namespace="kube-system")], {}, {"spare"}),
        ([pool()], {}, {"full", "spare"}),
        ([pool(), b.resource("karpenter.sh/v1", "NodeClaim", "c", status=DRIFTED)], {}, {"spare"}),
        ([pool(consolidationPolicy="WhenEmpty")], {}, set()),
    ],
)
def test_the_nodes_that_an_autoscaler_would_drain_into_the_headroom(others, headroom, held):
    labels = {"karpenter.sh/nodepool": "main"} if others and others[0]["kind"] == "NodePool" else {}
    nodes = [b.node(name, 8, price=1, labels=labels) for name in ("full", "spare", "empty")]
    pods = b.pod("a", "full", 5, schedulerName="stowplan"), b.pod("b", "spare", schedulerName="stowplan")
    cluster = b.snapshot(nodes, pods, others, policy(moveCost=5, headroom={"survive": "Node", **headroom}))
    assert set(proposals.find(cluster, proposals.SearchRequest("stowplan", 0, iterations=10)).headroom) == held


def test_the_headroom_is_held_while_stowplan_is_in_charge_and_its_search_is_recent(monkeypatch):
    def set_mode(mode):
        cluster.put(policy(headroom={"survive": "Node"}, migration={"mode": mode}))
        cluster.run(1)

    cluster = Scripted(monkeypatch, b.node("n1"), b.node("n2"), deployment("web", "n1", "n2"))
    cluster.migrator._keeper.headroom.replace(["n1", "n2"])
    set_mode("Propose")
    assert marks(cluster) == {}
    set_mode("Automatic")
    cluster.restart()
    cluster.cache.remove(cluster.pod("web-1"))
    cluster.run(1)
    assert marks(cluster) == {"n1": BOTH}
    cluster.run(1800, step=600)
    assert marks(cluster) == {}
