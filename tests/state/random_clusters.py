"""Small random clusters in which every rule often decides. All objects are valid for a real API server."""

from tests import builders as b

APPS = ["web", "db", "log"]
ZONES = ["a", "b", "c"]
NAMESPACES = ["red", "blue"]
KEYS = [b.HOSTNAME, b.ZONE, "rack"]
EFFECTS = ["NoSchedule", "NoExecute", "PreferNoSchedule"]
CLAIMS = ["zonal", "labelled", "single", "free-1", "free-2"]


def some(rng, chance, make, most=2):
    return [make(rng) for _ in range(rng.randint(1, most))] if rng.random() < chance else []


def maybe(rng, chance, **fields):
    return fields if rng.random() < chance else {}


def node(rng, name):
    return b.node(
        name,
        rng.choice([2, 4, 8]),
        pods=rng.choice([3, 110, 110]),
        zone=rng.choice([*ZONES, *ZONES, None]),
        labels=maybe(rng, 0.8, rack=rng.choice("12")),
        resources={"example.com/gpu": rng.choice([0, 2])},
        taints=some(rng, 0.25, lambda rng: b.taint("team", rng.choice("xy"), rng.choice(EFFECTS)), 1),
        unschedulable=rng.random() < 0.08,
    )


def selector(rng):
    if rng.random() < 0.6:
        return rng.choice([*map(b.selector, APPS * 4), {}, None])
    operator = rng.choice(["In", "NotIn", "Exists", "DoesNotExist"])
    values = rng.sample(APPS, rng.randint(1, 2)) if "In" in operator else []
    return {"matchExpressions": [{"key": "app", "operator": operator, "values": values}]}


def pod_term(rng):
    term = {"labelSelector": selector(rng), "topologyKey": rng.choice(KEYS)}
    term |= maybe(rng, 0.2, namespaces=[rng.choice(NAMESPACES)])
    term |= maybe(rng, 0.25, namespaceSelector=rng.choice([{}, {"matchLabels": {"tier": "gold"}}]))
    if term["labelSelector"] is not None and rng.random() < 0.3:
        term[rng.choice(["matchLabelKeys", "mismatchLabelKeys"])] = ["version"]
    return term


def node_term(rng):
    key, operator, values = rng.choice(
        [
            (b.ZONE, "In", rng.sample(ZONES, 2)),
            (b.ZONE, "NotIn", ["a"]),
            ("rack", "Exists", []),
            ("rack", "DoesNotExist", []),
            ("rack", "Gt", ["1"]),
            ("rack", "Lt", ["2"]),
            ("metadata.name", rng.choice(["In", "NotIn"]), ["n1"]),
        ]
    )
    field = "matchFields" if key == "metadata.name" else "matchExpressions"
    return {field: [{"key": key, "operator": operator, "values": values}]}


def spread(rng, key):
    result = b.spread("", key, rng.choice([1, 1, 2])) | {"labelSelector": selector(rng)}
    result |= maybe(rng, 0.25, minDomains=rng.randint(2, 4))
    result |= maybe(rng, 0.3, nodeAffinityPolicy="Ignore") | maybe(rng, 0.3, nodeTaintsPolicy="Honor")
    return result | (maybe(rng, 0.25, matchLabelKeys=["version"]) if result["labelSelector"] is not None else {})


def toleration(rng):
    return rng.choice(
        [
            {"operator": "Exists"},
            {"key": "team", "operator": "Exists", "effect": rng.choice(EFFECTS)},
            {"key": "team", "value": "x"},
        ]
    )


def port(rng):
    address = maybe(rng, 0.5, hostIP=rng.choice(["127.0.0.1", "127.0.0.2"]))
    return {"containerPort": 80, "hostPort": 80, "protocol": rng.choice(["TCP", "TCP", "UDP"]), **address}


def pod(rng, name, on=None):
    affinity = {}
    if terms := some(rng, 0.2, pod_term):
        affinity["podAffinity"] = {b.REQUIRED: terms}
    if terms := some(rng, 0.12 if on else 0.25, pod_term):
        affinity["podAntiAffinity"] = {b.REQUIRED: terms}
    if terms := some(rng, 0.25, node_term):
        affinity["nodeAffinity"] = {b.REQUIRED: {"nodeSelectorTerms": terms}}
    result = b.pod(
        name,
        on,
        rng.choice([0, "100m", "100m", "500m", 1]),
        namespace=rng.choice([*NAMESPACES, "red", "red"]),
        app=rng.choice([*APPS, "web", None]),
        labels=maybe(rng, 0.7, version=rng.choice("12")),
        resources={"example.com/gpu": int(rng.random() < 0.1)},
        owner=None,
        terminating=bool(on) and rng.random() < 0.15,
        phase="Succeeded" if on and rng.random() < 0.08 else None,
        claims=rng.sample(CLAIMS, rng.randint(1, 2)) if rng.random() < 0.3 else (),
        affinity=affinity,
        nodeSelector=maybe(rng, 0.1, rack="1"),
        tolerations=some(rng, 0.4, toleration),
        topologySpreadConstraints=[spread(rng, key) for key in KEYS if rng.random() < 0.2],
    )
    result["spec"]["containers"][0]["ports"] = some(rng, 0.25, port, 1)
    for index, sidecar in enumerate(some(rng, 0.15, lambda rng: rng.random() < 0.5)):
        container = {"name": f"init-{index}", "image": "app", "resources": {"requests": {"cpu": "1"}}}
        result["spec"].setdefault("initContainers", []).append(container | maybe(rng, sidecar, restartPolicy="Always"))
    return result


def namespace(rng, name):
    return b.namespace(name, tier=rng.choice(["gold", "silver"]))


def storage(rng):
    result = []
    for space in NAMESPACES:
        for name in CLAIMS:
            mode = "ReadWriteOncePod" if name == "single" else "ReadWriteOnce"
            zone = rng.choice(ZONES) if name == "zonal" else None
            labels = {b.ZONE: "a__b"} if name == "labelled" else None
            result.append(b.pv(f"{space}-{name}", zone=zone, labels=labels, accessModes=[mode]))
            result.append(b.pvc(name, f"{space}-{name}", namespace=space, mode=mode))
    return result


def cluster(rng, nodes=5, pods=12):
    """Pods are placed blindly, so the cluster already breaks some rules."""
    names = [f"n{index}" for index in range(nodes)]
    return [
        *(namespace(rng, name) for name in NAMESPACES),
        *(node(rng, name) for name in names),
        *(b.csi_node(name, rng.randint(1, 3)) for name in names),
        *storage(rng),
        *(pod(rng, f"p{index}", rng.choice(names)) for index in range(pods)),
    ]
