"""What the default margins are for: after a migration, a node can be lost and every Deployment can be rolled."""

from collections import Counter

import pytest

from tests.e2e.harness.arrange import arrange
from tests.e2e.harness.objects import deployment, node, policy
from tests.e2e.harness.processes import eventually
from tests.e2e.migrating import plans_in

APPS, NODES = ("cart", "shop", "mail", "auth"), [f"n{number}" for number in range(6)]
SURGE_ONLY = {"rollingUpdate": {"maxSurge": 1, "maxUnavailable": 0}}


@pytest.fixture
def migrated(cluster, stowplan):
    """Eight pods of one core on nodes of four. Two nodes would hold them; three are left, and the others deleted."""
    homes = [[NODES[(2 * number + replica) % 6] for replica in range(2)] for number in range(len(APPS))]
    workloads = [(deployment(app, 2, strategy=SURGE_ONLY), home) for app, home in zip(APPS, homes, strict=True)]
    arrange(cluster, [node(name) for name in NODES], *workloads)
    safe = {"spread": "Keep", "headroom": {"survive": "Node"}}
    cluster.create(policy(**safe, migration={"mode": "Automatic", "interval": "1s"}))
    eventually(lambda: plans_in(cluster, "Succeeded"), timeout=90)
    cluster.patch("PlacementPolicy", "default", {"spec": {"migration": {"mode": "Disabled"}}})
    load = Counter(cluster.placement().values())
    assert (len(load), load.total()) == (3, 8)
    for name in set(NODES) - load.keys():
        cluster.delete("Node", name)
    return load


def test_the_pods_of_the_fullest_node_find_room_when_it_is_lost(cluster, migrated):
    ((fullest, _),) = migrated.most_common(1)
    lost = [name for name, where in cluster.placement().items() if where == fullest]
    cluster.delete("Node", fullest)
    for name in lost:  # The pod garbage collector would do this after a minute.
        cluster.delete("Pod", name, gracePeriodSeconds=0)
    eventually(lambda: Counter(cluster.placement().values()) == dict.fromkeys(migrated.keys() - {fullest}, 4))


def test_every_deployment_can_be_rolled_in_turn(cluster, migrated):
    for app in APPS:
        # Earlier rollouts may have filled two nodes. Both new pods then go to the third, unless an old one ends first.
        can_part = len(set(cluster.placement().values())) > 2
        cluster.patch("Deployment", app, {"spec": {"template": {"metadata": {"labels": {"release": "2"}}}}})

        def rolled(app=app, can_part=can_part):
            pods = cluster.list("Pod", f"app={app}")
            nodes = [pod["spec"].get("nodeName") for pod in pods if "release" in pod["metadata"]["labels"]]
            return len(pods) == 2 == len(nodes) and all(nodes) and (len(set(nodes)) == 2 or not can_part)

        eventually(rolled)
