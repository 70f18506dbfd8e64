"""Seeded problems that are small enough for brute force, with any mix of the model's features."""

import random

from stowplan_optimizer.problem import Problem

FEATURES = (
    "vector",
    "prices",
    "optional",
    "extras",
    "max_per_host",
    "limits",
    "eligibility",
    "current",
    "max_moves",
    "distance",
    "per_host",
    "curves",
    "waves",
    "lifetimes",
    "domain_limits",
    "spreads",
    "affinities",
    "unlimited",
)


def random_problem(seed, features=None, copies=5):
    """A problem with the given features, or with a random third of them. It may have no valid answer."""
    rng = random.Random(seed)
    on = {feature for feature in FEATURES if rng.random() < 1 / 3} if features is None else set(features)
    assert on <= set(FEATURES)
    hosts = _hosts(rng, on)
    names = [name for host in hosts for name in _single_names(host)]
    services = []
    while copies:
        items = []
        for number in range(rng.choice([1, 1, 2])):
            if copies:
                items.append(_item(rng, on, f"i{number}", rng.randint(1, min(copies, 3)), names))
                copies -= items[-1]["count"]
        if "extras" in on:
            for number, item in enumerate(items):
                item["minCount"] = rng.randint(number == 0, item["count"])
        services.append({"name": f"s{len(services)}", "items": items})
    for service in services:
        if "optional" in on and rng.random() < 0.7:
            service |= {"optional": True, "penalty": rng.choice([0, 0, 1, 2.5])}
        if "max_per_host" in on and rng.random() < 0.6:
            service["maxPerHost"] = rng.choice([1, 1, 2])
        if "limits" in on and rng.random() < 0.6:
            other = rng.choice(services)
            service["limits"] = {other["name"]: rng.randint(0, 1) + (other is service)}
    problem = {"hosts": hosts, "services": services, "pools": {"some": rng.sample(names, 2)}}
    if "lifetimes" in on:
        problem["fireUpCost"] = rng.choice([0, 0.5, 1, 3])
    if "max_moves" in on:
        problem["maxMoves"] = rng.randint(0, 2)
    if "distance" in on:
        problem["moveDistance"] = {"zone": rng.choice([0.5, 2])}
    return Problem.parse(problem | _rules(rng, on, services, hosts, names))


def _single_names(host):
    count = 2 if host["count"] == "unlimited" else host["count"]
    return [host["name"]] if count == 1 else [f"{host['name']}#{number}" for number in range(count)]


def _hosts(rng, on):
    hosts = []
    for number, count in enumerate(rng.choice([[3], [2, 1], [1, 1, 1], [2, 2], [1, 2, 1]])):
        host = {"name": f"h{number}", "count": count, "capacity": {"cpu": rng.randint(6, 12)}, "cost": 1}
        if number == 0 or rng.random() < 0.9:
            host["labels"] = {"zone": rng.choice("xyz")}
        if "vector" in on:
            host["capacity"]["memory"] = rng.randint(6, 12)
        if "prices" in on:
            host["cost"] = rng.choice([0, 0.7, 1, 2, 3.5])
        hosts.append(host)
    if "unlimited" in on:
        hosts = [hosts[0] | {"count": "unlimited"}, *[host | {"count": 1} for host in hosts[1:2]]]
    return hosts


def _item(rng, on, name, count, hosts):
    def sometimes(*features):
        return bool(on.intersection(features)) and rng.random() < 0.6

    item = {"name": name, "count": count, "size": {"cpu": rng.randint(1, 6)}}
    if "vector" in on:
        item["size"]["memory"] = rng.choice([0, 1, 2.5, 4, 6])
    if sometimes("curves"):
        item["size"]["cpu"] = [rng.randint(1, 6) for _ in range(rng.choice([2, 4]))]
    if sometimes("waves"):
        mean = item["size"]["cpu"]
        most = (
            min(mean) if isinstance(mean, list) and "per_host" not in on else 1 if on & {"curves", "per_host"} else mean
        )
        item["wave"] = {"cpu": {"amplitude": rng.uniform(0, most), "phase": rng.uniform(0, 6.28)}}
    if on & {"optional", "extras"}:
        item["value"] = rng.choice([0, 0.5, 1, 2, 4])
    if sometimes("eligibility"):
        item["hosts"] = rng.sample([*hosts, "some", "h0"], rng.choice([0, 1, 2, 2, 3, 3]))
        item["mayStay"] = rng.random() < 0.6
    if on & {"current", "max_moves", "distance"} and rng.random() < 0.8:
        item["current"] = rng.choices(hosts, k=rng.choice([count, rng.randint(0, count)]))
        item["moveCost"] = rng.choice([0, 0.1, 0.4, 2])
    if sometimes("per_host"):
        choices = [{"size": {"cpu": rng.randint(1, 6)}}, {"value": rng.choice([-1, 0.5, 3])}]
        item["perHost"] = {host: rng.choice(choices) for host in rng.sample([*hosts, "some", "h0"], 2)}
    if "lifetimes" in on and rng.random() < 0.9:
        item["start"] = rng.randint(0, 5)
        item["end"] = item["start"] + rng.randint(1, 3)
    return item


def _rules(rng, on, services, hosts, names):
    members = [service["name"] for service in services]
    members += [f"{service['name']}/{item['name']}" for service in services for item in service["items"]]

    def some_members():
        return rng.sample(members, rng.randint(1, 2))

    def rule():
        over = rng.choice([None, "zone"])
        exempt = [rng.choice("xyz" if over else names)] if rng.random() < 0.25 else []
        return {"of": some_members(), "over": over, "exempt": exempt}

    rules = {}
    if "domain_limits" in on:
        rules["limits"] = [rule() | {"most": rng.randint(0, 2), "beside": rng.choice([None, some_members()])}]
    if "spreads" in on:
        counted = rng.choice([None, None, ["some"], [hosts[0]["name"], names[-1]]])
        extra = {"appliesTo": rng.choice([None, None, some_members()]), "minDomains": rng.choice([1, 1, 3])}
        rules["spreads"] = [rule() | extra | {"maxSkew": rng.choice([1, 1, 2]), "hosts": counted}]
    if "affinities" in on:
        rules["affinities"] = [rule() | {"beside": some_members()}]
    return rules
