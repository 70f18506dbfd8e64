from stowplan.report import render
from stowplan.report.facts import gather
from tests.builders import node, pod, resource, selector
from tests.report.pages import planned


def kept(*objects, **choices):
    return {each["name"]: each["kept"] for each in gather(*planned(*objects, **choices))["fleet"]}


def test_loads_and_the_cost_after_each_move():
    facts = gather(*planned([[node(f"n{k}", price=1), pod(f"p{k}", f"n{k}", memory="2Gi")] for k in range(4)]))
    assert facts["costByMoves"] == [(0, 4), (1, 3), (2, 2), (3, 1)]
    assert [each["before"] for each in facts["fleet"]] == [{"pods": 1, "cpu": 25, "memory": 12}] * 4
    assert sorted(each["after"]["cpu"] for each in facts["fleet"]) == [0, 0, 0, 100]


def test_every_node_in_use_says_why_it_is_kept():
    nodes = [
        node("a", price=1),
        node("b", price=1, labels={"disk": "ssd"}),
        node("c", price=1),
        node("unused", price=9),
    ]
    pods = [
        pod("bare", "a", cpu=3, owner=None),
        pod("db", "b", cpu=3, nodeSelector={"disk": "ssd"}),
        pod("big", "c", cpu=4),
    ]
    found = kept(nodes, pods)
    assert found["a"].startswith("default/bare may not move")
    assert found["b"].startswith("default/db can run on no other node")
    assert "disk" in found["b"]
    assert "not enough cpu" in found["c"]
    assert found["unused"] == ""


def test_the_plans_own_limits_keep_nodes_too():
    cluster = [node("a", price=1), node("b", price=1), pod("p", "a", cpu=3), pod("q", "b")]
    assert "no more than moving" in kept(cluster, move_cost=2)["a"]
    assert "limit on moves" in kept(cluster, max_moves=0)["a"]


def test_a_node_over_half_full_may_be_kept_as_room_for_a_lost_one():
    cluster = [[node(name, price=1), [pod(f"{name}{k}", name, app=f"{name}{k}") for k in range(3)]] for name in "abcd"]
    assert all("spare room" in why for why in kept(cluster, safe=True).values())


def test_replicas_that_wait_share_one_row_with_remedies_for_the_planned_cluster():
    waiting = [pod(f"big-{k}", cpu=5, app="big") for k in range(3)]
    (found,) = gather(*planned(node("a"), pod("fits", cpu=1), waiting))["waiting"]
    assert found["pods"] == ["default/big-0", "default/big-1", "default/big-2"]
    assert found["remedies"][0] == "lower its cpu request from 5 to 3: then a takes it"


def test_day_curves_are_those_by_which_the_pods_are_placed():
    def service(name, *components):
        parts = [{"name": app, "selector": selector(app), "demand": demand} for app, demand in components]
        return resource("stowplan.dev/v1alpha1", "ElasticService", name, "default", spec={"components": parts})

    shop = service("shop", ("web", {"curve": ["1", "2"]}), ("db", None))
    overlapping = service("other", ("web", {"curve": ["1500m", "1"]}))
    pods = [pod("web-0", "n", "500m", app="web"), pod("db-0", "n", "250m", app="db"), pod("web-1", cpu=9, app="web")]
    found = gather(*planned(node("n"), pods, shop, overlapping))["curves"][0]
    assert found == {"service": "default/shop", "pods": 2, "hours": [1.75] * 12 + [2.25] * 12, "requested": 0.75}


def test_nothing_from_a_pods_environment_gets_in():
    secretive = pod("p", "a", pinned=True, annotations={"note": "hunter2"})
    secretive["spec"]["containers"][0] |= {"env": [{"name": "KEY", "value": "hunter2"}], "args": ["hunter2"]}
    page = render(*planned(node("a", price=2), node("b", price=1), secretive))
    assert "default/p" in page
    assert "hunter2" not in page
