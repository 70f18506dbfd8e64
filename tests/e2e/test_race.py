"""The short form of `python -m benchmarks.race`, and proof that its referee can fail."""

import pytest

from tests.e2e import referee as refereeing
from tests.e2e.harness import objects as o
from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.client import Client
from tests.e2e.harness.processes import eventually
from tests.e2e.race import Race, assert_no_room_is_reserved
from tests.e2e.referee import DETACHED, Referee


def test_migration_does_no_harm_while_the_cluster_changes_under_it(cluster, release):
    race = Race(cluster, release, seed=1, pause=0.7)
    assert race.lap(rounds=1) == []
    assert race.counts["Running"], "no plan began, so nothing was tested"


def test_the_referee_finds_each_kind_of_harm(cluster, release, monkeypatch):
    """The test plays a careless operator, with the operator's own account."""
    sizes = {"three": 3, "one": 1, "budgeted": 4, "drained": 2, "detached": 1}
    arrange(cluster, [o.node("n1", 16)], *((o.deployment(app, size), ["n1"] * size) for app, size in sizes.items()))
    cluster.create(o.budget("budgeted", maxUnavailable=2))
    eventually(lambda: cluster.get("PodDisruptionBudget", "budgeted")["status"]["disruptionsAllowed"] == 2)
    monkeypatch.setattr(refereeing, "WATCH_LAG", 0.01)
    referee, careless = Referee(cluster, patience=0), Client(cluster.server, cluster.authority, release.token)
    pods = {app: sorted(cluster.placement(f"app={app}")) for app in sizes}
    for client, names in (careless, pods["three"][:2] + pods["one"] + pods["budgeted"][:2]), (cluster, pods["drained"]):
        for name in names:
            eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": name}}
            client.request("POST", cluster.path("Pod", f"{name}/eviction"), eviction)
    for name in pods["detached"] + pods["three"][2:]:
        cluster.patch("Pod", name, {"metadata": {"annotations": {DETACHED: "its-replica-set"}}})
    cluster.delete("Pod", pods["detached"][0])
    taint = {"key": "stowplan.dev/emptied", "value": "no-plan", "effect": "PreferNoSchedule"}
    careless.patch("Node", "n1", {"spec": {"unschedulable": True, "taints": [taint]}})
    assert sorted(referee.findings()) == [
        f"detaching {pods['detached'][0]} left detached with no Ready pod",
        f"evicting {pods['one'][0]} left one with no Ready pod",
        f"evicting {pods['three'][1]} left three with 1 of 3 pods Ready",
        "the cordon of n1 was changed, and not by its administrator",
        "the node n1 is left with the taint stowplan.dev/emptied",
        f"the pod {pods['detached'][0]} is left detached from its ReplicaSet",
        f"the pod {pods['three'][2]} is left detached from its ReplicaSet",
    ]
    with pytest.raises(AssertionError, match="free room is refused to probe-n1"):
        assert_no_room_is_reserved(cluster, timeout=0.1)
