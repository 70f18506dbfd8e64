"""The money in a plan, as `stowplan plan` gives it."""

import random

import pytest

from tests import builders as b
from tests.planning.replay import policy

TYPE = "node.kubernetes.io/instance-type"
AWS = {"topology.kubernetes.io/region": "us-east-1", "kubernetes.io/arch": "amd64"}


@pytest.fixture
def plan(stowplan, saved):
    def run(objects, *flags, **options):
        return stowplan("plan", saved(objects), "--iterations", "50", *flags, **options)

    return run


def released(found):
    return [step["node"] for step in found["steps"] if step["action"] == "release"]


def bought(found):
    return [each["type"] for each in found["newNodes"].values()]


def test_the_on_demand_node_goes_and_the_plan_names_its_prices(plan):
    labels = AWS | {TYPE: "m6i.xlarge"}
    nodes = [b.node("dear", labels=labels), b.node("spot", labels=labels | {"karpenter.sh/capacity-type": "spot"})]
    objects = [
        nodes,
        b.node("other", taints=[b.taint("x")]),
        b.pod("a", "dear"),
        b.pod("b", "dear"),
        b.pod("c", "spot"),
    ]
    found = plan(objects)
    assert (released(found), found["cost"]["after"], found["currency"]) == (["dear"], 0.0672, "USD")
    assert (found["prices"]["sources"], found["prices"]["guessed"]) == ({"catalogue": 2, "rates": 1}, 1)
    text = plan(objects, "--spot-percent", "50", text=True)
    assert "$0.288 -> $0.096 an hour, which saves 66.7%, or $140 a month" in text
    for words in ("2 nodes at AWS's list prices of 20", "1 node guessed by size", "1 spot node taken to cost 50%"):
        assert words in text


def test_empty_nodes_are_named_with_their_cost(plan):
    names = ["used", "filled", "ash", "fir"]
    nodes = [b.node(name, 8 if name == "filled" else 4, price=index + 1) for index, name in enumerate(names)]
    control_plane = b.node("cp", labels={"node-role.kubernetes.io/control-plane": ""})
    daemons = [b.pod(f"agent-{name}", name, "100m", app="agent", owner="DaemonSet") for name in names]
    objects = [
        nodes,
        control_plane,
        daemons,
        b.pod("a", "used", 3),
        b.pod("big", cpu=7),
        policy(prices={"currency": "EUR"}),
    ]
    assert plan(objects)["emptyNodes"] == {"hourlyCost": 7, "nodes": {"fir": 4, "ash": 3}}
    assert "2 more nodes billed and not in use, 5,110 EUR a month: fir, ash" in plan(objects, text=True)


def test_a_virtual_node_neither_gives_nor_takes_a_saving(plan):
    virtual = b.node("aci", 10_000, "4Ti", labels={"type": "virtual-kubelet"})
    found = plan([virtual, b.node("real"), b.pod("a", "aci"), b.pod("b", "real")])
    assert (found["cost"]["before"], found["steps"]) == (0.184, [])


def test_notes_on_one_namespace_and_on_a_policy_with_another_name(plan):
    objects = [b.node("a"), b.node("b"), b.pod("p", "a", namespace="shop")]
    assert "Every pod is in the namespace shop" in plan(objects)["notes"][0]
    other = b.resource("stowplan.dev/v1alpha1", "PlacementPolicy", "prod", spec={})
    notes = plan([objects, other, b.pod("q", "a")])["notes"]
    assert notes == ["The PlacementPolicy prod is ignored: only the one named default counts."]


def test_many_small_pods_on_cheap_nodes_are_worth_moving_unless_the_policy_says_not(plan):
    objects = [[b.node(name, price=0.05), [b.pod(f"{name}{n}", name, "50m") for n in range(20)]] for name in "ab"]
    found = plan(objects)
    assert (len(released(found)), found["moveCost"]) == (1, 0.000694)
    assert plan([objects, policy(payback="12h")])["steps"] == []
    assert plan([objects, policy(payback="30d", moveCost=0.01)])["steps"] == []


@pytest.mark.parametrize("seed", range(3))
def test_ten_times_the_prices_give_the_same_steps(plan, seed):
    def steps(factor):
        rng = random.Random(seed)
        nodes = [b.node(f"n{n}", 8, price=round(rng.choice((0.013, 0.077, 0.192)) * factor, 6)) for n in range(8)]
        return plan([nodes, [b.pod(f"p{n}", f"n{n % 8}", f"{rng.randint(1, 15)}00m") for n in range(40)]])["steps"]

    assert steps(1) == steps(10) == steps(1000) != []


def test_a_new_node_has_the_room_that_its_type_shows_or_else_its_size_less_the_reserve(plan, saved):
    types = saved("name,vcpu,memory_gib,price\nsmall,4,16,0.2\nlarge,8,32,0.4")

    def buys(present_type, memory):
        present = b.node("n", "3920m", "15Gi", labels={TYPE: present_type})
        objects = [present, b.pod("stays", "n", 3, pinned=True), b.pod("waits", None, 3, memory)]
        return bought(plan(objects, "--instance-types", types))

    assert [buys("small", "14Gi"), buys("small", "15.5Gi")] == [["small"], ["large"]]
    assert [buys("other", "12Gi"), buys("other", "14Gi")] == [["small"], ["large"]]


def test_a_daemon_set_takes_what_its_pods_ask_for(plan, saved):
    types = saved("name,vcpu,memory_gib,price\nsmall,4,16,0.2\nlarge,8,32,0.4")
    agent = b.workload("agent", kind="DaemonSet", template=b.pod("agent", cpu="100m", app="agent"))
    pods = [b.pod("agent-n", "n", 1, app="agent", owner="DaemonSet"), b.pod("waits", cpu="3500m")]
    assert bought(plan([b.node("n", 2), agent, pods], "--instance-types", types)) == ["large"]


def test_a_type_that_a_cheaper_one_beats_is_still_bought_for_a_pod_that_needs_it(plan, saved):
    types = saved("name,vcpu,memory_gib,price\nbest,4,16,0.1\nworse,4,16,0.2")
    for operator, name in (("In", "worse"), ("NotIn", "best")):
        objects = [b.node("n", 1), b.pod("p", cpu=2, affinity=b.on_nodes(TYPE, operator, name))]
        assert bought(plan(objects, "--instance-types", types)) == ["worse"]


def test_an_amd64_cluster_is_not_moved_to_arm(plan, saved):
    types = saved("name,vcpu,memory_gib,price\nm7i.xlarge,4,16,0.2016\nm7g.xlarge,4,16,0.1632")
    objects = [b.node("n", 16, price=0.9, labels=AWS), b.pod("a", "n", 3)]
    assert bought(plan(objects, "--instance-types", types)) == ["m7i.xlarge"]


def test_the_built_in_catalogue_serves_as_the_list(plan, stowplan, saved):
    objects = [b.node("n", 16, "64Gi", labels=AWS | {TYPE: "m5.4xlarge"}), b.pod("a", "n", 3, "12Gi")]
    found = plan(objects, "--instance-types", "builtin")
    assert (found["cost"]["before"], found["cost"]["after"], bought(found)) == (0.768, 0.172, ["m5a.xlarge"])
    assert stowplan("check", saved(found), saved(objects), "--instance-types", "builtin")["valid"]
    assert "give --instance-types a file" in plan([b.node("n")], "--instance-types", "builtin", status=2)


def test_a_lists_currency_is_never_mixed_with_another(plan, saved):
    objects = [b.node("n", labels={TYPE: "m"}), b.pod("a", "n")]
    euros, dollars = (saved(f"name,vcpu,memory_gib,{name}_per_hour\nm,4,16,2") for name in ("eur", "usd"))
    assert plan(objects, "--instance-types", euros)["currency"] == "EUR"
    assert "exchangeRate" in plan([objects, policy(prices={"currency": "EUR"})], "--instance-types", dollars, status=2)
    converted = plan([objects, policy(prices={"currency": "EUR", "exchangeRate": 0.9})], "--instance-types", dollars)
    assert converted["cost"]["before"] == 1.8
