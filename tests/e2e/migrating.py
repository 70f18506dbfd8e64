"""What the live tests of migration share."""

import re

from tests.e2e.harness.client import RefusedError, condition
from tests.e2e.harness.objects import START_DELAY, STOP_DELAY, migration_plan
from tests.e2e.harness.processes import eventually
from tests.e2e.scheduling import metrics_text

ENDED = ("Succeeded", "Failed", "Stale")
HELD = "1h"  # A delay that lasts until `lift_delays`.


def set_migration(cluster, **fields):
    """Change the policy, and wait until the operator has seen that."""
    generation = cluster.patch("PlacementPolicy", "default", {"spec": {"migration": fields}})["metadata"]["generation"]
    eventually(
        lambda: condition(cluster.get("PlacementPolicy", "default"), "Active").get("observedGeneration") == generation
    )


def start_slowly(cluster, app):
    """Hold back the pods that the app's ReplicaSet makes from now on, without a rolling update."""
    (replica_set,) = cluster.list("ReplicaSet", f"app={app}")
    cluster.patch("Deployment", app, {"spec": {"paused": True}})
    template = {"metadata": {"annotations": {START_DELAY: HELD}}}
    changed = cluster.patch("ReplicaSet", replica_set["metadata"]["name"], {"spec": {"template": template}})["metadata"]
    eventually(
        lambda: cluster.get("ReplicaSet", changed["name"])["status"].get("observedGeneration") == changed["generation"]
    )


def lift_delays(cluster):
    delays = {"metadata": {"annotations": {START_DELAY: "0s", STOP_DELAY: "0s"}}}
    for each in cluster.list("Pod"):
        try:
            cluster.patch("Pod", each["metadata"]["name"], delays)
        except RefusedError as error:
            if error.status != 404:  # Letting one pod go on can end another, in a rollout or a plan.
                raise


def pods_on(cluster, node):
    return sorted(name for name, where in cluster.placement().items() if where == node)


def emptying(cluster, source, target, *, name="plan", approved=True):
    """A plan, as a person might write it, that moves every pod of one node to another."""
    moves = [
        {"action": "move", "pod": f"{cluster.namespace}/{pod}", "from": source, "to": target}
        for pod in pods_on(cluster, source)
    ]
    return migration_plan(name, [*moves, {"action": "release", "node": source}], approved=approved)


def status_of(cluster, name="plan"):
    return cluster.get("MigrationPlan", name).get("status", {})


def end_of(cluster, name="plan", timeout=60):
    return eventually(lambda: (status := status_of(cluster, name)).get("phase") in ENDED and status, timeout)


def plans_in(cluster, phase):
    return [plan for plan in cluster.list("MigrationPlan") if plan.get("status", {}).get("phase") == phase]


def stages(cluster):
    return [move["stage"] for move in status_of(cluster).get("moves", [])]


def cordoned(cluster):
    return {node["metadata"]["name"] for node in cluster.list("Node") if node["spec"].get("unschedulable")}


def being_emptied(cluster):
    taints = {node["metadata"]["name"]: node["spec"].get("taints", ()) for node in cluster.list("Node")}
    return {name for name in taints if any(taint["key"] == "stowplan.dev/emptying" for taint in taints[name])}


def tainted(cluster):
    return {node["metadata"]["name"] for node in cluster.list("Node") if node["spec"].get("taints")}


def removals(cluster):
    """How Stowplan has removed this test's pods, by the API server's audit log: `eviction` or `delete` for each."""
    return [
        event["objectRef"].get("subresource", event["verb"])
        for event in cluster.audit_events()
        if event.get("objectRef", {}).get("namespace") == cluster.namespace
        and event["objectRef"]["resource"] == "pods"
        and (event["verb"] == "delete" or event["objectRef"].get("subresource") == "eviction")
        and event["responseStatus"]["code"] < 300
    ]


def metric(release, name):
    found = re.search(rf"^{re.escape(name)} (\S+)$", metrics_text(release.operator), re.M)
    return float(found[1]) if found else 0.0


def wait_for_searches(release, count):
    goal = metric(release, "stowplan_migration_searches_total") + count
    eventually(lambda: metric(release, "stowplan_migration_searches_total") >= goal, timeout=30 * count)
