"""Whether a plan still holds. Unless it is about to begin, it is checked in slices while the cluster changes."""

import asyncio

import pytest

from stowplan.api.plan import MigrationPlanStatus, StepSpec
from stowplan.groups import Catalog
from stowplan.kube import slices
from stowplan.migration.checks import Checks
from stowplan.migration.progress import PlanProgress
from stowplan.model.parse import parse_pod
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from tests.builders import node, pod, snapshot

STEPS = [{"action": "move", "pod": "default/web", "from": "a", "to": "b"}, {"action": "release", "node": "a"}]


@pytest.fixture
def checks(monkeypatch):
    monkeypatch.setattr(slices, "SLICE", -1)
    cluster = snapshot(node("a"), node("b"), pod("web", "a", cpu=2, schedulerName="stowplan"))
    state = ClusterState(cluster)
    return Checks(state, Catalog.of(cluster), "stowplan", Movability(state, 0))


def progress(*later):
    return PlanProgress([StepSpec.model_validate(step) for step in (*STEPS, *later)], MigrationPlanStatus())


@pytest.mark.parametrize(
    ("newcomer", "fault"),
    [
        (pod("small", "b"), None),
        (pod("large", "b", cpu=3), "the node b no longer has the room"),
        (pod("late", "a"), "the pod default/late has come to a, which was to be emptied"),
    ],
)
def test_it_finds_what_the_check_at_once_finds(checks, newcomer, fault):
    checks.state.add(parse_pod(newcomer))
    assert checks.why_stale(progress(), under_way=(), running=False) == fault
    assert asyncio.run(checks.why_stale_at_leisure(progress(), under_way=(), running=False)) == fault


def test_a_node_may_go_at_any_rest(checks, monkeypatch):
    target, found = checks.state.nodes["b"], []

    async def rest(_):
        if next(countdown, None) == 0:
            checks.state.remove(target)

    monkeypatch.setattr(slices.asyncio, "sleep", rest)
    for rests in range(4):
        countdown = iter(range(rests, -1, -1))
        checks.state.add(target)
        found.append(asyncio.run(checks.why_stale_at_leisure(progress(), under_way=(), running=False)))
        assert "b" not in checks.state.nodes
    assert found == ["the node b is gone, or takes no pods", None, None, None]


def test_a_move_under_way_does_not_make_its_own_plan_stale(checks):
    checks.state.add(parse_pod(pod("web-replacement", "b", cpu=3)))
    found = [asyncio.run(checks.why_stale_at_leisure(progress(), under_way=each, running=True)) for each in ([0], [])]
    assert found == [None, "the node b no longer has the room"]


@pytest.mark.parametrize(
    ("host", "fault"), [("b", None), ("a", "the pod default/db has come to a, which was to be emptied")]
)
def test_a_pod_is_not_moved_off_a_node_that_another_will_not_leave(checks, host, fault):
    checks.state.add(parse_pod(pod("db", host, schedulerName="stowplan")))
    plan = progress({"action": "move", "pod": "default/db", "from": "b", "to": "c"})
    assert checks.why_spoilt(plan, checks.live("default/web"), plan.steps[0]) == fault


def test_a_pod_that_leaves_later_under_a_new_name_spoils_nothing(checks):
    checks.state.add(parse_pod(pod("db-new", "a", schedulerName="stowplan")))
    plan = progress(*({"action": "move", "pod": "default/db", "from": a, "to": b} for a, b in ("ca", "ab")))
    plan.finish(2, "default/db-new")
    assert checks.why_spoilt(plan, checks.live("default/web"), plan.steps[0]) is None
