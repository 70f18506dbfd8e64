"""What `plan` says of a pilot, and of an autoscaler that consolidates too."""

import pytest

from tests import builders as b


def pilot(label):
    """`shop` is adopted. `blog` has a node of its own, and `ads` and `mail` share one."""
    nodes = [b.node(name, price=price) for name, price in (("a", 1), ("b", 2), ("c", 4))], b.node("d", 16, price=1)
    places = {"shop": "a", "blog": "b", "ads": "c", "mail": "c", "kube-system": "d"}
    pods = [b.pod("app", node, namespace=namespace) for namespace, node in places.items()]
    return [nodes, pods, b.namespace("shop", **label)]


def test_a_pilot_is_told_what_each_other_namespace_would_add(stowplan, saved):
    arguments = "plan", saved(pilot({"stowplan.dev/adopt": "moves"})), "--iterations=50"
    found = stowplan(*arguments)["adoption"]
    assert (found["hourlySaving"], found["allNamespaces"]) == (1, 6)
    assert [(each["name"], each["hourlySaving"]) for each in found["namespaces"]] == [
        ("blog", 2),
        ("ads", 0),
        ("mail", 0),
    ]
    assert "blog (1 pod): $1,460" in stowplan(*arguments, text=True)
    assert "adoption" not in stowplan("plan", saved(pilot({})), "--iterations=50")


@pytest.mark.parametrize(
    ("disruption", "competes"),
    [
        ({}, True),
        ({"consolidationPolicy": "Balanced"}, True),
        ({"consolidationPolicy": "WhenEmpty"}, False),
        ({"consolidateAfter": "Never"}, False),
        ({"budgets": [{"nodes": "0", "reasons": ["Underutilized"]}]}, False),
        ({"budgets": [{"nodes": "0", "reasons": ["Drifted"]}]}, True),
        ({"budgets": [{"nodes": "0", "schedule": "0 9 * * *", "duration": "8h"}]}, True),
    ],
)
def test_a_pool_that_consolidates_too_is_warned_of(stowplan, saved, disruption, competes):
    pool = b.resource("karpenter.sh/v1", "NodePool", "main", spec={"disruption": disruption})
    notes = stowplan("plan", saved([b.node("a", price=1), b.pod("p", "a"), pool]))["notes"]
    assert any("Set it to WhenEmpty" in note for note in notes) == competes
