from stowplan.report import render
from stowplan.report.facts import gather
from tests.builders import away_from, node, pod, resource, selector, taint
from tests.report.pages import planned


def blockers(*objects, **choices):
    return [(each["who"], each["price"], each["nodes"]) for each in gather(*planned(*objects, **choices))["blockers"]]


def test_loads_and_the_cost_after_each_move():
    facts = gather(*planned([[node(f"n{k}", price=1), pod(f"p{k}", f"n{k}", memory="2Gi")] for k in range(4)]))
    assert facts["costByMoves"] == [(0, 4), (1, 3), (2, 2), (3, 1)]
    assert [each["before"] for each in facts["fleet"]] == [{"pods": 1, "cpu": 25, "memory": 12}] * 4
    assert sorted(each["after"]["cpu"] for each in facts["fleet"]) == [0, 0, 0, 100]


def test_blockers_are_ranked_by_money_and_count_no_room_twice():
    nodes = [node("dear", price=5), node("middle", price=2), node("cheap", price=1), node("last", price=0.5)]
    pods = [pod(name, name, cpu=2, pinned=True) for name in ("dear", "middle", "cheap")] + [pod("last", "last", cpu=4)]
    assert blockers(nodes, pods) == [("ReplicaSet default/dear", 5, ["dear"])]


def test_a_node_with_two_blockers_is_shared_between_them():
    nodes = [node("a", price=6), node("b", price=1)]
    pods = [pod("bare", "a", owner=None), pod("web-0", "a", app="web", affinity=away_from("web"))]
    found = blockers(nodes, pods, pod("web-1", "b", app="web", affinity=away_from("web")))
    assert found == [("Pod default/bare", 3, ["a"]), ("ReplicaSet default/web", 3, ["a"])]


def test_a_pod_that_keeps_a_dear_node_costs_the_difference_to_a_cheap_one():
    found = blockers(node("dear", price=8), node("cheap", price=1), pod("db", "dear", pinned=True))
    assert found == [("ReplicaSet default/db", 7, ["dear"])]


def test_a_taint_is_one_blocker_however_many_pods_it_bars():
    nodes = [node("a", price=2), node("gpu", cpu=8, price=1, taints=[taint("gpu")])]
    pods = [pod("p", "a"), pod("q", "a"), pod("r", "gpu", cpu=5)]
    assert blockers(nodes, pods) == [("Nodes with room", 2, ["a"])]


def test_the_plans_own_limits_are_blockers_too():
    cluster = [node("a", price=1), node("b", price=1), pod("p", "a"), pod("q", "b")]
    assert [who for who, _, _ in blockers(cluster, move_cost=2)] == ["The move cost"]
    assert [who for who, _, _ in blockers(cluster, max_moves=0)] == ["The limit on moves"]
    assert blockers(cluster) == []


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
