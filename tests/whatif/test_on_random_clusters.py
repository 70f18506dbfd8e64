"""Plans for random clusters, judged by the plain rules and by `check`; and an explanation for everything in them."""

import functools
import random
import time

import pytest

from stowplan.model.frozen import share
from stowplan.plan.step import Release
from stowplan.planning.context import PlanningContext
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.provisioning.instance_types import InstanceType
from stowplan.whatif import checking
from stowplan.whatif.explaining import Explainer
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests import builders as b
from tests.planning.random_clusters import random_cluster
from tests.planning.replay import NOW
from tests.state import random_clusters
from tests.state.plain_rules import PlainRules, name, space


def cluster(seed):
    rng = random.Random(seed)
    objects = [*random_clusters.cluster(rng, nodes=4, pods=5), *(random_clusters.pod(rng, each) for each in "ab")]
    for each in objects:
        if each["kind"] == "Pod":
            each["metadata"]["ownerReferences"] = [{"kind": "ReplicaSet", "name": name(each), "controller": True}]
    return objects


@pytest.mark.parametrize("seed", range(15))
def test_every_step_is_valid_and_check_agrees(seed):
    objects = cluster(seed)
    scenario = WhatIfCluster(b.snapshot(objects), WhatIf())
    found = plan(scenario.snapshot, PlanSettings(iterations=100), now=0, clock=time.monotonic)
    assert checking.check(checking.parse_plan(found.to_dict()), scenario, 0).problems == []
    pods = {f"{space(each)}/{name(each)}": each for each in objects if each["kind"] == "Pod"}
    for step in (step for step in found.steps if not isinstance(step, Release)):
        pod = pods[step.pod]
        assert pod["spec"].pop("nodeName", None) == step.source
        assert not PlainRules(objects).broken(pod, step.target)
        pod["spec"]["nodeName"], pod["status"]["phase"] = step.target, "Running"


@pytest.mark.parametrize("seed", range(15))
def test_whatever_waits_or_stays_has_a_reason_and_explaining_moves_nothing(seed):
    objects = cluster(seed)
    context = PlanningContext(b.snapshot(objects), PlanSettings(), 0)
    explainer = Explainer(context)
    for each in objects:
        if each["kind"] in ("Pod", "Node"):
            found = (explainer.pod if each["kind"] == "Pod" else explainer.node)(name(each), space(each))
            assert found.reasons or found.state not in ("Waiting", "Stays")
            if each["kind"] == "Pod" and "nodeName" not in each["spec"]:
                assert (found.state == "Fits") == any(
                    not PlainRules(objects).broken(each, n) for n in context.trial.nodes
                )
    assert context.trial.away == {}


# In the last two, a node that is on offer and not bought changes what a spread allows.
@pytest.mark.parametrize("seed", [*range(10), 933, 2257])
@pytest.mark.parametrize("gone", [[], ["*"]])
def test_a_plan_with_new_nodes_holds_with_only_those_that_it_buys(seed, gone):
    types = [
        InstanceType(name, price, share({"cpu": 4000 * size, "memory": 2**34 * size, "pods": 110}))
        for name, price, size in (("s", 0.5, 1), ("l", 0.9, 2))
    ]
    today, what_if = random_cluster(seed), WhatIf(instance_types=types, without_nodes=gone)
    planner = functools.partial(plan, now=NOW, clock=time.monotonic)
    found = WhatIfCluster(today, what_if).plan(planner, PlanSettings(iterations=5), NOW)
    assert checking.check(checking.parse_plan(found.to_dict()), WhatIfCluster(today, what_if), NOW).problems == []
