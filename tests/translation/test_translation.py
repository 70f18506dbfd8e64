"""The Problem for a batch of arrivals allows exactly the placements that the rules do."""

import pytest

from stowplan.groups import Catalog
from stowplan.state.cluster_state import ClusterState
from stowplan.translation.task import arrivals_task
from stowplan_optimizer import InvalidSolutionError, Solution
from stowplan_optimizer.checker import evaluate
from tests.builders import HOSTNAME, ZONE, away_from, near, node, pod, snapshot, spread

NODES = [node(f"{zone}{number}", zone=zone, price=1) for zone in "abc" for number in (1, 2)]


def arrivals(objects, candidates):
    cluster = snapshot(objects)
    state, catalog = ClusterState(cluster), Catalog.of(cluster)
    groups = [catalog.get(catalog.key_of(each)) for each in cluster.pods.values() if each.pending]
    return state, state.translate(arrivals_task(state.nodes, catalog.policy, state.value, groups, candidates))


def accepted_nodes(translation):
    """The nodes on which the Problem lets the one waiting pod run, each with the objective."""
    (key,) = (key for key, service, _ in translation.problem.items() if service.optional)
    found = {}
    for host in translation.problem.hosts:
        assignment = translation.start | {key: [host.name]}
        try:
            objective = evaluate(translation.problem, assignment)
        except InvalidSolutionError:
            continue
        found[translation.targets(Solution(assignment, objective, 0))["default/new"]] = objective
    return found


@pytest.mark.parametrize("candidates", [["a1", "b1"], ["a2", "b2", "c1"], ["a1", "a2", "b1", "b2", "c1", "c2"]])
@pytest.mark.parametrize("key", [HOSTNAME, ZONE])
@pytest.mark.parametrize("homes", [["a1"], ["a1", "b1"], ["a1", "a2", "b1", "b2", "c1", "c2", "a1"]])
@pytest.mark.parametrize("rule", ["avoids", "is avoided", "follows", "spreads"])
def test_a_short_list_of_nodes_sees_the_pods_elsewhere(candidates, key, homes, rule):
    own = {
        "avoids": {"affinity": away_from("web", key)},
        "follows": {"affinity": near("web", key)},
        "spreads": {"topologySpreadConstraints": [spread("web", key)]},
    }.get(rule, {})
    theirs = {"affinity": away_from("web", key)} if rule == "is avoided" else {}
    running = [pod(f"web-{number}", home, app="web", **theirs) for number, home in enumerate(homes)]
    state, translation = arrivals([NODES, running, pod("new", app="web", **own)], candidates)
    allowed = {name for name in candidates if state.why_not(state.pods["default/new"], name) is None}
    assert accepted_nodes(translation).keys() == allowed


def test_the_objective_with_every_pod_placed_is_the_cost_of_the_nodes_opened():
    _, translation = arrivals([NODES, pod("old", "a1"), pod("new")], ["a1", "b1"])
    assert accepted_nodes(translation) == {"a1": pytest.approx(0), "b1": pytest.approx(-1)}
    assert evaluate(translation.problem, translation.start) < -1


def test_many_nodes_but_a_few_take_few_names():
    nodes = [node(f"n{number:04}") for number in range(1000)]
    objects = [nodes, pod("old", "n0500", app="web"), pod("new", affinity=away_from("web"))]
    _, translation = arrivals(objects, [each["metadata"]["name"] for each in nodes])
    assert len(translation.problem.services[0].items[0].hosts) < 100
    assert len(accepted_nodes(translation)) == 999
