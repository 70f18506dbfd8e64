"""NodePools in a dump limit what `plan` buys, and what `check` accepts."""

import pytest

from stowplan.model.parse import parse_object
from stowplan.state.node_pools import removals_allowed
from stowplan_optimizer.errors import InputError
from tests import builders as b
from tests import karpenter as k
from tests.planning.replay import policy

QUICK = "--iterations", "200"
TYPES = ["c6i.large", "m6i.large", "m6i.xlarge", "m6i.4xlarge"]
# A node of $0.768 with one pod that a c6i.large could hold for $0.085.
OVERSIZED = [k.launched("big", "m6i.4xlarge"), b.pod("web-0", "big", 1, "2Gi", app="web")]


@pytest.fixture
def plan(stowplan, saved):
    def run(*objects, flags=("--launch",)):
        dump = saved([*OVERSIZED, *objects])
        found = stowplan("plan", dump, *QUICK, *flags)
        stowplan("check", saved(found), dump, *(each for each in flags if each != "--launch"))
        return found

    return run


def bought(found):
    return sorted(step["instanceType"] for step in found["steps"] if step["action"] == "launch")


def test_a_node_of_the_pool_replaces_a_dearer_one(plan):
    found = plan(k.pool(types=TYPES))
    name = "new-main-c6i.large-us-east-1a-1"
    launch = {"instanceType": "c6i.large", "zone": "us-east-1a", "capacityType": "on-demand", "nodePool": "main"}
    assert found["steps"] == [
        {"action": "launch", "node": name, **launch},
        {"action": "move", "pod": "default/web-0", "from": "big", "to": name},
        {"action": "release", "node": "big"},
    ]
    assert found["cost"] == {"before": 0.768, "after": 0.085, "lowerBound": 0.085}


def test_only_the_flag_or_the_policy_buys(plan):
    assert plan(k.pool(types=TYPES), flags=())["steps"] == []
    assert "add nodepools to the dump" in plan()["notes"][0]
    assert bought(plan(k.pool(types=TYPES), policy(nodes={"launch": "Karpenter"}), flags=())) == ["c6i.large"]


@pytest.mark.parametrize(
    ("requirements", "expected"),
    [
        ([k.requirement("karpenter.k8s.aws/instance-category", "In", "m")], ["m6i.large"]),
        ([k.requirement("karpenter.k8s.aws/instance-cpu", "Gte", "4")], ["m6i.xlarge"]),
        ([k.requirement("karpenter.k8s.aws/instance-size", "NotIn", "large")], ["m6i.xlarge"]),
        ([k.requirement("team", "In", "a", "b")], ["c6i.large"]),
        ([k.requirement("karpenter.k8s.aws/instance-cpu-manufacturer", "NotIn", "intel")], []),
        ([k.requirement("kubernetes.io/os", "In", "windows")], []),
    ],
)
def test_requirements_choose_the_type(plan, requirements, expected):
    assert bought(plan(k.pool(*requirements, types=TYPES))) == expected


def test_the_pool_says_where_and_how_a_node_is_bought(plan):
    wanted = k.requirement(k.CAPACITY_TYPE, "In", "spot", "on-demand"), k.requirement(b.ZONE, "In", "us-east-1c")
    launch = plan(k.pool(*wanted, types=TYPES))["steps"][0]
    assert (launch["zone"], launch["capacityType"]) == ("us-east-1c", "spot")


@pytest.mark.parametrize(
    "pool",
    [
        k.pool(types=TYPES, taints=[b.taint("batch")]),
        k.pool(types=TYPES, replicas=1),
        k.pool(types=TYPES, budgets=[{"nodes": "0"}]),
        k.pool(types=TYPES) | {"status": {"conditions": [{"type": "Ready", "status": "False"}]}},
    ],
)
def test_a_pool_that_cannot_serve_leaves_the_node(plan, pool):
    assert plan(pool)["steps"] == []


@pytest.mark.parametrize(
    ("limits", "nodes", "cause"),
    [
        ({"cpu": "17"}, {}, "the NodePool main has a limit of 17 on cpu"),
        ({"memory": "67Gi"}, {}, "the NodePool main has a limit of 67Gi on memory"),
        ({"nodes": "1"}, {}, "the NodePool main has a limit of 1 on nodes"),
        ({"cpu": "0"}, {}, "the NodePool main has a limit of 0 on cpu"),
        ({}, {"maxHourlyCost": 0.85}, "the policy's nodes.maxHourlyCost is $0.85"),
    ],
)
def test_limits_hold_in_plan_and_check(plan, stowplan, saved, limits, nodes, cause):
    limited = [k.pool(types=TYPES, limits=limits), policy(nodes=nodes)]
    found = plan(*limited)
    assert (found["steps"], found["notes"][0]) == ([], f"Not every node could be bought: {cause}.")
    unlimited = plan(k.pool(types=TYPES, limits={"cpu": "18"}))
    assert cause in stowplan("check", saved(unlimited), saved([*OVERSIZED, *limited]), status=3, text=True)


def test_nodes_that_each_fit_the_limit_must_also_fit_together(plan):
    apart = [b.pod(f"db-{n}", None, 1, "7Gi", app="db", affinity=b.away_from("db")) for n in range(4)]
    found = plan(k.pool(types=["m6i.xlarge"], limits={"cpu": "24"}), apart)
    assert (bought(found), len(found["unplaced"])) == (["m6i.xlarge"] * 2, 1)
    assert len(bought(plan(k.pool(types=["m6i.xlarge"]), apart, policy(nodes={"maxLaunches": 1})))) == 1


def test_pools_also_limit_a_list_of_types(plan, saved):
    types = saved("name,cpu,memory,price\nc6i.large,2,4Gi,0.085\nm6i.large,2,8Gi,0.096\n", "types.csv")
    found = plan(k.pool(types=["m6i.large"]), flags=("--instance-types", types))
    assert [node["type"] for node in found["newNodes"].values()] == ["m6i.large"]


def test_budgets_are_read_as_karpenter_reads_them():
    office = {"nodes": "0", "schedule": "0 9 * * mon-fri", "duration": "8h"}
    pool = parse_object(k.pool(budgets=[{"nodes": "10%"}, office, {"nodes": "1", "reasons": ["Drifted"]}]))
    monday = 4 * 86400
    assert [removals_allowed(pool, 21, monday + hour * 3600) for hour in (8, 9, 16, 18)] == [3, 0, 0, 3]


def test_a_bad_pool_is_named():
    with pytest.raises(InputError, match=r"NodePool main: spec\.limits\.cpu: 'lots' is not a quantity"):
        parse_object(k.pool(limits={"cpu": "lots"}))
