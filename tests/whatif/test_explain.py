import pytest

from tests import builders as b


@pytest.fixture
def explain(stowplan, saved):
    return lambda kind, name, *objects, **options: stowplan("explain", kind, name, saved(list(objects)), **options)


def test_a_pod_too_large_for_the_gaps_is_helped_by_a_move_a_lower_request_or_a_node(explain):
    found = explain(
        "pod", "p", b.node("n1"), b.node("n2"), b.pod("a", "n1", 2), b.pod("b", "n2", "1500m"), b.pod("p", cpu=3)
    )
    assert (found["state"], found["reasons"]) == ("Waiting", ["not enough cpu (2 nodes)"])
    assert found["changes"] == [
        "move default/b from n2 to n1: then n2 takes it",
        "lower its cpu request from 3 to 2500m: then n2 takes it",
        "add a node with cpu 3 free",
    ]


@pytest.mark.parametrize(
    ("node", "pod", "change"),
    [
        ({"taints": [b.taint("gpu", "yes")]}, {}, "let it tolerate the taint gpu=yes:NoSchedule: then n takes it"),
        ({"unschedulable": True}, {"nodeSelector": {"disk": "ssd"}}, "uncordon n, and take disk=ssd out of its node"),
        ({}, {"affinity": b.on_nodes("disk", "Exists")}, "make its node affinity (disk) a preference"),
        ({}, {"affinity": b.away_from("old")}, "make its anti-affinity a preference"),
        ({}, {"schedulingGates": [{"name": "queue"}]}, "let whatever set the gate queue remove it"),
        ({}, {"claims": ["data"]}, "bind the claim default/data"),
        ({"ready": False}, {}, "add a node"),
    ],
)
def test_the_smallest_change_for_a_waiting_pod(explain, node, pod, change):
    found = explain("pod", "p", b.node("n", **node), b.pod("old", "n", app="old"), b.pod("p", **pod))
    assert found["changes"][0].startswith(change)


def test_a_running_pod_gives_every_reason_to_stay(explain):
    found = explain("pod", "p", b.node("n"), b.pod("p", "n", pinned=True, owner=None))
    assert (found["state"], len(found["reasons"]), found["changes"][0]) == (
        "Stays",
        2,
        "remove the annotation karpenter.sh/do-not-disrupt",
    )


def test_a_node_is_drainable_empty_or_kept_by_a_named_pod(explain):
    nodes = [b.node(name, price=1, labels={"pool": name}) for name in ("n1", "n2", "n3")]
    cluster = [nodes, b.pod("a", "n1"), b.pod("b", "n2", nodeSelector={"pool": "n2"})]
    assert explain("node", "n1", cluster)["changes"] == ["move default/a to n2"]
    assert explain("node", "n3", cluster)["state"] == "Empty"
    assert explain("node", "n2", cluster)["changes"] == [
        "for default/b: take pool=n2 out of its node selector: then n1 takes it"
    ]
    assert [explain("pod", name, cluster)["state"] for name in "ab"] == ["Movable", "Stays"]


def test_a_pod_that_fits_alone_waits_for_its_set(explain):
    spec = {"components": [{"name": "web", "selector": b.selector("web")}], "antiCollocation": {}}
    service = b.resource("stowplan.dev/v1alpha1", "ElasticService", "shop", spec=spec)
    cluster = [b.node("n1"), b.node("n2"), service, [b.pod(f"web-{index}", app="web") for index in range(3)]]
    found = explain("service", "shop", cluster)
    assert found["reasons"][0] == "ElasticService default/shop starts whole, and only 2 of its 3 waiting pods fit"
    assert found["changes"][0].startswith("let the set start with 2 pods")
    assert explain("pod", "web-0", cluster)["reasons"] == found["reasons"]
    assert explain("service", "shop", cluster, b.node("n3"))["state"] == "Fits"


def test_names_are_found_in_any_namespace_unless_that_is_ambiguous(explain):
    cluster = [b.node("n"), b.pod("p", namespace="red"), b.pod("q", namespace="red"), b.pod("q")]
    assert explain("pod", "p", cluster)["subject"] == "pod red/p"
    assert "could be red/q or default/q; write it in full" in explain("pod", "q", cluster, status=2)
    assert explain("pod", "red/q", cluster)["subject"] == "pod red/q"
    assert "did you mean red/p?" in explain("pod", "blue/p", cluster, status=2)


def test_a_name_cannot_drive_the_terminal(explain):
    assert "\x1b" not in explain("node", "n", b.node("n"), b.pod("\x1b[2J", "n", pinned=True), text=True)
