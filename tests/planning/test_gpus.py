"""Plans for GPUs: card by card for each scheduler's shares, and with no stranding."""

import random

import pytest

from stowplan.model.machines import physical_gpus
from stowplan.model.parse import parse_object
from stowplan.state.cluster_state import ClusterState
from tests import builders as b
from tests import dra
from tests import gpus as g
from tests.planning.replay import bound, planned, steps

each_scheduler = pytest.mark.parametrize(("node", "pod"), g.SCHEDULERS.values(), ids=g.SCHEDULERS)


def costs(found):
    return found["cost"]["after"], found["cost"]["lowerBound"]


@each_scheduler
def test_a_share_needs_room_on_one_card(node, pod):
    running = [node("a"), b.node("cpu", 96), pod("p", "a", 600, 0, pinned=True), pod("q", "a", 600, 1, pinned=True)]
    found = planned(running, pod("large", memory=500), pod("small", memory=400))
    assert bound(found) == {"small": "a"}
    assert "no GPU has room for its share" in found["unplaced"]["default/large"]
    assert physical_gpus(parse_object(running[0])) == 2


@each_scheduler
def test_shares_are_packed_and_the_bound_counts_cards(node, pod):
    def cluster(memory):
        return [
            [node(name, price=1), pod(f"{name}0", name, memory, 0), pod(f"{name}1", name, memory, 1)] for name in "abc"
        ]

    assert costs(planned(cluster(600))) == (3, 3)
    assert costs(planned(cluster(400))) == (2, 2)
    assert costs(planned(cluster(300))) == (1, 1)


@each_scheduler
def test_a_running_share_keeps_its_card_so_one_must_move_to_free_another(node, pod):
    running = [pod("p", "a", 300, 0, pinned=True), pod("q", "a", 300, 1), pod("r", "b", 700, 0, pinned=True)]
    found = planned(node("a", price=1), node("b", 1, price=1), running, pod("whole", memory=1000))
    assert [(step["action"], step["pod"], step["to"]) for step in found["steps"]] == [
        ("move", "default/q", "b"),
        ("bind", "default/whole", "a"),
    ]


def test_kai_fractions_join_the_card_that_is_held_and_never_a_node_without_one():
    running = [g.plain_node("gpu", 1), b.node("cpu", 32), b.pod("web", "cpu", pinned=True), g.kai_holder("gpu", 0)]
    found = planned(running, g.kai_pod("half", "gpu", 500, 0), [g.kai_pod(f"p{k}", memory=500) for k in range(4)])
    assert (list(bound(found).values()), len(found["unplaced"])) == (["gpu"], 3)


def test_whole_gpus_and_kai_fractions_do_not_share_a_card_and_a_holder_keeps_no_node():
    found = planned(g.kai_node("a"), g.plain_pod("whole", "a", 2), g.kai_pod("half", memory=500))
    assert found["steps"] == []
    sharers = [[g.kai_node(name, 1, price=1), g.kai_pod(name, name, 500, 0)] for name in "ab"]
    assert costs(planned(sharers, g.kai_holder("a", 0), g.kai_holder("b", 0))) == (1, 1)


def test_hami_pods_that_name_no_memory_take_whole_cards():
    found = planned(
        [[g.hami_node(name, price=1), *(g.hami_pod(f"{name}{k}", name, card=k) for k in (0, 1))] for name in "abcd"]
    )
    assert (found["steps"], costs(found)) == ([], (4, 4))


def test_a_card_that_is_not_shown_is_guessed_and_the_plan_says_so():
    running = [[g.hami_node(name, price=1), g.hami_pod(name, name, 120)] for name in "ab"]
    found = planned(running, g.hami_pod("new", memory=120))
    assert (list(bound(found)), costs(found)) == (["new"], (1, 1))
    assert any("the plan guesses" in note for note in found["notes"])


def test_hami_filters_cards_by_type_and_cores():
    nodes = [g.hami_node("a", 1, price=1), g.hami_node("t", 1, kind="NVIDIA-Tesla T4", price=2)]
    assert bound(planned(nodes, g.hami_pod("p", memory=1, annotations={"nvidia.com/use-gputype": "t4,V100"}))) == {
        "p": "t"
    }
    assert bound(planned(nodes, g.hami_pod("p", memory=1, annotations={"nvidia.com/nouse-gputype": "A100"}))) == {
        "p": "t"
    }
    busy = [b.pod(f"p{k}", resources={g.GPU: 1, "nvidia.com/gpumem": 1, "nvidia.com/gpucores": 60}) for k in range(3)]
    assert sorted(bound(planned(nodes, busy)).values()) == ["a", "t"]


def test_an_overfull_card_may_stay_so_and_takes_no_more():
    running = [g.hami_pod(f"p{k}", "a", 700, 0) for k in range(2)]
    found = planned(g.hami_node("a", 1, price=1), g.hami_node("b", 1, price=1), running, g.hami_pod("new", memory=100))
    assert (bound(found), steps(found, "move")) == ({"new": "b"}, [])


def test_whole_gpus_move_between_plain_nodes_and_hamis():
    cluster = [
        g.hami_node("h", price=2),
        g.hami_pod("p", "h", card=0),
        g.plain_node("n", 2, price=1),
        g.plain_pod("q", "n"),
    ]
    assert costs(planned(cluster)) == (1, 1)


@pytest.mark.parametrize("make", [g.plain_node, g.hami_node])
def test_the_fewest_moves_free_eight_gpus(make):
    counts = {"a": 6, "b": 5, "c": 6, "d": 7, "e": 7}
    running = [
        [make(name, 8, price=1), *(g.plain_pod(f"{name}{k}", name) for k in range(count))]
        for name, count in counts.items()
    ]
    found = planned(running, g.plain_pod("large", cards=8))
    assert (bound(found), len(steps(found, "move"))) == ({"large": "b"}, 5)


def stranding(gpus_taken, annotations=None, etl=30):
    gpu = g.plain_node("gpu", price=30, annotations=annotations)
    others = [[b.node(f"cpu{k}", 32, price=1), b.pod(f"etl{k}", f"cpu{k}", etl)] for k in range(3)]
    return [gpu, g.plain_pod("infer", "gpu", gpus_taken), others]


def test_pods_without_gpus_are_not_moved_into_what_free_gpus_need():
    found = planned(stranding(1))
    assert (found["steps"], found["cost"]["after"]) == ([], 33)
    state = ClusterState(b.snapshot(stranding(1)))
    assert state.why_not(state.pods["default/etl0"], "gpu").text == "the node's free GPUs need that cpu"
    assert costs(planned(stranding(1, etl=2))) == (30, 30)
    assert planned(stranding(4))["cost"]["after"] == 32
    assert costs(planned(stranding(8))) == (30, 30)
    assert costs(planned(stranding(1, {"stowplan.dev/keep-room-for-gpus": "false"}))) == (30, 30)


def test_gpus_that_nobody_wants_keep_nothing():
    gpu, _, others = stranding(1)
    assert costs(planned(gpu, b.pod("anchor", "gpu", pinned=True), others)) == (30, 30)


def test_a_waiting_pod_takes_that_room_only_if_it_has_no_other():
    running = [g.plain_node("gpu", price=30), g.plain_pod("infer", "gpu")]
    assert bound(planned(running, b.node("cpu", 32, price=1), b.pod("etl", cpu=30))) == {"etl": "cpu"}
    assert bound(planned(running, b.pod("etl", cpu=30))) == {"etl": "gpu"}


def test_a_node_is_priced_by_the_cards_that_dra_publishes():
    def partitions(card):
        return [dra.device(f"{card}-{k}", attributes={"parentUUID": card, "profile": "1g.10gb"}) for k in range(7)]

    def cost(*slices):
        return planned(b.node("a"), b.pod("p", "a"), slices)["cost"]["before"]

    assert cost(dra.gpus("a", 4)) == pytest.approx(cost() + 4)
    assert cost(dra.resource_slice("a", partitions("x") + partitions("y"))) == pytest.approx(cost() + 2)
    newer = dra.resource_slice("a", [dra.device("new")], name="newer", generation=2)
    assert cost(dra.gpus("a", 4), newer) == pytest.approx(cost() + 1)
    assert cost(dra.resource_slice("a", [dra.device("port")], driver="net.example.com")) == cost()


def test_gpus_are_counted_in_physical_cards():
    def counts(*objects):
        return pytest.approx(tuple(ClusterState(b.snapshot(objects)).devices.gpus("a")))

    assert counts(g.plain_node("a"), g.plain_pod("p", "a"), b.pod("etl", "a", 84)) == (8, 1, 7, 5)
    assert counts(g.hami_node("a"), g.hami_pod("p", "a", 600, 0)) == (2, 0.6, 1.4, 0.4)
    sliced = g.plain_node("a", 8, labels={"nvidia.com/gpu.replicas": "4"})
    assert counts(sliced, g.plain_pod("p", "a")) == (2, 0.25, 1.75, 0)
    mig = {"nvidia.com/mig-1g.10gb": 7}
    assert counts(b.node("a", 96, resources=mig), b.pod("p", "a", resources=dict.fromkeys(mig, 1))) == (
        1,
        1 / 7,
        6 / 7,
        0,
    )


@pytest.mark.parametrize("seed", range(12))
def test_no_step_of_a_plan_overfills_a_card(seed):
    """The steps are taken on a count of the test's own, each share going to the fullest card that has room."""
    chance, cards, where = random.Random(seed), {}, {}
    cluster, sizes = [], {}
    for name in "abcde":
        cards[name] = [1000] * chance.randint(1, 3)
        cluster.append(g.hami_node(name, len(cards[name]), price=chance.randint(1, 3)))
    for name in (f"p{k}" for k in range(14)):
        node, size = chance.choice("abcde"), chance.choice([150, 250, 350, 550, 1000])
        card, sizes[f"default/{name}"] = chance.randrange(len(cards[node])), size
        if cards[node][card] >= size:
            cards[node][card] -= size
            where[f"default/{name}"] = card
        placed = f"default/{name}" in where
        cluster.append(g.hami_pod(name, node if placed else None, size, card if placed else None))
    found = planned(cluster, iterations=5)
    assert found["steps"]
    for step in (step for step in found["steps"] if "pod" in step):
        size, target = sizes[step["pod"]], cards[step["to"]]
        if "from" in step:
            cards[step["from"]][where[step["pod"]]] += size
        _, where[step["pod"]] = min((free, card) for card, free in enumerate(target) if free >= size)
        target[where[step["pod"]]] -= size
    assert all(sizes[key] > max(map(max, cards.values())) for key in found["unplaced"])
