"""Advice from `explain` works when it is taken: each sentence is read and acted on as a person would."""

import copy
import random
import re
from collections import Counter

from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.whatif.explaining import Explainer
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests import builders as b
from tests.planning.replay import policy
from tests.state import random_clusters
from tests.state.plain_rules import PlainRules, name, space


def explained(objects, pod):
    context = PlanningContext(WhatIfCluster(b.snapshot(objects), WhatIf()).snapshot, PlanSettings(), 0)
    return Explainer(context).pod(name(pod), space(pod))


def with_curve(app, labels, curve, namespace="default"):
    component = {"name": app, "selector": {"matchLabels": labels}, "demand": {"curve": curve}}
    spec = {"components": [component | {"minReplicas": 0}], "setPolicy": "Minimum"}
    return b.resource("stowplan.dev/v1alpha1", "ElasticService", app, namespace, spec=spec)


def taken(advice, objects, key):
    """The objects after the advice, the pod among them, and the node that should now take it."""
    objects = copy.deepcopy(objects)
    named = {
        (each["kind"], f"{space(each)}/{name(each)}" if each["kind"] == "Pod" else name(each)): each for each in objects
    }
    pod = named["Pod", key]
    if found := re.fullmatch("add a node(?: with (.*?) free)?(?: that matches (.*))?", advice):
        room = dict(part.split() for part in (found[1] or "").split(", ") if part)
        labels = dict(part.split("=") for part in (found[2] or "").split(",") if part)
        node = b.node("added", 0, 0, labels=labels, resources=room, taints=[], unschedulable=False)
        return [*objects, node, b.csi_node("added", 10)], pod, "added"
    changes, node = re.fullmatch("(.*): then (.*) takes it", advice).groups()
    spec = pod["spec"]
    for change in changes.split(", and "):
        if change.startswith("move "):
            for moved, target in re.findall(r"(\S+) from \S+ to (\S+)", change):
                named["Pod", moved]["spec"].pop("nodeName")
                assert not PlainRules(objects).broken(named["Pod", moved], target)
                named["Pod", moved]["spec"]["nodeName"] = target
        elif found := re.fullmatch(r"lower its (\S+) request from \S+ to (\S+)", change):
            for amounts in spec["containers"][0]["resources"].values():
                amounts |= {found[1]: found[2]}
        elif found := re.fullmatch(r"let it tolerate the taint ([^=:]+).*", change):
            spec["tolerations"] = [*(spec.get("tolerations") or []), {"key": found[1], "operator": "Exists"}]
        elif found := re.fullmatch("take (.*) out of its node selector", change):
            spec["nodeSelector"] = {k: v for k, v in spec["nodeSelector"].items() if f"{k}={v}" not in found[1]}
        elif found := re.fullmatch(r"raise --max-fill .* to (\d+)", change):
            named["PlacementPolicy", "default"]["spec"]["headroom"]["maxFill"] = int(found[1])
        elif found := re.fullmatch("make its (node affinity|pod affinity|anti-affinity) .*a preference", change):
            field = {"node affinity": "nodeAffinity", "pod affinity": "podAffinity"}.get(found[1], "podAntiAffinity")
            del spec["affinity"][field]
        elif change == f"uncordon {node}":
            named["Node", node]["spec"]["unschedulable"] = False
        elif change == "give it another host port":
            spec["containers"][0]["ports"] = []
        else:
            assert change == "set its spread to ScheduleAnyway"
            spec["topologySpreadConstraints"] = []
    return objects, pod, node


def test_all_advice_for_a_waiting_pod_works_on_random_clusters():
    seen = Counter()
    for seed in range(120):
        rng = random.Random(seed)
        objects, pod = random_clusters.cluster(rng, nodes=4, pods=9), random_clusters.pod(rng, "waits")
        for field in ("initContainers", "overhead"):  # The advice names a sum, which `taken` gives to one container.
            pod["spec"].pop(field, None)
        pod["spec"]["containers"][0]["resources"] = {"requests": {"cpu": rng.choice(("500m", "1500m", "3"))}}
        objects += [
            pod,
            policy(headroom={"maxFill": rng.choice((100, 100, 80, 50))}, demand={"maxTimesRequest": 10_000}),
        ]
        for each in objects:
            each["metadata"].setdefault("annotations", {})["cluster-autoscaler.kubernetes.io/safe-to-evict"] = "true"
        if rng.random() < 0.3 and "labels" in pod["metadata"]:
            objects.append(with_curve("peaks", pod["metadata"]["labels"], [rng.choice((2, 5)), "100m"], space(pod)))
        found = explained(objects, pod)
        for advice in found.changes if found.summary == "waits, since no node takes it" else ():
            if not advice.startswith("bind the claim"):
                after, changed, node = taken(advice, objects, f"{space(pod)}/waits")
                assert not PlainRules(after).broken(changed, node), (seed, advice)
                assert explained(after, changed).state == "Fits", (seed, advice)
                seen.update(word for word in ("add", "move", "lower", "raise", "make", "let") if f"{word} " in advice)
    assert len(seen) == 6, seen


def test_a_new_node_is_sized_for_the_pods_busiest_hour():
    services = [with_curve(app, {"app": app}, [3, "500m"]) for app in ("dawn", "lark")]
    lark = b.pod("lark", cpu="500m", app="lark")
    objects = [b.node("only"), *services, b.pod("dawn", "only", "500m", app="dawn"), lark]
    assert explained(objects, lark).changes == ["add a node with cpu 3 free"]
