"""Room that was kept or promised earlier must still meet anti-collocation when it is taken."""

from types import SimpleNamespace

import pytest

from stowplan.api.plan import MoveRecord
from stowplan.migration.actions.move import MoveAction
from stowplan.plan.step import Move
from tests import builders as b
from tests.scheduling.world import World, pod_group, service

BY_NODE, BY_ZONE = {}, {"topologyKey": b.ZONE}


def web(name, node=None, **options):
    return b.pod(name, node, app="web", **options)


def nodes():
    return [b.node("source", zone="a"), b.node("target", zone="b"), b.node("beside", zone="b"), b.node("far", zone="c")]


def moving(rule):
    """A world in which `old` has been evicted from `source`, and room is kept for its replacement."""

    def claim(pods):
        return {pod.uid: move.match(pod) for pod in pods if move.has_matched(pod) or move.expects(pod)}

    objects = service("web", 1, antiCollocation=rule), b.workload("web", kind="ReplicaSet")
    world = World(nodes(), objects, web("old", "source", terminating=True), match_reservations=claim)
    cache = world.cache
    operator = SimpleNamespace(cache=cache, state=cache.state, catalog=cache.catalog, requeue=lambda pod: None)
    step = Move("default/old", "source", "target")
    record = MoveRecord(step=0, pod=step.pod, uid="default-old", owner="ReplicaSet/web", started="2026-01-01T00:00:00Z")
    move = MoveAction(operator, step, record, SimpleNamespace(plan_name="plan", placeholders=[]))
    move.resume()
    return world


@pytest.mark.parametrize("rule", [BY_NODE, BY_ZONE])
def test_a_replacement_takes_the_kept_room(rule):
    world = moving(rule)
    world.put(web("new"))
    assert world.plan() == {"new": "target"}


@pytest.mark.parametrize(
    ("rule", "taken", "free"), [(BY_NODE, "target", {"beside", "far"}), (BY_ZONE, "beside", {"far"})]
)
def test_a_replacement_does_not_join_a_sibling_that_has_come_meanwhile(rule, taken, free):
    world = moving(rule)
    world.put(web("new"), web("sibling", taken, owner=None))
    assert world.plan()["new"] in free


@pytest.mark.parametrize(("rule", "taken"), [(BY_NODE, "target"), (BY_ZONE, "beside")])
def test_a_replacement_waits_for_a_sibling_that_is_ending(rule, taken):
    world = moving(rule)
    world.put(web("ending", taken, terminating=True), web("new"))
    assert world.plan() == {}
    assert world.why("new").reason == "Moving"
    world.delete("ending")
    assert world.plan() == {"new": "target"}


def test_a_move_within_a_domain_waits_for_the_pod_that_it_replaces():
    world = moving(BY_ZONE)
    world.put(b.node("source", zone="b"), web("new"))
    assert world.plan() == {}
    world.delete("old")
    assert world.plan() == {"new": "target"}


def test_a_promise_gives_way_to_a_sibling_that_someone_else_binds_to_its_node():
    world = World(nodes(), pod_group("web", 2, spec={"antiCollocation": BY_NODE}))
    taken = world.plan()["web-0"]
    world.put(web("web-1", taken, owner=None))
    assert world.plan()["web-0"] != taken


def test_a_promise_stands_when_a_sibling_is_bound_elsewhere():
    world = World(nodes(), pod_group("web", 2, spec={"antiCollocation": BY_NODE}))
    planned = world.plan()
    world.put(web("web-1", next(name for name in world.cache.state.nodes if name not in planned.values()), owner=None))
    assert world.plan() == {"web-0": planned["web-0"]}
    assert len(world.gangs) == 1
