"""Plans for clusters in which no node has room to let pods trade places."""

import time

from stowplan.plan import text
from stowplan.planning.cycle import plan
from stowplan.planning.settings import PlanSettings
from tests.builders import node, pod, snapshot
from tests.planning.replay import NOW, planned, steps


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
