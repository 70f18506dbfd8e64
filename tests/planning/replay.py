"""Plans a cluster, and checks the plan by taking its steps on a fresh copy."""

import time
from collections import Counter

import pytest
from msgspec.structs import replace

from stowplan.groups import Catalog
from stowplan.groups.prices import node_price
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from tests.builders import resource, selector, snapshot

NOW = 1_800_000_000.0


def policy(**spec):
    """Tight, unless it sets the margins."""
    spec = {"spread": "Ignore", **spec, "headroom": {"survive": "None", **spec.get("headroom", {})}}
    return resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec=spec)


def tight(cluster):
    """The cluster with no margins, unless it has a policy."""
    if not cluster.resources_of("PlacementPolicy"):
        cluster = cluster.copy()
        cluster.resources |= snapshot(policy()).resources
    return cluster


def service(app, minimum=1, **spec):
    components = [{"name": app, "selector": selector(app), "minReplicas": minimum}]
    return resource("stowplan.dev/v1alpha1", "ElasticService", app, "default", spec={"components": components, **spec})


def planned(*objects, **settings):
    """The checked plan of these objects, as its JSON document."""
    return plan_of(snapshot(*objects), **settings)[0]


def plan_of(cluster, **settings):
    """The checked plan, and the cluster after it."""
    cluster = tight(cluster)
    found = plan(cluster, PlanSettings(**{"iterations": 30, **settings}), now=NOW, clock=time.monotonic).to_dict()
    return found, replay(cluster, found)


def steps(found, action):
    return [step for step in found["steps"] if step["action"] == action]


def bound(found):
    return {step["pod"].removeprefix("default/"): step["to"] for step in steps(found, "bind")}


def paid_nodes(state):
    return [name for name in state.nodes if any(not (pod.daemon or pod.terminating) for pod in state.pods_on(name))]


def cost_of(state, policy):
    return sum(node_price(state.nodes[name], policy) for name in paid_nodes(state))


def replay(cluster, found):
    state, policy = ClusterState(cluster), Catalog.of(cluster).policy
    movability = Movability(ClusterState(cluster), NOW)
    assert found["cost"]["before"] == pytest.approx(cost_of(state, policy))
    before, released = set(paid_nodes(state)), set()
    for step in found["steps"]:
        if step["action"] == "release":
            assert step["node"] not in [*paid_nodes(state), *released], step
            released.add(step["node"])
            continue
        pod = state.pods[step["pod"]]
        assert state.node_of(pod) == step.get("from"), step
        if "from" in step:
            assert movability.why_stay(pod, evicting=step["action"] == "evict") is None, step
        if step["action"] == "evict":
            state.remove(pod)
        else:
            assert step["to"] not in [*released, step.get("from")], step
            assert state.why_not(pod, step["to"]) is None, step
            state.place(pod, step["to"])
    assert before - set(paid_nodes(state)) <= released
    assert found["cost"]["after"] == pytest.approx(cost_of(state, policy))
    assert found["nodes"] == {"before": len(before), "after": len(paid_nodes(state))}
    assert found["unplaced"].keys() == {
        key for key, pod in state.pods.items() if pod.pending and not state.node_of(pod)
    }
    assert max(Counter(step["pod"] for step in steps(found, "move")).values(), default=0) <= 3
    return _as_snapshot(state)


def _as_snapshot(state):
    after = state.snapshot()
    for pod in state.pods.values():
        if (node := state.node_of(pod)) and node != pod.node_name:
            after.add(replace(pod, node_name=node, phase="Running", ready=True))
    return after
