"""The safe defaults: a plan keeps spread, and room for the pods of a lost node."""

import itertools
import random
import time
from collections import Counter

import pytest

from benchmarks.margins.referee import Referee
from benchmarks.shaped_clusters import Shape, cluster_dump
from stowplan.planning import cycle, headroom
from stowplan.planning.context import PlanningContext
from stowplan.planning.effort import Effort
from stowplan.planning.planning_pass import PlanningPass
from stowplan.planning.settings import PlanSettings
from stowplan.planning.survival import Survival
from stowplan.state import losses
from tests import builders as b
from tests.builders import HOSTNAME, ZONE
from tests.planning.replay import NOW, bound, plan_of, policy, steps

PREFERRED = "preferredDuringSchedulingIgnoredDuringExecution"
SPOT = {"karpenter.sh/capacity-type": "spot"}


def margins(survive="None", spread="Keep"):
    return policy(spread=spread, headroom={"survive": survive})


def planned(*objects, **settings):
    """The plan, and the node of each pod after it."""
    found, after = plan_of(b.snapshot(*objects), **{"move_cost": 0.01, **settings})
    return found, {pod.name: pod.node_name for pod in after.pods.values()}


def nodes(count, cpu=8, zones="", **options):
    labels = [{ZONE: zones[n % len(zones)]} if zones else {} for n in range(count)]
    return [b.node(f"n{n}", cpu, price=1, labels=labels[n], **options) for n in range(count)]


def replicas(app, count, **options):
    return [b.pod(f"{app}-{n}", f"n{n}", app=app, **options) for n in range(count)]


def softly_away_from(app, key=HOSTNAME):
    return {"podAntiAffinity": {PREFERRED: [{"weight": 1, "podAffinityTerm": b.term(app, key)}]}}


def preferring(key, value):
    (term,) = b.node_selector(key, "In", value)["nodeSelectorTerms"]
    return {"nodeAffinity": {PREFERRED: [{"weight": 1, "preference": term}]}}


def anyway(app, key=ZONE):
    return [b.spread(app, key) | {"whenUnsatisfiable": "ScheduleAnyway"}]


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({}, 2),
        ({"owner": "Job", "restartPolicy": "Always"}, 1),
        ({"annotations": {"stowplan.dev/spread": "ignore"}, "affinity": softly_away_from("web")}, 1),
        ({"affinity": softly_away_from("web")}, 6),
        ({"affinity": softly_away_from("web", ZONE)}, 3),
        ({"topologySpreadConstraints": anyway("web")}, 3),
        ({"topologySpreadConstraints": anyway("web", HOSTNAME)}, 6),
    ],
)
def test_replicas_stay_as_spread_as_they_ask(options, kept):
    options = {"annotations": {"cluster-autoscaler.kubernetes.io/safe-to-evict": "true"}} | options
    cluster = nodes(6, zones="abc"), replicas("web", 6, **options)
    assert planned(cluster, margins())[0]["nodes"]["after"] == kept
    assert planned(cluster, margins(spread="Ignore"))[0]["nodes"]["after"] == 1


def test_the_replica_sets_of_a_deployment_are_one_workload():
    pods = [b.pod(f"p{n}", f"n{n}", app=f"web-h{n}", labels={"pod-template-hash": f"h{n}"}) for n in range(4)]
    assert sorted(Counter(planned(nodes(4), pods, margins())[1].values()).values()) == [2, 2]


def test_a_zone_that_held_every_replica_may_keep_them():
    found, _ = planned(nodes(4, zones="a"), b.node("far", price=9, labels={ZONE: "b"}), replicas("web", 4), margins())
    assert found["cost"] == {"before": 4, "after": 2, "lowerBound": 2}


def test_one_replica_stays_on_demand():
    machines = [b.node(f"n{n}", price=(3, 3, 1, 1)[n], labels=SPOT if n > 1 else {}) for n in range(4)]
    assert planned(machines, replicas("web", 3), margins())[0]["cost"]["after"] == 4


def test_pods_stay_on_the_nodes_that_they_prefer_and_away_from_those_they_avoid():
    machines = b.node("n0", price=3, labels={"disk": "ssd"}), b.node("n1", price=2), b.node("n2", price=1)
    db, noisy = b.pod("db", "n0", app="db", affinity=preferring("disk", "ssd")), b.pod("noisy", "n1", app="noisy")
    calm = b.pod("calm", "n2", app="calm", affinity=softly_away_from("db"))
    found, where = planned(machines, db, noisy, calm, margins())
    assert (where["db"], where["calm"], found["cost"]["after"]) == ("n0", "n2", 4)


def test_pods_with_no_requests_count_a_nominal_size():
    pods = [b.pod(f"p{n}", f"n{n % 4}", cpu=None) for n in range(20)]
    found, where = planned(nodes(4, cpu=1), pods, margins(), resilience=True)
    assert (max(Counter(where.values()).values()), found["resilience"]["podsWithoutRequests"]) == (10, 20)
    assert planned(nodes(4, cpu=1), pods, margins(spread="Ignore"))[0]["nodes"]["after"] == 1


def test_waiting_pods_are_spread_but_never_wait_for_it():
    waiting = [b.pod(f"web-{n}", app="web", affinity=softly_away_from("web")) for n in range(3)]
    assert len(set(bound(planned(nodes(3), waiting, margins())[0]).values())) == 3
    assert set(bound(planned(nodes(1), waiting, margins("Node"))[0]).values()) == {"n0"}
    found, where = planned(nodes(2, cpu=2), replicas("web", 2), b.pod("large", cpu=2), margins("Node"))
    assert (found["unplaced"], where["web-0"] == where["web-1"]) == ({}, True)


@pytest.mark.parametrize(("survive", "kept"), [("None", 2), ("Node", 3), ("Zone", 4)])
def test_room_is_kept_for_a_loss_and_not_taken_for_waste(survive, kept):
    pods = [b.pod(f"p{n}", f"n{n}") for n in range(8)]
    found, after = plan_of(b.snapshot(nodes(8, 4, "ab"), pods, margins(survive)), move_cost=0.01)
    assert found["nodes"]["after"] == kept
    assert found["cost"]["lowerBound"] == min(kept, 3)
    assert plan_of(after, move_cost=0.01)[0]["steps"] == []


def test_each_pool_keeps_its_own_room_and_the_bound_knows():
    machines = [b.node(f"n{n}", price=1, labels={"pool": "ab"[n % 2]}) for n in range(8)]
    pods = [b.pod(f"p{n}", f"n{n}", nodeSelector={"pool": "ab"[n % 2]}) for n in range(8)]
    assert planned(machines, pods, margins("Node"))[0]["cost"] == {"before": 8, "after": 4, "lowerBound": 4}


@pytest.mark.parametrize(("key", "skew", "count", "least"), [(ZONE, 1, 3, 4), (ZONE, 2, 7, 5), (HOSTNAME, 2, 7, 5)])
def test_the_bound_knows_that_a_spread_loses_a_domain_with_its_only_node(key, skew, count, least):
    """Each zone has two nodes, but the spread counts only the one in its own pool."""
    machines = [b.node(pool + zone, price=1, zone=zone, labels={"pool": pool}) for pool in "pq" for zone in "abc"]
    rules = {"nodeSelector": {"pool": "p"}, "topologySpreadConstraints": [b.spread("web", key, skew)]}
    web = [b.pod(f"web-{n}", "p" + "abc"[n % 3], "100m", app="web", **rules) for n in range(count)]
    others = [b.pod(f"other-{zone}", "q" + zone, nodeSelector={"pool": "q"}) for zone in "abc"]
    found, _ = planned(machines, web, others, margins("Node"))
    assert found["cost"] == {"before": 6, "after": 5, "lowerBound": least}


def test_a_pod_that_can_run_nowhere_else_holds_nothing_back():
    special = b.node("gpu", price=5, labels={"gpu": "1"}, taints=[b.taint("gpu")])
    tied = b.pod("train", "gpu", nodeSelector={"gpu": "1"}, tolerations=[{"operator": "Exists"}])
    pods = [b.pod(f"p{n}", f"n{n}") for n in range(4)]
    found, _ = planned(nodes(4), special, tied, pods, margins("Node"), resilience=True)
    assert found["cost"]["after"] == 7
    assert found["resilience"]["after"]["nodeLoss"] == {"name": "gpu", "strandedPods": 1, "withNowhereElse": 1}


def test_where_no_empty_node_suits_a_stranded_pod_room_is_made_on_one_in_use():
    machines = [b.node(name, 4, price=1, labels={ZONE: name[0]}) for name in ("a1", "a2", "b1", "b2", "b3", "b4")]
    tied = [b.pod(f"tied-{home}", home, 2, nodeSelector={ZONE: "a"}, pinned=True) for home in ("a1", "a2")]
    free = [b.pod(f"free-{home}", home) for home in ("b1", "b2", "b3", "b4")]
    found, _ = planned(machines, tied, free, margins("Node"))
    assert found["nodes"]["after"] == 3


def test_an_overfull_node_needs_no_other_in_the_bound():
    found, _ = planned(
        nodes(1, cpu=2), b.node("dear", 1, price=9), b.pod("p", "n0", 2), b.pod("q", "n0"), margins("Node")
    )
    assert found["cost"] == {"before": 1, "after": 1, "lowerBound": 1}


def test_a_layout_that_cannot_be_made_safe_gives_way_to_one_that_is():
    pods = [b.pod(f"p{n}", f"n{n}") for n in range(4)]
    found, _ = planned(nodes(4, cpu=2), b.node("giant", 8, price=1.5), b.pod("q", "giant"), pods, margins("Node"))
    assert steps(found, "release")
    assert found["cost"]["after"] <= 4.5


def random_objects(seed, most_nodes, most_apps):
    dice = random.Random(seed)
    room = {f"n{n}": dice.choice((4, 4, 8)) for n in range(dice.randint(3, most_nodes))}
    objects = [
        b.node(name, cpu, price=dice.randint(1, 3), labels={ZONE: dice.choice("abc"), **dice.choice(({}, {}, SPOT))})
        for name, cpu in room.items()
    ]
    for app in "pqrstuv"[: dice.randint(2, most_apps)]:
        cpu, rules = dice.choice((1, 1, 2)), [{}, {}, {"affinity": preferring(ZONE, "a")}]
        rules += [{"affinity": softly_away_from(dice.choice((app, "p")), dice.choice((HOSTNAME, ZONE)))}]
        rules += [{"topologySpreadConstraints": anyway(app, dice.choice((HOSTNAME, ZONE)))}]
        rule = dice.choice([*rules, {"affinity": b.away_from(app)}])
        homes = [name for name in room if room[name] >= cpu]
        for home in dice.sample(homes, min(len(homes), dice.randint(1, most_apps))):
            room[home] -= cpu
            objects.append(b.pod(f"{app}-{home}", home, cpu, app=app, pinned=dice.random() < 0.05, **rule))
    return objects


@pytest.mark.parametrize("as_if_large", [False, True])
def test_a_referee_finds_nothing_worse_after_a_safe_plan_and_much_after_a_tight_one(as_if_large, monkeypatch):
    if as_if_large:
        monkeypatch.setattr(losses, "FEW_PODS", 0)
        monkeypatch.setattr(losses, "_SAMPLE", 1)
    faults, saved = Counter(), 0
    for seed in range(24):
        objects = random_objects(seed, 10, 5)
        referee = Referee(objects)
        for name, chosen in (("safe", margins("Node")), ("tight", policy())):
            found, _ = planned(objects, chosen, iterations=5)
            after = referee.after(found["steps"])
            assert cycle.CUT_SHORT not in found["notes"], seed
            faults[name, "spread"] += bool(referee.worse_workloads(after))
            faults[name, "room"] += bool(referee.stranded(after) - referee.stranded(referee.before))
            saved += name == "safe" and bool(found["steps"])
    assert (faults["safe", "spread"], faults["safe", "room"]) == (0, 0)
    assert min(faults["tight", "spread"], faults["tight", "room"], saved) > 8, (faults, saved)


def test_a_full_cluster_keeps_the_first_releases_where_spare_nodes_would_cost_more(monkeypatch):
    objects = cluster_dump(Shape(0.85, smallest=3), 14, 1)["items"]
    found, _ = planned(objects, margins("Node"), move_cost=0, prove=False)
    referee = Referee(objects)
    assert referee.stranded(referee.after(found["steps"])) <= referee.stranded(referee.before)
    monkeypatch.setattr(headroom, "_MOST_STOPS_TRIED", 0)
    assert found["cost"]["after"] < planned(objects, margins("Node"), move_cost=0, prove=False)[0]["cost"]["after"]


def test_no_layout_that_survives_every_loss_beats_the_bound():
    proved = 0
    for seed in range(25):
        objects = random_objects(seed, 4, 2)
        referee, cluster = Referee(objects), b.snapshot(objects, margins("Node", "Ignore"))
        found = cycle.plan(cluster, PlanSettings(iterations=5, move_cost=0), now=NOW, clock=time.monotonic)
        prices = {name: float(node.annotations["stowplan.dev/hourly-price"]) for name, node in cluster.nodes.items()}
        allowed = referee.stranded(referee.before)
        choices = [[pod.node_name] if pod.annotations else list(prices) for pod in cluster.pods.values()]
        for places in itertools.product(*choices):
            layout = dict(zip(cluster.pods, places, strict=True))
            if sum(map(prices.get, set(places))) < found.lower_bound - 1e-9 and is_valid(cluster, layout):
                assert referee.stranded(layout) - allowed, (seed, layout)
                proved += 1
    assert proved > 20


def is_valid(cluster, layout):
    load, apart = Counter(), Counter()
    for key, node in layout.items():
        pod = cluster.pods[key]
        load[node] += pod.requests["cpu"]
        apart[node, pod.labels["app"]] += bool(pod.constraints.anti_affinity)
    return max(apart.values()) <= 1 and all(load[name] <= cluster.nodes[name].allocatable["cpu"] for name in load)


def test_a_plan_that_is_out_of_time_says_that_it_guesses_why_a_node_is_kept():
    cluster = b.snapshot(margins("Node"), nodes(2), b.pod("a", "n0"), b.pod("b", "n1"))

    def kept(**settings):
        return cycle.plan(
            cluster, PlanSettings(iterations=30, **settings), now=NOW, clock=itertools.count().__next__
        ).kept

    assert kept()["n0"].startswith("it is the spare room")
    assert kept(time_limit=1)["n0"].startswith("it is probably the spare room")


def room_made_for_the_loss_of_n0(*objects):
    """The moves by which the repair makes room, and the pods that the loss strands before and after them."""
    settings = PlanSettings(iterations=5)
    context = PlanningContext(b.snapshot(objects, margins("Node")), settings, NOW)
    effort = Effort(settings, 0, clock=time.monotonic, stop=None, progress=None)
    pass_, survival = PlanningPass(context, effort, None, None), Survival(context.trial, time.monotonic)
    loss, before = next(each for each in survival.outcomes().items() if each[0].name == "n0")
    headroom._Repair(pass_, survival, {}, thrifty=False)._make_room(loss, before)
    return dict(context.trial.away), [pod.name for pod in before], survival.simulator.stranded(loss)


def test_room_for_a_stranded_pod_is_made_among_the_nodes_that_suit_it_if_there_are_no_others():
    pods = b.pod("big", "n0", 4), b.pod("a", "n1", 3), b.pod("b", "n1", 2), b.pod("c", "n2", 6)
    assert room_made_for_the_loss_of_n0(nodes(3), pods) == ({"default/b": "n2"}, ["big"], [])
