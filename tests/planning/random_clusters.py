"""Small random clusters with every kind of rule. Pods are put anywhere, so some clusters break their own rules."""

import random

from tests import builders as make
from tests.builders import HOSTNAME, ZONE
from tests.planning.replay import policy, service

APPS = "abcd"


def random_cluster(seed, *, most_nodes=7, most_pods=16, groups=True):
    dice = random.Random(seed)
    nodes = [_node(dice, f"n{i}") for i in range(dice.randint(2, most_nodes))]
    free = {each["metadata"]["name"]: int(each["status"]["allocatable"]["cpu"]) for each in nodes}
    rules = {app: _rules(dice, app) for app in APPS}
    objects = [nodes, make.pod("agent", "n0", "100m", app=dice.choice("az"), owner="DaemonSet")]
    objects += [make.csi_node(name, 1) for name in free]
    for i in range(dice.randint(2, most_pods)):
        app = dice.choice(APPS)
        cpu = 1 + APPS.index(app) % 3
        roomy = [name for name, room in free.items() if room >= cpu or dice.random() < 0.05]
        home = dice.choice(roomy) if roomy and dice.random() < 0.8 else None
        free[home or "n0"] -= cpu * bool(home)
        more = {"pinned": dice.random() < 0.1, "priority": dice.choice((0, 0, 10))}
        if dice.random() < 0.1:
            objects += [make.pv(f"v{i}", zone=dice.choice("xy")), make.pvc(f"c{i}", f"v{i}")]
            more["claims"] = [f"c{i}"]
        objects.append(each := make.pod(f"{app}{i}", home, cpu, app=app, **rules[app], **more))
        if app == "d" and seed % 3 == 0:
            each["spec"]["containers"][0]["ports"] = [{"containerPort": 80, "hostPort": 80}]
    if dice.random() < 0.2:
        objects.append(make.pdb("b", allowed=dice.randint(0, 1), minAvailable=1))
    if groups and dice.random() < 0.4:
        apart = {"topologyKey": dice.choice((HOSTNAME, ZONE)), "maxPerDomain": dice.randint(1, 2)}
        objects.append(service("a", 2, setPolicy=dice.choice(("Whole", "Minimum")), antiCollocation=apart))
    if groups and dice.random() < 0.2:
        objects.append(policy(preemption="Allowed"))
    return make.snapshot(objects)


def _node(dice, name):
    cpu = dice.choice((4, 4, 8))
    return make.node(
        name,
        cpu,
        price=round(cpu * dice.uniform(0.2, 0.4), 1),
        zone=dice.choice(["x", "y", "z"] * 4 + [None]),
        labels={"disk": dice.choice(("ssd", "hdd"))},
        unschedulable=dice.random() < 0.07,
        taints=[make.taint("t", effect=dice.choice(("NoSchedule", "PreferNoSchedule")))] * (dice.random() < 0.15),
    )


def _rules(dice, app):
    key, other = dice.choice((HOSTNAME, ZONE)), dice.choice([app, *APPS])
    soft = {"podAntiAffinity": {make.PREFERRED: [{"weight": 10, "podAffinityTerm": make.term(other, key)}]}}
    return dice.choice(
        [
            *[{}] * 3,
            {"affinity": make.away_from(other, key)},
            {"affinity": make.near(other, key)},
            {"affinity": soft},
            {"topologySpreadConstraints": [make.spread(dice.choice((app, app, other)), key, dice.choice((1, 1, 2)))]},
            {"nodeSelector": {"disk": "ssd"}},
        ]
    )
