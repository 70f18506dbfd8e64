"""What one namespace creates does not close the cluster to another."""

import pytest

from stowplan.groups.status import status_patch
from stowplan.model.parse import parse_object
from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.scheduling.victims import judge_victims
from stowplan.whatif.explaining import Explainer
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests import builders as b
from tests.scheduling.world import World, pod_group, service

NODES = [b.node(f"n{i}") for i in range(4)]
TIMEOUT = 120


def policy(**spec):
    return b.resource("stowplan.dev/v1alpha1", "PlacementPolicy", "default", spec=spec)


def daemon_set(**options):
    return [b.workload("hog", kind="DaemonSet", template=b.pod("hog", cpu=4, app="hog", **options))]


def stateful_set(node=None, **options):
    template, first = (
        b.pod("hog", app="hog", **options),
        b.pod("hog-0", node, app="hog", owner="StatefulSet", **options),
    )
    return [service("hog", 1), b.workload("hog", 16, kind="StatefulSet", template=template), first]


HOGS = pytest.mark.parametrize(("hog", "name"), [(daemon_set, "DaemonSet"), (stateful_set, "StatefulSet")])


def hogged(*objects):
    world = World(NODES, *objects)
    world.bind()
    world.plan()
    return world


@HOGS
def test_a_reservation_is_named_and_then_expires(hog, name):
    world = hogged(hog())
    world.put(b.pod("other"))
    assert world.plan() == {}
    assert world.why("other").message.endswith(f"; the room is reserved for {name} default/hog")
    world.now += TIMEOUT - 10
    assert world.plan() == {}
    world.now += 10
    assert list(world.bind()) == ["other"]
    world.put([b.node(f"n{i}", labels={"changed": "yes"}) for i in range(4)], service("hog", 2))
    world.plan()
    assert not world.cache.reserved


@HOGS
def test_the_policy_sets_how_long_a_reservation_lasts(hog, name):
    world = hogged(policy(reservationTimeout="5s"), hog())
    world.put(b.pod("other"))
    world.now += 5
    assert list(world.plan()) == ["other"]


@HOGS
@pytest.mark.parametrize("urgent", [[b.pod("u", cpu=3, priority=10**9)], pod_group("u", 3, 3, priority=10**9)])
def test_a_reservation_yields_to_a_higher_priority(hog, name, urgent):
    world = hogged(hog())
    world.put(urgent)
    assert len(world.bind()) == sum(each["kind"] == "Pod" for each in b.flatten(urgent))
    assert world.cache.state.table.free.min() >= 0


def test_only_the_reservations_in_the_way_yield_and_only_as_a_last_resort():
    world = hogged(daemon_set(nodeSelector={b.HOSTNAME: "n0"}))
    world.put([b.pod(f"u{i}", cpu=4, priority=1) for i in range(3)])
    assert set(world.bind().values()) == {"n1", "n2", "n3"}
    assert len(world.cache.reserved) == 1
    world = hogged(daemon_set())
    world.put(b.pod("u", cpu=4, priority=1))
    assert (len(world.bind()), len(world.cache.reserved)) == (1, 3)


@HOGS
def test_a_reservation_has_the_priority_of_its_class(hog, name):
    high = b.resource("scheduling.k8s.io/v1", "PriorityClass", "high", value=7)
    world = hogged(high, hog(priorityClassName="high"))
    world.put(b.pod("equal", priority=7))
    assert world.bind() == {}
    world.put(b.pod("higher", priority=8))
    assert "higher" in world.bind()


def test_a_further_pod_renews_a_stateful_sets_reservation_and_a_replaced_one_does_not():
    world = hogged(stateful_set())
    world.now += TIMEOUT - 10
    world.put(b.pod("hog-1", app="hog", owner="StatefulSet"))
    assert list(world.bind()) == ["hog-1"]
    world.now += TIMEOUT - 20
    world.delete("hog-1")
    world.put(b.pod("hog-1", app="hog", owner="StatefulSet"))
    assert list(world.bind()) == ["hog-1"]
    assert len(world.cache.reserved) == 14
    world.now += 30
    world.plan()
    assert not world.cache.reserved


def explained(*objects):
    snapshot = WhatIfCluster(b.snapshot(NODES, *objects), WhatIf()).snapshot
    return Explainer(PlanningContext(snapshot, PlanSettings(), 0)).pod("other", None)


@pytest.mark.parametrize(("hog", "name"), [(daemon_set(), "DaemonSet"), (stateful_set("n0"), "StatefulSet")])
def test_explain_names_a_reservation(hog, name):
    named = f"the room is reserved for {name} default/hog"
    assert explained(hog, b.pod("other", priority=1)).summary.startswith("can be bound now")
    guessed = explained(hog, b.pod("other"))
    assert "unless" in guessed.summary
    assert guessed.reasons[0].endswith(named)
    for message in (
        f"no node: {named}",
        f"0/4 nodes are available: 4 no node; {named}. no new claims. preemption: 0/4",
    ):
        told = b.pod("other")
        told["status"]["conditions"] = [
            {"type": "PodScheduled", "status": "False", "reason": "Unschedulable", "message": message}
        ]
        found = explained(hog, told)
        assert (found.state, found.reasons) == ("Waiting", [named])


def greedy():
    component = {"name": "hog", "selector": b.selector("hog"), "demand": {"mean": 4}}
    definition = b.resource(
        "stowplan.dev/v1alpha1", "ElasticService", "hog", "default", spec={"components": [component]}
    )
    return [definition, [b.pod(f"hog-{i}", f"n{i}", "10m", app="hog", owner=None) for i in range(4)]]


def test_the_policy_caps_declared_demand():
    world = hogged(greedy())
    world.put(b.pod("fits", cpu="3900m"), b.pod("too-large", cpu="3901m"))
    assert list(world.bind()) == ["fits"]
    valid = status_patch(world.cache.catalog, parse_object(greedy()[0]), 0)["conditions"][0]
    assert valid["reason"] == "DemandCapped"
    world.put(policy(demand={"maxTimesRequest": 400}), b.pod("small", cpu="1m"))
    assert world.bind() == {}
    assert status_patch(world.cache.catalog, parse_object(greedy()[0]), 0)["conditions"][0]["status"] == "True"


def test_a_plan_caps_declared_demand_too_and_says_so():
    assert explained(greedy(), b.pod("other")).state == "Fits"
    assert explained(policy(demand={"maxTimesRequest": 400}), greedy(), b.pod("other")).state == "Waiting"
    notes = WhatIfCluster(b.snapshot(NODES, greedy()), WhatIf()).snapshot.notes
    assert any("only 10 times" in note for note in notes)


@pytest.mark.parametrize(
    ("spec", "priority", "gangs"),
    [({}, 0, [["ElasticService/default/web"]]), ({"setPolicy": "Minimum"}, 0, [[]]), ({}, 5, [])],
)
def test_a_preemption_takes_a_whole_gang_only_if_it_must_and_all_of_it_is_lower(spec, priority, gangs):
    pods = (
        b.pod("web-0", "n0", 4, app="web", owner=None),
        b.pod("web-1", "n1", 4, app="web", owner=None, priority=priority),
    )
    state = World(NODES, service("web", 1, **spec), pods, b.pod("urgent", cpu=4, priority=5)).cache.state
    found = judge_victims(state, state.pods["default/urgent"], {"n0": {"default-web-0"}, "n2": {"unknown"}})
    assert [[gang.key for gang in each.gangs] for each in found.values()] == gangs


def test_a_pod_that_many_services_select_concerns_only_the_one_that_places_it():
    world = World(NODES, b.pod("first", owner=None))
    services = [service(f"s{i:03}", 1) for i in range(400)]
    for each in services:
        each["spec"]["components"][0]["selector"] = {}
    world.put(services[200:], services[:200])
    assert list(world.bind()) == ["first"]
    catalog = world.cache.catalog
    assert catalog.put(parse_object(b.pod("second", owner=None))) == {
        "ElasticService/default/s000",
        "Pod/default/second",
    }
    assert catalog.rivals("ElasticService/default/s399") == [f"ElasticService/default/s00{i}" for i in range(5)]
    catalog.remove(parse_object(services[0]))
    assert [pod.name for pod in catalog.get("ElasticService/default/s001").members] == ["first", "second"]


def test_an_absurd_revision_affects_no_gang():
    replica_set = b.workload("web", kind="ReplicaSet")
    replica_set["metadata"]["annotations"] = {"deployment.kubernetes.io/revision": "9" * 5000}
    replica_set["metadata"]["ownerReferences"] = [{"kind": "Deployment", "name": "web", "uid": "", "controller": True}]
    world = World(NODES, service("web", 1), b.workload("web"), replica_set, b.pod("web-0", app="web"))
    assert list(world.plan()) == ["web-0"]
