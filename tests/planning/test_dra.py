"""Plans and arrivals for pods that get their devices through DRA."""

import pytest

from stowplan.actuator.allocations import Choice, extended_claim
from stowplan.model.parse import parse_object
from stowplan.rules.device_claims import DeviceClaimsRule
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.scheduling.optimise import Solve
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from tests import builders as b
from tests import dra, gpus
from tests.planning.replay import NOW, bound, planned, policy, steps
from tests.scheduling.world import World, pod_group

ONE = dra.from_template("one")
CLASS = dra.device_class(extendedResourceName=dra.GPU)
BASICS = [CLASS, dra.template("one")]
NET, NIC = "net.example.com", dra.request(deviceClassName="nic")
NICS = [dra.device_class("nic", selectors=dra.selectors(f"device.driver == '{NET}'")), dra.template("nic", NIC)]


def machine(name, count=2, price=1, **options):
    return [b.node(name, 16, price=price), dra.gpus(name, count, **options)]


def nic(node):
    return dra.resource_slice(node, [dra.device("vf")], name=f"{node}-net", driver=NET)


def running(name, node, *devices):
    return dra.with_claim(b.pod(name, node, **ONE), allocated=dra.allocation(node, *devices))


def given(*objects):
    """The devices that the pod `p` gets on node n1, or why it gets none."""
    state = ClusterState(b.snapshot(CLASS, b.node("n1"), b.pod("p", **dra.from_template("t")), *objects))
    if refusal := state.why_not(pod := state.pods["default/p"], "n1"):
        return refusal.text
    state.place(pod, "n1")
    return sorted(each.device.rpartition("/")[2] for each in state.devices.given(pod))


def test_claims_and_extended_resources_draw_on_the_same_devices():
    waiting = [b.pod("claims", **ONE), b.pod("extended", resources={dra.GPU: 1}), b.pod("third", **ONE)]
    found = planned(BASICS, machine("n1", 3), running("r", "n1", "gpu-1"), waiting)
    assert len(bound(found)) == 2
    assert len(found["unplaced"]) == 1


def test_a_node_that_lists_the_resource_serves_it_itself():
    other = dra.resource_slice("n1", [dra.device("channel")], driver="channels.example.com")
    found = planned(BASICS, b.node("n1", resources={dra.GPU: 1}), other, b.pod("p", resources={dra.GPU: 1}))
    assert bound(found) == {"p": "n1"}


def test_a_class_serves_the_resource_that_is_named_after_it():
    pod = b.pod("p", resources={"deviceclass.resource.kubernetes.io/gpu": 2})
    assert bound(planned(BASICS, machine("n1", 1), machine("n2", 2, price=5), pod)) == {"p": "n2"}


def test_pods_with_claims_are_consolidated_as_far_as_the_devices_allow():
    nodes = [[machine(f"n{i}"), running(f"r{i}", f"n{i}", "gpu-0")] for i in range(4)]
    assert planned(BASICS, nodes)["nodes"] == {"before": 4, "after": 2}


def test_moves_free_a_node_for_a_claim_of_all_its_devices():
    nodes = [[machine(f"n{i}"), running(f"r{i}", f"n{i}", "gpu-0")] for i in range(2)]
    found = planned(BASICS, nodes, dra.template("two", dra.request(count=2)), b.pod("big", **dra.from_template("two")))
    assert (len(steps(found, "move")), list(bound(found))) == (1, ["big"])


def test_a_claim_that_no_pod_uses_keeps_its_device():
    kept = dra.claim("kept", allocated=dra.allocation("n1", "gpu-1"))
    assert given(dra.gpus("n1"), dra.template("t"), kept) == ["gpu-0"]
    assert given(dra.gpus("n1"), dra.template("t", dra.request(count=2)), kept) == "not enough free GPUs"


def test_a_share_goes_to_the_fullest_device_that_has_room():
    taken = [dra.gpus("n1", 3, shared=True), dra.claim("c", allocated=dra.allocation("n1", "gpu-1", memory="50Gi"))]
    assert given(taken, dra.template("t", dra.request(memory="30Gi"))) == ["gpu-1"]
    assert given(taken, dra.template("t", dra.request(memory="31Gi"))) != ["gpu-1"]


def test_only_the_newest_complete_generation_of_a_pool_counts():
    old = dra.resource_slice("n1", [dra.device("old")], name="old")
    first, second = (dra.resource_slice("n1", [dra.device(n)], name=n, generation=2, slices=2) for n in "ab")
    everything = dra.template("t", dra.request(allocationMode="All"))
    assert given(everything, old, first, second) == ["a", "b"]
    assert given(everything, old, first) == "the node has no DRA devices"


def test_taints_of_slices_and_of_rules_keep_requests_away():
    devices = dra.resource_slice("n1", [dra.device("a"), dra.device("b"), dra.device("c", taints=[b.taint("x/bad")])])
    rule = b.resource(
        dra.API, "DeviceTaintRule", "r", spec={"deviceSelector": {"device": "b"}, "taint": b.taint("x/old")}
    )
    assert given(devices, rule, dra.template("t")) == ["a"]
    tolerant = dra.request(count=2, tolerations=[{"key": "x/bad", "operator": "Exists"}])
    assert given(devices, rule, dra.template("t", tolerant)) == ["a", "c"]


def test_the_first_available_subrequest_is_taken():
    options = [{"name": f"of-{count}", "deviceClassName": "gpu", "count": count} for count in (3, 2, 1)]
    assert len(given(dra.gpus("n1"), dra.template("t", {"name": "gpu", "firstAvailable": options}))) == 2


def test_devices_agree_on_a_matched_attribute():
    devices = [dra.device(name, attributes={"numa": numa}) for name, numa in zip("abc", (0, 0, 1), strict=True)]
    matched = dra.template(
        "t", dra.request("x"), dra.request("y"), constraints=[{"matchAttribute": f"{dra.DRIVER}/numa"}]
    )
    assert given(dra.resource_slice("n1", devices), matched) == ["a", "b"]


def test_partitions_share_their_cards_counters():
    def part(name, memory):
        return dra.device(
            name, memory, consumesCounters=[{"counterSet": "card", "counters": {"memory": {"value": memory}}}]
        )

    counters = [{"name": "card", "counters": {"memory": {"value": "80Gi"}}}]
    pool = [
        dra.resource_slice("n1", [], name="counters", slices=2, sharedCounters=counters),
        dra.resource_slice("n1", [part("left", "40Gi"), part("right", "40Gi"), part("whole", "80Gi")], slices=2),
    ]
    assert given(pool, dra.template("t"), dra.claim("c", allocated=dra.allocation("n1", "left"))) == ["right"]


@pytest.mark.parametrize(
    ("template", "options", "feature"),
    [
        (dra.template("one", dra.request(adminAccess=True)), {}, "adminAccess"),
        (dra.template("one", constraints=[{"distinctAttribute": "a/b"}]), {}, "a constraint other than"),
        (dra.template("one", dra.request(where=dra.attribute("absent"))), {}, "a CEL selector that fails"),
        (dra.template("one"), {"bindingConditions": ["Attached"]}, "bindingConditions"),
    ],
)
def test_what_cannot_be_evaluated_is_left_to_kube_scheduler(template, options, feature):
    cluster = b.snapshot(CLASS, template, machine("n1", **options), b.pod("p", **ONE), running("r", "n1", "gpu-0"))
    state, waiting = ClusterState(cluster), cluster.pods["default/p"]
    assert feature in state.why_not(waiting, "n1").text
    assert feature in Movability(state, NOW).why_stay(cluster.pods["default/r"]).text
    assert ClusterState(cluster, scheduler_checks=True).why_not(waiting, "n1") is None


def test_pods_that_share_a_claim_go_to_one_node_and_stay_there():
    nodes, common = [machine("n1", 1, price=5), machine("n2", 1)], dra.from_claim("common")
    found = planned(CLASS, nodes, dra.claim("common"), b.pod("a", **common), b.pod("b", **common))
    assert bound(found) == {"a": "n2", "b": "n2"}
    allocated = dra.claim("common", allocated=dra.allocation("n1", "gpu-0"))
    found = planned(CLASS, nodes, allocated, b.pod("a", "n1", **common), b.pod("b", **common))
    assert (bound(found), steps(found, "move")) == ({"b": "n1"}, [])


def test_a_gang_is_assumed_only_when_all_its_claims_exist_and_fit():
    service, pods = pod_group("train", 3, **ONE)
    world = World(BASICS, machine("n1"), service, pods)
    assert not world.plan()
    assert "its claim gpu has not been created" in world.why("train-0").message
    world.put([dra.with_claim(pod) for pod in pods])
    assert not world.plan()
    world.put(machine("n2"))
    assert sorted(world.plan().values()) in (["n1", "n1", "n2"], ["n1", "n2", "n2"])


def test_the_device_of_a_deleted_pod_is_free_although_its_claim_lingers():
    world = World(BASICS, machine("n1", 1), running("old", "n1", "gpu-0"), dra.with_claim(b.pod("new", **ONE)))
    assert not world.plan()
    world.delete("old")
    assert world.plan() == {"new": "n1"}


@pytest.mark.parametrize(
    ("first", "second", "clash"),
    [(None, None, True), ("50Gi", None, True), ("50Gi", "31Gi", True), ("50Gi", "30Gi", False)],
)
def test_claims_are_rivals_if_they_overfill_a_device(first, second, clash):
    claims = [dra.claim(n, allocated=dra.allocation("n1", "gpu-0", memory=m)) for n, m in (("a", first), ("b", second))]
    state = ClusterState(b.snapshot(CLASS, machine("n1", shared=True), claims))
    assert [each.key for each in state.dra.rivals(parse_object(claims[0]))] == ["default/b"] * clash


def test_an_init_container_borrows_the_devices_of_later_containers():
    def container(name, count, **fields):
        return {"name": name, "resources": {"requests": {dra.GPU: str(count)}}, **fields}

    starting = [container("sidecar", 1, restartPolicy="Always"), container("init", 2)]
    pod = b.pod("p", initContainers=starting, containers=[container("a", 1), container("b", 1)])
    state = ClusterState(b.snapshot(CLASS, machine("n1", 3), pod))
    (request,) = state.dra.requests(state.pods["default/p"])
    made = extended_claim("c", pod, Choice("n1", tuple((request, each) for each in state.dra.inventory.devices("n1"))))
    mapped = [(each["containerName"], each["requestName"][-1]) for each in made.mappings]
    assert (request.count, mapped) == (3, [("sidecar", "0"), ("init", "1"), ("init", "2"), ("a", "1"), ("b", "2")])


def test_preemption_frees_the_victims_device():
    urgent = b.pod("urgent", priority=1000, **ONE)
    found = planned(policy(preemption="Allowed"), BASICS, machine("n1", 1), running("low", "n1", "gpu-0"), urgent)
    assert ([each["pod"] for each in steps(found, "evict")], bound(found)) == (["default/low"], {"urgent": "n1"})


def test_a_change_of_a_class_changes_the_answer():
    world = World(dra.device_class(selectors=dra.selectors("false")), dra.template("one"), machine("n1"))
    world.put(dra.with_claim(b.pod("p", **ONE)))
    assert not world.plan()
    assert "none of the node's devices suits it" in world.why("p").message
    world.put(CLASS)
    assert world.plan() == {"p": "n1"}


def started(*objects):
    """The pods that start, which must be the same in a plan and in arrivals."""
    found = bound(planned(*objects))
    assert World(*objects).plan(Solve.run) == found
    return found


def test_two_equal_shares_of_one_device_both_count():
    half = dra.request(memory="40Gi")
    both = dra.allocation("n1", "gpu-1", "gpu-1", memory="40Gi")
    holder = dra.with_claim(b.pod("old", "n1", **ONE), dra.request(memory="40Gi", count=2), allocated=both)
    assert given(dra.gpus("n1", 2, shared=True), dra.template("t", half), holder) == ["gpu-0"]


def test_claimed_gpus_count_towards_a_pods_value():
    eight = dra.request(count=8)
    train = dra.with_claim(b.pod("train", cpu=8, **dra.from_template("t")), eight)
    assert started(CLASS, machine("n1", 8), dra.template("t", eight), train, b.pod("etl", cpu=12)) == {"train": "n1"}


def test_a_pod_that_claims_another_device_strands_no_gpu():
    nodes = gpus.plain_node("gpu"), gpus.plain_pod("infer", "gpu"), b.node("cpu", 32)
    etl = dra.with_claim(b.pod("etl", cpu=30, **dra.from_template("nic")), NIC)
    assert started(NICS, nodes, nic("gpu"), nic("cpu"), etl) == {"etl": "cpu"}


def test_a_claim_for_another_device_keeps_no_room_for_gpus():
    router, etl = b.pod("router", "n2", **dra.from_template("nic")), b.pod("etl", "n2", cpu=4)
    state = ClusterState(b.snapshot(BASICS, NICS, machine("n1"), b.node("n2", 16), nic("n2"), router, etl))
    assert state.why_not(state.pods["default/etl"], "n1") is None
    state.add(parse_object(b.pod("train", **ONE)))
    assert state.why_not(state.pods["default/etl"], "n1").rule == "stranding"


def test_a_nic_beside_a_device_plugins_gpu_does_not_make_the_free_gpus_stranded():
    train = b.pod("train", "n1", resources={"nvidia.com/gpu": 1}, **dra.from_template("nic"))
    state = ClusterState(b.snapshot(NICS, gpus.plain_node("n1"), nic("n1"), train))
    assert state.devices.gpus("n1") == (8, 1, 7, 0)


@pytest.mark.parametrize("template", [[], dra.template("t", dra.request(where="false"))], ids=["gone", "selects none"])
def test_the_bound_allows_for_a_gpu_that_its_pods_template_does_not_ask_for(template):
    old = dra.with_claim(b.pod("old", "n1", **dra.from_template("t")), allocated=dra.allocation("n1", "gpu-0"))
    train = dra.with_claim(b.pod("train", "n3", cpu=16, **ONE), allocated=dra.allocation("n3", "gpu-0"))
    nodes = machine("n1"), b.node("n2", 16, price=1), machine("n3", 1)
    found = planned(BASICS, template, nodes, old, train, b.pod("etl", "n2", cpu=6))
    assert [(each["pod"], each["to"]) for each in steps(found, "move")] == [("default/etl", "n1")]


def test_gpu_demand_follows_the_gpus_that_are_published():
    state = ClusterState(b.snapshot(BASICS, NICS, [b.node(f"n{k}") for k in range(3)], nic("n0"), b.pod("p", **ONE)))
    state.add(parse_object(b.pod("router", **dra.from_template("nic"))))
    first = parse_object(dra.gpus("n1"))
    tainted = parse_object(dra.gpus("n2", taints=[{"key": "broken", "effect": "NoSchedule"}]))
    counts = []
    for change, record in ((state.add, first), (state.add, tainted), (state.remove, first), (state.remove, tainted)):
        change(record)
        counts.append(len(state.devices.gpu_demand))
    assert counts == [1, 1, 1, 0]


def test_a_gang_that_shares_a_claim_gets_a_node_that_holds_it_all():
    nodes = b.node("small", 4), dra.gpus("small"), b.pod("other", "small"), machine("large")
    gang = pod_group("s", 2, cpu=3, **dra.from_claim("c"))
    assert started(CLASS, nodes, dra.claim("c"), gang) == {"s-0": "large", "s-1": "large"}


def test_several_partitions_are_found_among_many_that_overlap():
    def part(card, first, size):
        counters = {f"s{k}": {"value": "1"} for k in range(first, first + size)}
        return dra.device(
            f"g{card}-{first}-{size}", consumesCounters=[{"counterSet": f"c{card}", "counters": counters}]
        )

    parts = [part(card, first, size) for card in range(8) for size in (1, 2, 4, 8) for first in range(0, 8, size)]
    sets = [{"name": f"c{card}", "counters": {f"s{k}": {"value": "1"} for k in range(8)}} for card in range(8)]
    counters = dra.resource_slice("n1", [], name="counters", slices=2, sharedCounters=sets)
    found = given(dra.resource_slice("n1", parts, slices=2), counters, dra.template("t", dra.request(count=4)))
    assert isinstance(found, list), found
    assert len(found) == 4


def test_a_plan_keeps_a_claims_pods_together_whichever_schedulers_they_name():
    common = dra.from_claim("common")
    pods = b.pod("a", cpu=10, **common), b.pod("b", cpu=10, schedulerName="other", **common)
    assert list(bound(planned(CLASS, machine("n1"), machine("n2"), dra.claim("common"), pods))) == ["a"]


def test_the_operator_does_not_wait_for_another_schedulers_pod_to_decide_a_claim():
    common = dra.from_claim("common")
    pods = b.pod("a", schedulerName="other", **common), b.pod("b", **common)
    assert World(CLASS, machine("n1"), dra.claim("common"), pods).plan() == {"b": "n1"}


@pytest.mark.parametrize(
    ("claim", "undecided"),
    [
        (dra.claim("c"), True),
        (dra.claim("c", allocated=dra.allocation("n1", "gpu-0")), False),
        (dra.claim("c", dra.request(adminAccess=True)), False),
    ],
    ids=["open", "allocated", "left to kube-scheduler"],
)
def test_only_an_undecided_claim_ties_a_gangs_pods_to_each_other(claim, undecided):
    state = ClusterState(b.snapshot(CLASS, machine("n1"), claim, pod_group("s", 2, **dra.from_claim("c"))))
    claims, second = state.rule(DeviceClaimsRule), state.pods["default/s-1"]
    assert bool(claims.undecided(second)) == undecided
    assert bool(claims.filter(second, state.nodes["n1"])) == undecided
    assert bool(state.rule(GangTopologyRule).constraints_of(second)) == undecided
