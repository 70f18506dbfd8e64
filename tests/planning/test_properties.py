"""What holds for every plan, on seeded random clusters. `plan_of` replays each step."""

import time
from collections import Counter

import pytest

from stowplan.groups import Catalog
from stowplan.plan.step import Move
from stowplan.planning import effort
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan_optimizer.checker import evaluate
from tests.planning.random_clusters import random_cluster
from tests.planning.replay import NOW, cost_of, plan_of, replay, steps


@pytest.fixture(autouse=True)
def _every_start_is_valid(monkeypatch):
    """The optimizer passes over a start that breaks a rule, which would hide a fault in the translation."""
    solve = effort.solve

    def strict_solve(problem, *, start, **settings):
        evaluate(problem, start)
        return solve(problem, start=start, **settings)

    monkeypatch.setattr(effort, "solve", strict_solve)


def stranded(cluster):
    """The running pods whose affinity no other pod meets, unless they are the only one of their group."""
    state, found = ClusterState(cluster), set()
    for pod in cluster.pods.values():
        for term in pod.constraints.affinity if pod.node_name else ():
            domain = {
                each.key: cluster.nodes[each.node_name].labels.get(term.topology_key)
                for each in [pod, *state.pods_matching(term)]
                if each.node_name
            }
            here = domain.pop(pod.key)
            others = set(domain.values()) - {None}
            if here is None or (here not in others and (others or not state.matches(term, pod))):
                found.add(pod.key)
    return found


def skews(cluster):
    state, found = ClusterState(cluster), Counter()
    for pod in cluster.pods.values():
        for spread in pod.constraints.spread if pod.node_name else ():
            counts = Counter(dict.fromkeys(state.node_index.domains(spread.scope, spread.term.topology_key), 0))
            seen = (
                each
                for each in state.pods_matching(spread.term)
                if each.node_name in state.node_index.passing(spread.scope)
            )
            counts.update(cluster.nodes[each.node_name].labels[spread.term.topology_key] for each in seen)
            here = counts.get(cluster.nodes[pod.node_name].labels.get(spread.term.topology_key), 0)
            found[spread] = max(found[spread], spread.max_skew, here - min(counts.values(), default=0))
    return found


def crowding(pod_group, cluster):
    key = pod_group.anti_collocation.topology_key
    return Counter(cluster.nodes[pod.node_name].labels.get(key) for pod in pod_group.bound)


def check_plan(seed, **sizes):
    cluster, move_cost = random_cluster(seed, **sizes), (0, 0.01, 0.3)[seed % 3]
    found, after = plan_of(cluster, move_cost=move_cost, iterations=5)
    if not steps(found, "bind"):
        saving = found["cost"]["before"] - found["cost"]["after"]
        assert saving > move_cost * len(steps(found, "move")) or not found["steps"]
        assert stranded(after) <= stranded(cluster)
        assert all(skew <= skews(cluster)[spread] for spread, skew in skews(after).items())
    for pod_group in Catalog.of(cluster).groups():
        assert len({after.pods[pod.key].node_name is None for pod in pod_group.required}) <= 1
        if rule := pod_group.anti_collocation:
            was, now = crowding(pod_group, cluster), crowding(Catalog.of(after).get(pod_group.key), after)
            assert all(count <= max(was[domain], rule.max_per_domain) for domain, count in now.items())
    if not steps(found, "evict"):
        assert plan_of(after, move_cost=move_cost, iterations=5)[0]["steps"] == []


@pytest.mark.parametrize("seed", range(36))
def test_a_plan_pays_harms_nothing_and_is_at_rest(seed):
    check_plan(seed)


def test_the_first_part_of_a_layout_pays_and_harms_nothing_by_itself():
    parts = 0
    for seed in range(100):
        cluster = random_cluster(seed, most_nodes=12)
        cluster.pods = {key: pod for key, pod in cluster.pods.items() if not pod.pending}
        found = plan(cluster, PlanSettings(iterations=5, enough_moves=1), now=NOW, clock=time.monotonic)
        after = replay(cluster, found.to_dict())
        if found.sequel:
            parts += 1
            assert found.cost_after + found.count(Move) * found.move_cost < found.cost_before, seed
            assert found.lower_bound <= found.sequel.cost + 1e-9, seed
            assert stranded(after) <= stranded(cluster), seed
            assert all(skew <= skews(cluster)[spread] for spread, skew in skews(after).items()), seed
    assert parts >= 5


def reachable_costs(cluster):
    """The least cost for each set of placed pods, over all sequences of valid steps."""
    state, policy = ClusterState(cluster), Catalog.of(cluster).policy
    movability = Movability(ClusterState(cluster), NOW)
    pods = [pod for pod in cluster.pods.values() if pod.pending or not movability.why_stay(pod)]
    pinned = [movability.why_stay(pod) is not None for pod in pods]
    queue = [tuple(pod.node_name for pod in pods)]
    seen, least = set(queue), {}
    for places in queue:
        for pod, node in zip(pods, places, strict=True):
            state.place(pod, node) if node else state.unplace(pod)
        waiting = frozenset(pod.key for pod, node in zip(pods, places, strict=True) if not node)
        least[waiting] = min(least.get(waiting, 1e9), cost_of(state, policy))
        for i, pod in enumerate(pods):
            for node in () if pinned[i] and places[i] else state.nodes:
                if (after := (*places[:i], node, *places[i + 1 :])) not in seen and not state.why_not(pod, node):
                    seen.add(after)
                    queue.append(after)
    return least


def check_bound(seed):
    cluster = random_cluster(seed, most_nodes=4, most_pods=5, groups=False)
    found, _ = plan_of(cluster, move_cost=0, iterations=5)
    least = reachable_costs(cluster)[frozenset(found["unplaced"])]
    assert found["cost"]["lowerBound"] <= least + 1e-9
    return found["cost"]["after"] <= least + 1e-9


def test_no_sequence_of_steps_beats_the_bound_and_few_beat_the_plan():
    assert sum(check_bound(seed) for seed in range(25)) >= 24


@pytest.mark.parametrize("seed", range(100, 108))
def test_second_moves_count_towards_the_limit(seed):
    found, _ = plan_of(random_cluster(seed), move_cost=0, max_moves=seed % 4, iterations=5)
    assert len(steps(found, "move")) <= seed % 4
