"""The operator refuses the plans that `stowplan check` refuses, and allows for what is under way."""

import random
import time
from collections import Counter

import pytest
from msgspec.structs import replace

from stowplan.model.objects import Owner
from stowplan.model.parse import parse_object
from stowplan.planning.cycle import CUT_SHORT, plan
from stowplan.planning.settings import PlanSettings
from stowplan.whatif import checking
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests import builders as b
from tests.migration.operating import advanced, execution_of
from tests.planning.random_clusters import random_cluster
from tests.planning.replay import NOW, policy, service, tight


def move(pod, source, target):
    return {"action": "move", "pod": f"default/{pod}", "from": source, "to": target}


def release(node):
    return {"action": "release", "node": node}


def problems(cluster, steps):
    found = checking.check(checking.parse_plan({"steps": steps}), WhatIfCluster(cluster, WhatIf()), NOW)
    return [each.text for each in found.problems]


def random_steps(dice, cluster, count):
    """Mostly moves from where a pod then is, so that many a plan gets far before it breaks a rule."""
    where, nodes = {key: pod.node_name for key, pod in cluster.pods.items()}, list(cluster.nodes)
    for _ in range(count):
        pod, target, chance = dice.choice(list(where)), dice.choice(nodes), dice.random()
        if chance < 0.1:
            yield release(target)
        elif not where[pod] or chance < 0.13:
            yield {"action": "bind", "pod": pod, "to": target}
        elif chance < 0.2:
            yield {"action": "evict", "pod": pod, "from": where[pod]}
        else:
            yield {"action": "move", "pod": pod, "from": where[pod], "to": target}
        where[pod] = target if chance >= 0.1 else where[pod]


def random_plans(seed):
    dice, cluster = random.Random(seed), random_cluster(seed, most_nodes=9, most_pods=20)
    for pod in [pod for pod in cluster.pods.values() if not pod.daemon]:  # The operator would await a ReplicaSet.
        cluster.add(replace(pod, owner=Owner("Custom", pod.owner.name)))
    if seed % 4 == 0:
        cluster.add(parse_object(service("e", 2)))
        for name in ("e0", "e1"):
            cluster.add(parse_object(b.pod(name, app="e", owner="Custom")))
    if seed % 2:  # Only plans without binds are validated in slices.
        cluster.pods = {key: pod for key, pod in cluster.pods.items() if not pod.pending}
    cluster = cluster if seed % 3 == 0 else tight(cluster)
    found = plan(cluster, PlanSettings(iterations=5, move_cost=0), now=NOW, clock=time.monotonic)
    assert CUT_SHORT not in found.notes
    good = found.to_dict()["steps"]
    assert problems(cluster, good) == []
    grown = []
    yield from ((cluster, [step]) for step in good)
    for step in random_steps(dice, cluster, 25):
        yield cluster, [*grown, step]
        grown += [] if problems(cluster, [*grown, step]) else [step]
    for _ in range(3 if good else 0):
        gap = dice.randrange(len(good))
        yield from ((cluster, steps) for steps in (good, good[:gap] + good[gap + 1 :], dice.sample(good, len(good))))


def test_the_operator_and_check_agree_on_random_plans():
    seen = Counter()
    for seed in range(30):
        for cluster, steps in random_plans(seed):
            refusals = problems(cluster, steps)
            execution, cache = execution_of(cluster, steps, safe=True)
            before = cache.state.places()
            phase, message = advanced(execution)
            assert phase == ("Stale" if refusals else "Proposed"), (seed, steps, refusals, message)
            assert not refusals or message in refusals, (seed, steps)
            assert cache.state.places() == before
            seen.update(
                [phase, *(word for word in ("without its affinity", "in part", "--survive") if word in message)]
            )
    assert min(seen["Stale"], seen["Proposed"]) > 150, seen
    assert min(seen["without its affinity"], seen["in part"], seen["--survive"]) > 0, seen


NODES = [b.node("a"), b.node("b"), b.node("c")]


@pytest.mark.parametrize(
    ("objects", "step", "reason"),
    [
        (
            [b.pod("cache", "a", app="cache"), b.pod("web", "a", affinity=b.near("cache"))],
            move("cache", "a", "b"),
            "leaves another pod without its affinity",
        ),
        (
            [service("till", migration="Never"), b.pod("till", "a", app="till")],
            move("till", "a", "b") | {"action": "bind"},
            "bind takes pod, to",
        ),
        (
            [policy(preemption="Allowed"), service("trio", 3), [b.pod(f"trio-{n}", "a", app="trio") for n in range(3)]],
            {"action": "evict", "pod": "default/trio-0", "from": "a"},
            "is left in part by evictions",
        ),
        ([b.pod("web", "a", app="web"), b.pdb("web", allowed=0)], move("web", "a", "b"), "allows no disruption"),
    ],
)
def test_an_approved_plan_that_check_refuses_takes_no_step(objects, step, reason):
    execution, _ = execution_of(b.snapshot(NODES, objects), [step], approved=True)
    phase, message = advanced(execution)
    assert (phase, reason in message, execution.actions) == ("Stale", True, [])


def running(*later):
    """`web` is on its way from a to b, and `db` is to follow."""
    pods = b.pod("web", "a", 2, app="web"), b.pod("db", "a", 2, app="web")
    steps = [move("web", "a", "b"), move("db", "a", "b"), release("a"), *later]
    execution, cache = execution_of(b.snapshot(NODES, pods), steps, approved=True)
    assert advanced(execution)[0] == "Running"
    assert [action.record.pod for action in execution.actions] == ["default/web"]
    return execution, cache


@pytest.mark.parametrize(
    ("newcomer", "reason"),
    [
        (b.pod("elsewhere", "c"), None),
        (b.pod("leaving", "b", terminating=True), None),
        (b.pod("db", "a", 2, app="web", terminating=True), None),
        (b.pdb("web", allowed=0), None),
        (b.pod("large", "b"), "move default/db from a to b: not enough cpu"),
        (b.pod("late", "a", "1m"), "release a: it still holds default/late"),
    ],
)
def test_a_running_plan_goes_stale_only_for_what_will_not_pass(newcomer, reason):
    execution, cache = running()
    cache.put(parse_object(newcomer))
    execution._check_at = 0
    advanced(execution)
    assert execution.stale == reason


def test_a_pod_under_way_makes_room_by_its_next_move():
    steps = [move("web", "a", "b"), move("web", "b", "c"), move("db", "a", "b")]
    cluster = b.snapshot(NODES, b.pod("web", "a", 3), b.pod("db", "a", 2))
    execution, _ = execution_of(cluster, steps, approved=True)
    advanced(execution)
    execution._check_at = 0
    assert (advanced(execution)[0], execution.stale, len(execution.actions)) == ("Running", None, 1)
