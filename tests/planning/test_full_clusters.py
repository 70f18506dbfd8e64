"""Plans for clusters in which no node has room to let pods trade places."""

import json
import time
from functools import partial

import pytest

from stowplan.plan import text
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from stowplan.report.facts import gather
from stowplan.whatif import checking
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from stowplan_optimizer.errors import InputError
from tests.builders import node, pod, snapshot
from tests.planning.replay import NOW, planned, policy, steps


def crossed(*more):
    """`a` is out of CPU and `b` out of memory. If their large pods traded places, `b` could take the last pod."""
    nodes = [node("a", cpu="4", memory="16Gi", price=1), node("b", cpu="10", memory="8Gi", price=1)]
    nodes.append(node("dear", cpu="4", memory="4Gi", price=5))
    pods = [pod("cpu", "a", cpu="3", memory="1Gi"), pod("memory", "b", cpu="2", memory="7Gi")]
    pods += [pod("last", "dear", cpu="4", memory="4Gi")]
    return [nodes, pods, *more]


FROZEN = crossed(pod("left", "a", cpu="1", memory="2Gi", pinned=True), pod("right", "b", memory="1Gi", pinned=True))


def test_a_pod_that_was_to_stay_moves_out_of_the_way():
    small = [pod("left", "a", cpu="1", memory="2Gi", pinned=True), pod("small", "b", cpu="1", memory="1Gi")]
    corner = [node("c", cpu="2", memory="2Gi", price=1), pod("keeper", "c", cpu="1", memory="1Gi", pinned=True)]
    found = planned(crossed(small, corner))
    assert found["cost"]["after"] == 3
    assert [step["pod"] for step in steps(found, "move")][:2] == ["default/small", "default/cpu"]
    assert found["notes"] == []


def test_a_saving_that_no_order_reaches_is_named():
    found = plan(snapshot(FROZEN), PlanSettings(iterations=30), now=NOW, clock=time.monotonic)
    assert found.steps == []
    assert found.notes == ["A layout that saves $5.00 an hour more was found, but no valid order of moves to it."]
    assert "No step can be taken: see the notes." in text.lines(found)


def asked(*objects, launch):
    cluster, settings = WhatIfCluster(snapshot(*objects), WhatIf(launch=launch)), PlanSettings(iterations=30)
    return cluster, cluster.plan(partial(plan, now=NOW, clock=time.monotonic), settings, NOW), settings, NOW


def problems(document):
    saved = checking.parse_plan(json.loads(json.dumps(document)))
    return [each.text for each in checking.check(saved, WhatIfCluster(snapshot(FROZEN), WhatIf()), NOW).problems]


def test_the_plan_says_that_a_spare_node_would_do():
    found = asked(FROZEN, launch=False)[1]
    assert found.to_dict()["steps"] == []
    assert found.notes[1].startswith("One spare node would save $5.00 an hour more. With --launch")


def test_a_spare_node_is_borrowed_and_given_back():
    arguments = asked(FROZEN, launch=True)
    found = arguments[1].to_dict()
    launch = {"action": "launch", "node": "new-1", "instanceType": "", "zone": "", "capacityType": "on-demand"}
    assert found["steps"][0] == launch
    assert {step["node"] for step in steps(found, "release")} == {"new-1", "dear"}
    assert (found["cost"], problems(found)) == ({"before": 7, "after": 2, "lowerBound": 2}, [])
    assert found["method"]["answer"] == "local-search"
    assert not any("layout" in note for note in found["notes"])
    assert gather(*arguments)["steps"] == found["steps"]
    assert "  launch  new-1 (on-demand node)" in text.lines(arguments[1])


def test_check_refuses_a_wrong_launch():
    launch, first, *rest = asked(FROZEN, launch=True)[1].to_dict()["steps"]
    assert "the node has not been launched yet" in problems({"steps": [first, launch, *rest]})[0]
    assert "launched already" in problems({"steps": [launch, launch, first, *rest]})[0]
    assert "the cluster has no node new-1" in problems({"steps": [first, *rest]})[0]
    for change, cause in (({"node": "a"}, "has a node of that name"), ({"zone": "moon"}, "no such node")):
        with pytest.raises(InputError, match=cause):
            problems({"steps": [launch | change]})


def test_no_node_is_launched_where_none_is_needed():
    found = asked(node("a", price=1), node("b", price=1), pod("p", "a"), pod("q", "b"), policy(), launch=True)[1]
    assert [step.action for step in found.steps] == ["move", "release"]
