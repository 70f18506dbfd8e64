"""A Whole service replaces lost pods up to the size that last ran whole, whatever has become of a scale-up."""

import pytest

from stowplan.groups.status import status_patch
from stowplan.model.parse import parse_object
from tests import builders as b
from tests.scheduling.world import World, service

KEY = "ElasticService/default/web"


def pods(names, node=None, app="web", kind="ReplicaSet"):
    return [b.pod(f"{app}-{name}", node, app=app, owner=kind) for name in names]


def with_status(definition, *objects):
    """The service as the operator leaves it after seeing these objects. A new World is then a new leader."""
    status = status_patch(World(definition, *objects).cache.catalog, parse_object(definition), 0)
    return definition | {"status": definition.get("status", {}) | (status or {})}


def scaled_from_three(kind="ReplicaSet"):
    running = pods("012", "gone", kind=kind)
    ran = with_status(service("web", 1), b.workload("web", 3, kind=kind), running)
    return with_status(ran, workload := b.workload("web", 5, kind=kind), running, pods("3", kind=kind)), workload


def test_a_scale_up_that_a_quota_holds_back_does_not_hold_back_replacements():
    world = World(b.node("n", 32), scaled_from_three(), pods("3abc"))
    assert len(world.bind()) == 3
    assert len(world.gangs) == 1
    (left,) = world.cache.pending.values()
    assert world.why(left.name).reason == "SetIncomplete"
    assert (world.cache.catalog.get(KEY).intact, world.cache.catalog.get(KEY).whole) == (True, False)
    world.put(pods("d"))
    assert len(world.bind()) == 2


@pytest.mark.parametrize(("cores", "bound"), [(2, 0), (4, 3), (5, 5)])
def test_replacements_go_together_and_then_the_scale_up_does(cores, bound):
    world = World(b.node("n", cores), scaled_from_three(), pods("abcde"))
    assert len(world.bind()) == bound


def test_one_lost_pod_is_replaced_alone():
    world = World(b.node("n", 32), scaled_from_three(), pods("01", "n"), pods("3a"))
    assert len(world.bind()) == 1


def test_a_stateful_set_replaces_the_lost_ordinal_and_not_an_older_waiting_pod():
    lost, extra = pods("03", kind="StatefulSet")
    lost["metadata"]["creationTimestamp"] = "2026-01-01T00:00:00Z"
    world = World(b.node("n", 3), scaled_from_three("StatefulSet"), pods("12", "n", kind="StatefulSet"), lost, extra)
    assert list(world.bind()) == ["web-0"]


def test_one_workloads_scale_up_does_not_take_the_place_of_anothers_replacement():
    definition = service("web", 1)
    definition["spec"]["components"][0]["selector"] = {}
    api, web = b.workload("api", 1, kind="ReplicaSet"), b.workload("web", 1, kind="ReplicaSet")
    ran = with_status(definition, api, web, pods("0", "n", "api"), pods("0", "n"))
    grown = b.workload("api", 9, kind="ReplicaSet")
    world = World(b.node("n"), ran, grown, web, pods("0", "n", "api"), pods("12", app="api"), pods("a"))
    assert list(world.bind()) == ["web-a"]


@pytest.mark.parametrize("between", [[], [b.workload("web", 0, kind="ReplicaSet")]])
def test_the_size_is_forgotten_with_the_workload_or_at_zero(between):
    definition, workload = scaled_from_three()
    assert World(b.node("n", 32), with_status(definition, between), workload, pods("abcd")).bind() == {}


def test_a_service_that_an_older_release_saw_available_keeps_the_size_at_which_it_runs():
    at = "2026-01-01T00:00:00Z"
    old = service("web", 1) | {"status": {"sla": {"periodStart": at, "accountedUntil": at, "available": False}}}
    seen = with_status(old, b.workload("web", 5, kind="ReplicaSet"), pods("012", "n"), pods("3"))
    assert seen["status"]["lastWhole"] == [{"workload": "ReplicaSet/web", "pods": 3}]


def test_only_the_pods_of_a_gang_that_lack_room_ask_for_a_node():
    large, small = b.pod("large", cpu=8, app="web", owner=None), b.pod("small", app="web", owner=None)
    world = World(b.node("n"), service("web", 2), large, small)
    world.plan()
    assert [world.why(name).reason for name in ("large", "small")] == ["Unschedulable", "SetIncomplete"]
