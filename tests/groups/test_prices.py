import pytest

from stowplan.groups import Catalog
from stowplan.groups.list_prices import listing
from stowplan.groups.prices import FILE, KARPENTER, node_price, sourced_price
from stowplan.model.objects import PriceList
from stowplan.model.parse import parse_object
from stowplan.state.cluster_state import ClusterState
from tests import builders as b
from tests.planning.replay import policy

TYPE, REGION = "node.kubernetes.io/instance-type", "topology.kubernetes.io/region"
M6I = {TYPE: "m6i.xlarge", REGION: "us-east-1"}
SPOT = {"karpenter.sh/capacity-type": "spot"}
ON_DEMAND_KEY, SPOT_KEY = ("m6i.xlarge", "on-demand", ""), ("m6i.xlarge", "spot", "")


def priced(node, *lists, **prices):
    snapshot = b.snapshot(node, policy(prices=prices))
    snapshot.price_lists = {each.key: each for each in lists}
    return sourced_price(snapshot.nodes["n"], Catalog.of(snapshot).policy.prices)


@pytest.mark.parametrize(
    ("labels", "zone", "price", "guessed"),
    [
        (M6I, None, 0.192, False),
        ({TYPE: "m6i.xlarge"}, "us-gov-west-1a", 0.242, False),
        ({TYPE: "m6i.xlarge"}, "eu-west-1a", 0.192, True),
        ({"beta.kubernetes.io/instance-type": "n2-standard-4"}, "us-central1-a", 0.194236, False),
        ({TYPE: "Standard_D4s_v5"}, "eastus-2", 0.192, False),
        ({TYPE: "standard_d4s_v5", REGION: "westeurope"}, "0", 0.23, False),
    ],
)
def test_a_node_has_the_list_price_of_its_type_and_region(labels, zone, price, guessed):
    found = priced(b.node("n", labels=labels, zone=zone))
    assert (found.hourly, found.source, found.guessed) == (price, "catalogue", guessed)


def test_azures_shapes_match_their_names_and_its_sizes_cost_the_same_for_each_core():
    for cores in (2, 4, 8, 16, 32):
        for name in (f"Standard_D{cores}as_v5", f"Standard_F{cores}s_v2", f"Standard_E{cores}s_v6"):
            assert listing(name).type.cores == cores
        for region, rate in (("eastus", 0.043), ("westeurope", 0.052), ("northeurope", 0.048)):
            assert listing(f"Standard_D{cores}as_v5").price_in(region) == (pytest.approx(cores * rate), region)


def test_every_type_in_the_catalogue_has_a_price_in_some_region():
    for cloud in (listing(name).cloud for name in ("m5.large", "e2-medium", "Standard_B2s")):
        assert all(listing(name).name == name and listing(name).price_in("")[0] > 0 for name in cloud.types)


@pytest.mark.parametrize(
    "label",
    [
        SPOT,
        {"eks.amazonaws.com/capacityType": "SPOT"},
        {"cloud.google.com/gke-spot": "true"},
        {"cloud.google.com/gke-preemptible": "true"},
        {"kubernetes.azure.com/scalesetpriority": "spot"},
    ],
)
def test_a_spot_node_costs_a_share_of_the_list_price(label):
    node = b.node("n", labels=M6I | label)
    assert (priced(node).hourly, priced(node, spotPercent=50).hourly) == pytest.approx((0.0672, 0.096))


def test_the_order_of_the_sources():
    node, own = b.node("n", labels=M6I), {"m6i.xlarge": 2}
    lists = PriceList(FILE, {ON_DEMAND_KEY: 3}), PriceList(KARPENTER, {ON_DEMAND_KEY: 4}, "USD")
    assert [
        priced(b.node("n", labels=M6I | SPOT, price=1), *lists, instanceTypes=own, discount=50)[:2],
        priced(node, *lists, instanceTypes=own, discount=50)[:2],
        priced(node, *lists)[:2],
        priced(node, lists[1])[:2],
        priced(node, discount=50)[:2],
        priced(b.node("n", labels={TYPE: "ours"}), *lists, discount=50)[:2],
    ] == [(1, "annotation"), (2, "policy"), (3, "file"), (4, "karpenter"), (0.096, "catalogue"), (0.184, "rates")]


def test_a_known_spot_price_comes_before_a_share_of_any_other():
    node, own = b.node("n", labels=M6I | SPOT, zone="a"), {"m6i.xlarge": 2}
    karpenter = PriceList(KARPENTER, {SPOT_KEY: 0.09, ("m6i.xlarge", "spot", "a"): 0.08}, "USD")
    assert priced(node, instanceTypes=own).hourly == 0.7
    assert priced(node, karpenter, instanceTypes=own).hourly == 0.08
    assert priced(node, karpenter, spotInstanceTypes={"m6i.xlarge": 0.5}).hourly == 0.5


def test_dollars_are_used_in_another_currency_only_at_an_exchange_rate():
    node = b.node("n", labels=M6I)
    assert priced(node, currency="EUR").source == "rates"
    assert priced(node, currency="EUR", exchangeRate=0.5)[:2] == (0.096, "catalogue")


@pytest.mark.parametrize(
    ("labels", "annotations", "resources", "cards"),
    [
        ({}, {}, {"nvidia.com/gpu": 2}, 2),
        ({"nvidia.com/gpu.count": "1", "nvidia.com/gpu.replicas": "10"}, {}, {"nvidia.com/gpu": 10}, 1),
        ({"nvidia.com/gpu.replicas": "4"}, {}, {"nvidia.com/gpu.shared": 8}, 2),
        ({"cloud.google.com/gke-max-shared-clients-per-gpu": "8"}, {}, {"nvidia.com/gpu": 16}, 2),
        ({"nvidia.com/gpu.count": "14", "nvidia.com/gpu.product": "A100-MIG-1g.5gb"}, {}, {"nvidia.com/gpu": 14}, 2),
        ({"nvidia.com/gpu.product": "NVIDIA-H100-80GB-HBM3-MIG-1g.20gb"}, {}, {"nvidia.com/gpu": 32}, 8),
        ({"nvidia.com/gpu.product": "NVIDIA-A100-SXM4-40GB-MIG-1g.10gb"}, {}, {"nvidia.com/gpu": 32}, 8),
        ({"nvidia.com/gpu.product": "NVIDIA-H100-80GB-HBM3-MIG-1g.10gb"}, {}, {"nvidia.com/gpu": 56}, 8),
        ({"nvidia.com/gpu.product": "NVIDIA-A30-MIG-2g.12gb"}, {}, {"nvidia.com/gpu": 16}, 8),
        ({}, {}, {"nvidia.com/mig-1g.20gb": 32}, 8),
        ({}, {}, {"nvidia.com/mig-3g.20gb": 1, "nvidia.com/mig-1g.5gb": 4}, 1),
        ({}, {"hami.io/node-nvidia-register": "GPU-a,10,8,100:GPU-b,10,8,100:"}, {"nvidia.com/gpu": 20}, 2),
    ],
)
def test_a_shared_gpu_counts_once(labels, annotations, resources, cards):
    node = b.node("n", labels=labels, annotations=annotations, resources=resources)
    assert priced(node).hourly == pytest.approx(0.184 + cards)


def test_gpus_attached_to_a_general_type_are_added_to_its_list_price():
    labels = {TYPE: "n1-standard-1", REGION: "us-central1"}
    plain, with_gpu = (priced(b.node("n", labels=labels, resources={"nvidia.com/gpu": count})) for count in (0, 1))
    assert (with_gpu.hourly - plain.hourly, plain.guessed, with_gpu.guessed) == (pytest.approx(1), False, True)


def test_a_virtual_node_has_no_price_and_is_a_last_resort():
    virtual = b.node("n", 10_000, "4Ti", labels={"type": "virtual-kubelet"})
    assert priced(virtual)[:2] == (0, "virtual")
    state = ClusterState(b.snapshot(virtual, b.node("real"), b.pod("p")))
    assert [state.is_last_resort(state.pods["default/p"], name) for name in ("n", "real")] == [True, False]


def test_a_live_cluster_follows_a_price_list_and_keeps_it_when_the_policy_changes():
    state = ClusterState(b.snapshot(b.node("n", labels=M6I)), Catalog(scheduler_name="stowplan"))
    assert state.table.price[0] == 0.192
    for record, price in (
        (PriceList(KARPENTER, {ON_DEMAND_KEY: 4}), 4),
        (parse_object(policy(prices={"discount": 25})), 3),
    ):
        state.catalog.put(record)
        state.add(record)
        assert state.table.price[0] == node_price(state.nodes["n"], state.catalog.policy) == price
