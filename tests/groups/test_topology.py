"""One rule keeps a gang in one domain, whichever project's field asks for it."""

from collections import Counter
from random import Random

import pytest

from stowplan.scheduling.optimise import Solve
from stowplan.state.cluster_state import ClusterState
from stowplan_optimizer.errors import InputError
from tests import builders as b
from tests.groups import gang_cases as g
from tests.planning.replay import bound, plan_of, planned, policy, service, steps
from tests.scheduling.world import World


def by_rack(*cluster):
    """How many pods start in each rack, which must be the same in a plan and in arrivals."""
    planner, arrivals = bound(planned(*cluster)), World(*cluster).plan(Solve.run)
    counts = Counter(node[0] for node in planner.values())
    assert counts == Counter(node[0] for node in arrivals.values())
    return counts


@pytest.mark.parametrize("gang", g.cases(g.IN_ONE_RACK | g.PREFERRING_ONE_RACK | {"annotated": g.KAI_ANNOTATED_JOB}))
def test_it_takes_the_tightest_rack_that_fits(gang):
    paid = [b.pod(f"pin-{node}", node, owner=None) for node in ("a0", "a1", "b0")]
    assert by_rack(g.racks(a=2, b=6, c=4), paid, gang) == {"c": 4}


@pytest.mark.parametrize("gang", g.cases(g.IN_ONE_RACK))
def test_it_waits_if_no_rack_holds_it_and_says_why(gang):
    found, world = planned(g.racks(a=2, b=3), gang), World(g.racks(a=2, b=3), gang)
    assert not found["steps"]
    assert not world.plan(Solve.run)
    assert all("only 3 of the 4" in why and " needs one " in why for why in found["unplaced"].values())
    assert "no room for them all in one " in world.why(next(iter(found["unplaced"])).partition("/")[2]).message


@pytest.mark.parametrize("gang", g.cases(g.PREFERRING_ONE_RACK))
def test_a_preference_keeps_no_gang_waiting_and_takes_few_racks(gang):
    assert by_rack(g.racks(a=1, b=3, c=2), gang) in ({"b": 3, "c": 1}, {"b": 2, "c": 2})


@pytest.mark.parametrize("gang", g.cases(g.IN_ONE_RACK))
def test_the_fewest_moves_make_room_in_one_rack(gang):
    small = [g.gpu_pod(f"small-{node}", node, 2, owner="ReplicaSet") for node in ("a0", "a1", "a2", "b0", "b1")]
    found = planned(g.racks(a=4, b=4), small, gang, consolidate=False)
    assert sorted(bound(found).values()) == ["b0", "b1", "b2", "b3"]
    assert len(steps(found, "move")) == 2


@pytest.mark.parametrize("how", ["required", "preferred"])
def test_running_pods_move_only_within_their_rack(how):
    pods = [g.gpu_pod(f"train-{i}", f"a{i}", 2, app="train", owner="ReplicaSet") for i in range(2)]
    cluster = [g.racks(a=2, b=1), g.gpu_pod("pin", "b0", 1), pods]
    assert planned(cluster)["nodes"]["after"] == 1
    found = planned(cluster, g.service(topology={how: "rack"}))
    assert [step["to"][0] for step in steps(found, "move")] == ["a"]


def test_a_replacement_joins_its_gang_and_a_restart_chooses_afresh():
    def gang(**options):
        running = [g.gpu_pod(f"old-{i}", f"a{i}", app="train", **options) for i in range(3)]
        return [g.racks(a=4, b=4), g.service(topology={"required": "rack"}), running]

    assert by_rack(gang(), g.ranks(1, app="train")) == {"a": 1}
    assert by_rack(gang(terminating=True), g.ranks(4, app="train")) == {"b": 4}


def test_optional_pods_count_in_the_choice_of_a_rack():
    service = g.service(topology={"required": "rack"}, setPolicy="Minimum")
    assert by_rack(g.racks(a=4, b=6, c=8), service, g.ranks(6, app="train")) == {"b": 6}


def test_each_job_of_a_jobset_has_its_own_rack():
    jobs = [g.jobset_job(name, size, jobs=2, existing=1) for name, size in (("small", 2), ("large", 3))]
    assert by_rack(g.racks(a=2, b=3), jobs) == {"a": 1, "b": 1}
    assert not by_rack(g.racks(a=2, b=2, c=2), jobs)


def test_a_preferred_rack_decides_between_required_zones():
    nodes = [
        g.gpu_node(f"{rack}{i}", rack=rack, zone=zone)
        for rack, zone, size in ("ax2", "bx2", "cy5")
        for i in range(int(size))
    ]
    assert by_rack(nodes, g.service(topology={"required": "zone", "preferred": "rack"}), g.ranks(app="train")) == {
        "c": 4
    }


def test_racks_of_one_name_in_two_zones_are_two_domains_of_a_kai_topology():
    nodes = [g.gpu_node(f"{zone}{i}", rack="1", zone=zone) for zone in "xy" for i in range(2)]
    levels = g.custom(
        "kai.scheduler/v1alpha1", "Topology", "dc", None, levels=[{"nodeLabel": "zone"}, {"nodeLabel": "rack"}]
    )
    group = g.kai(topologyConstraint={"topology": "dc", "requiredTopologyLevel": "rack"})
    assert not by_rack(nodes, levels, group, g.ranks(**g.IN_KAI))


@pytest.mark.parametrize("tier", [{"highestTierAllowed": 2}, {"highestTierName": "t2"}])
def test_hyper_nodes_form_a_tree_and_the_lowest_tier_that_fits_is_taken(tier):
    tree = [g.hyper_node(rack, 1) for rack in "abc"]
    tree += [g.hyper_node("ab", 2, "HyperNode", regexMatch={"pattern": "^[ab]$"})]
    gang = [g.volcano(networkTopology=tier), g.ranks(**g.IN_VOLCANO)]
    assert by_rack(g.racks(a=2, b=2, c=3), tree, gang) == {"a": 2, "b": 2}
    assert by_rack(g.racks(a=2, b=2, c=5), tree, gang) == {"c": 4}


def test_subgroups_each_take_a_rack():
    volcano = g.volcano(subGroupPolicy=[{"matchLabelKeys": ["part"], "networkTopology": {"highestTierAllowed": 1}}])
    parts = [g.ranks(2, name, labels={"part": name}, **g.IN_VOLCANO) for name in "pq"]
    kai = g.kai(subGroups=[{"name": name, "topologyConstraint": {"requiredTopologyLevel": "rack"}} for name in "pq"])
    subgroups = [g.ranks(2, name, labels={"kai.scheduler/subgroup-name": name}, **g.IN_KAI) for name in "pq"]
    for gang in ([volcano, parts, [g.hyper_node(rack, 1) for rack in "abc"]], [kai, subgroups]):
        assert by_rack(g.racks(a=1, b=2, c=2), gang) == {"b": 2, "c": 2}
        assert not by_rack(g.racks(a=1, b=1, c=3), gang)


def test_a_gang_waits_for_its_hyper_nodes():
    group, hyper_nodes, pods = g.IN_ONE_RACK["Volcano"]
    assert "no such HyperNode is known" in planned(g.racks(a=4), group, pods)["unplaced"]["default/train-0"]
    world = World(g.racks(a=4), group, pods)
    assert not world.plan()
    world.put(hyper_nodes)
    assert len(world.plan()) == 4


@pytest.mark.parametrize(
    ("invalid", "message"),
    [
        (g.volcano(networkTopology={"mode": "firm"}), "PodGroup default/train: spec.networkTopology.mode"),
        (g.hyper_node("a", 1, regexMatch={"pattern": "("}), "HyperNode a: spec.members: a regexMatch is invalid"),
    ],
)
def test_an_invalid_topology_is_named(invalid, message):
    with pytest.raises(InputError, match=message):
        ClusterState(b.snapshot(invalid))


def test_the_nodes_that_are_saved_for_a_starved_gang_are_in_one_rack():
    jobs = [g.gpu_pod(f"job-{node}", node) for node in ("a0", "a1", "b0", "b1", "b2", "b3")]
    world = World(g.racks(a=3, b=4), jobs, g.IN_ONE_RACK["ElasticService"])
    assert not world.plan()
    world.delete("job-b0")
    world.put(g.ranks(2, "late"))
    assert list(world.plan().values()) == ["a2"]


def test_a_gang_that_needs_moves_anyway_gets_the_rack_that_it_prefers():
    small = [g.gpu_pod(f"small-{node}", node, 1, owner="ReplicaSet") for node in ("a0", "b0", "b1", "b2")]
    found = planned(g.racks(a=3, b=4), small, g.PREFERRING_ONE_RACK["ElasticService"], consolidate=False)
    assert sorted(bound(found).values()) == ["b0", "b1", "b2", "b3"]


def test_of_many_racks_the_one_that_needs_the_fewest_moves_is_cleared():
    racks = "abcdefghijkl"
    busy = [f"{rack}{i}" for rack in racks for i in range(1 if rack == "h" else 3)]
    small = [g.gpu_pod(f"small-{node}", node, 2, app="small", owner="ReplicaSet") for node in busy]
    gang = [g.service(topology={"required": "rack"}), g.ranks(8, app="train")]
    found = planned(g.racks(**dict.fromkeys(racks, 8)), small, gang, consolidate=False)
    assert [step["from"] for step in steps(found, "move")] == ["h0"]


@pytest.mark.parametrize("seed", range(6))
def test_no_plan_splits_a_gang_that_requires_a_rack(seed):
    random = Random(seed)
    nodes = g.racks(**{rack: random.randint(1, 3) for rack in "abc"})
    names = [node["metadata"]["name"] for node in nodes]
    cluster = [nodes, [g.gpu_pod(f"small-{name}", name, random.randint(1, 3), owner="ReplicaSet") for name in names]]
    for app, rack in zip("xyz", [random.choice("abc"), None, None], strict=True):
        homes = [name for name in names if name[0] == rack] or [None] * random.randint(2, 3)
        sizes = (1, 2) if rack else (2, 4, 8)
        cluster += [
            g.gpu_pod(f"{app}{i}", home, random.choice(sizes), app=app, owner="ReplicaSet")
            for i, home in enumerate(homes)
        ]
        cluster += [service(app, topology={"required": "rack"})]
    margins = {"spread": "Keep", "headroom": {"survive": "Node"}} if seed % 2 else {}
    _, after = plan_of(b.snapshot(cluster, policy(preemption="Allowed" if seed % 3 else "Never", **margins)))
    for app in "xyz":
        assert len({(pod.node_name or "-")[0] for pod in after.pods.values() if pod.labels.get("app") == app}) <= 1


@pytest.mark.parametrize(
    ("owner", "pods"),
    [
        (
            g.custom("kubeflow.org/v1", "PyTorchJob", pytorchReplicaSpecs={"Worker": {"replicas": 4}}),
            g.ranks(**g.IN_KUBEFLOW),
        ),
        (g.lws(), [g.lws_pod(index, exclusive=False) for index in range(4)]),
    ],
)
def test_an_annotation_on_the_owner_covers_its_gang(owner, pods):
    owner["metadata"]["annotations"] = {"kai.scheduler/topology-required-placement": "rack"}
    assert by_rack(g.racks(a=2, b=2), owner, pods) == {}
    assert by_rack(g.racks(a=2, b=2, c=4), owner, pods) == {"c": 4}


def test_a_required_topology_for_segments_is_not_ignored():
    segments = {"kai.scheduler/segment-size": "2", "kai.scheduler/segment-topology-required-placement": "rack"}
    found = planned(g.racks(a=1, b=1, c=1, d=1), g.ranks(annotations=segments, **g.IN_KUBEFLOW))
    assert not found["steps"]
    assert "segments (KAI)" in found["unplaced"]["default/train-0"]
