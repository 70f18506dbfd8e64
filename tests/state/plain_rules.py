"""The scheduler's filters over raw objects, with no index, no cache and no code shared with the product."""

from kubernetes.utils import parse_quantity

from tests.builders import REQUIRED, ZONE


def labels(thing):
    return thing["metadata"].get("labels", {})


def name(thing):
    return thing["metadata"]["name"]


def space(thing):
    return thing["metadata"].get("namespace")


def holds(expression, found):
    value, values = found.get(expression["key"]), expression.get("values")
    return {
        "In": lambda: value in values,
        "NotIn": lambda: value not in values,
        "Exists": lambda: value is not None,
        "DoesNotExist": lambda: value is None,
        "Gt": lambda: value is not None and int(value) > int(values[0]),
        "Lt": lambda: value is not None and int(value) < int(values[0]),
    }[expression["operator"]]()


def selects(selector, found):
    if selector is None or not selector.get("matchLabels", {}).items() <= found.items():
        return False
    return all(holds(each, found) for each in selector.get("matchExpressions", []))


def selects_node(selector, node):
    return any(
        selects(term, labels(node))
        and all(holds(e, {"metadata.name": name(node)}) for e in term.get("matchFields", []))
        for term in selector["nodeSelectorTerms"]
    )


def terms(pod, kind):
    return pod["spec"].get("affinity", {}).get(kind, {}).get(REQUIRED, [])


def chooses(pod, node):
    affinity = terms(pod, "nodeAffinity")
    chosen = pod["spec"].get("nodeSelector", {}).items() <= labels(node).items()
    return chosen and (not affinity or selects_node(affinity, node))


def tolerates(pod, taints):
    return all(
        taint["effect"] == "PreferNoSchedule"
        or any(
            each.get("key", taint["key"]) == taint["key"]
            and each.get("effect", taint["effect"]) == taint["effect"]
            and (each.get("operator") == "Exists" or each.get("value") == taint.get("value"))
            for each in pod["spec"].get("tolerations", [])
        )
        for taint in taints
    )


def request(pod, resource):
    if resource == "pods":
        return 1
    sidecars = peak = 0
    for each in pod["spec"].get("initContainers", []):
        amount = parse_quantity(each["resources"]["requests"].get(resource, 0))
        peak = max(peak, sidecars + amount)
        sidecars += amount if "restartPolicy" in each else 0
    return max(peak, sidecars + parse_quantity(pod["spec"]["containers"][0]["resources"]["requests"].get(resource, 0)))


def ports(pod):
    return [(each["protocol"], each.get("hostIP")) for each in pod["spec"]["containers"][0].get("ports", [])]


def claims(pod):
    return {(space(pod), each["persistentVolumeClaim"]["claimName"]) for each in pod["spec"].get("volumes", [])}


def selects_pod(term, owner, other):
    own, theirs = labels(owner), labels(other)
    return (
        selects(term.get("labelSelector"), theirs)
        and all(theirs.get(key) == own[key] for key in term.get("matchLabelKeys", []) if key in own)
        and all(theirs.get(key) != own[key] for key in term.get("mismatchLabelKeys", []) if key in own)
    )


class PlainRules:
    def __init__(self, objects):
        self.objects = {(each["kind"], space(each), name(each)): each for each in objects}
        self.nodes = {name(each): each for each in objects if each["kind"] == "Node"}
        pods = [each for each in objects if each["kind"] == "Pod" and each["status"]["phase"] == "Running"]
        self.pods = [each for each in pods if "nodeName" in each["spec"]]
        self.placed = [(each, self.nodes[on]) for each in self.pods if (on := each["spec"]["nodeName"]) in self.nodes]

    def broken(self, pod, node_name):
        """The names of the filters that refuse a pod that is not among the objects."""
        node = self.nodes[node_name]
        here = [other for other, there in self.placed if there is node]
        cordon = [{"key": "node.kubernetes.io/unschedulable", "effect": "NoSchedule"}]
        passed = {
            "node": chooses(pod, node)
            and tolerates(pod, node["spec"]["taints"] + cordon * node["spec"]["unschedulable"]),
            "room": all(
                not request(pod, key) or sum(request(each, key) for each in [pod, *here]) <= parse_quantity(amount)
                for key, amount in node["status"]["allocatable"].items()
            ),
            "ports": not any(
                mine[0] == theirs[0] and (mine[1] == theirs[1] or None in (mine[1], theirs[1]))
                for mine in ports(pod)
                for other in here
                for theirs in ports(other)
            ),
            "volumes": self.volumes(pod, node, here),
            "affinity": self.affinity(pod, node),
            "anti-affinity": self.anti_affinity(pod, node),
            "spread": all(self.spread(pod, node, each) for each in pod["spec"]["topologySpreadConstraints"]),
        }
        return {rule for rule, ok in passed.items() if not ok}

    def about(self, term, owner, other):
        listed = term.get("namespaces", [] if "namespaceSelector" in term else [space(owner)])
        namespace = self.objects["Namespace", None, space(other)]
        in_reach = space(other) in listed or selects(term.get("namespaceSelector"), labels(namespace))
        return in_reach and selects_pod(term, owner, other)

    def affinity(self, pod, node):
        wanted = terms(pod, "podAffinity")
        keys = [term["topologyKey"] for term in wanted]
        friends = [labels(there) for other, there in self.placed if all(self.about(t, pod, other) for t in wanted)]
        if not all(key in labels(node) for key in keys):
            return False
        if all(any(each.get(key) == labels(node)[key] for each in friends) for key in keys):
            return True
        return not any(key in each for each in friends for key in keys) and all(self.about(t, pod, pod) for t in wanted)

    def anti_affinity(self, pod, node):
        return not any(
            labels(node).get(term["topologyKey"], 0) == labels(there).get(term["topologyKey"], 1)
            and self.about(term, owner, target)
            for other, there in self.placed
            for owner, target in ((pod, other), (other, pod))
            for term in terms(owner, "podAntiAffinity")
        )

    def spread(self, pod, node, rule):
        key = rule["topologyKey"]
        if key not in labels(node):
            return False
        counted = [
            each
            for each in self.nodes.values()
            if all(other["topologyKey"] in labels(each) for other in pod["spec"]["topologySpreadConstraints"])
            and (rule.get("nodeAffinityPolicy") == "Ignore" or chooses(pod, each))
            and (rule.get("nodeTaintsPolicy") != "Honor" or tolerates(pod, each["spec"]["taints"]))
        ]
        counts = dict.fromkeys((labels(each)[key] for each in counted), 0)
        empty = rule["labelSelector"] == {} and not labels(pod).keys() & rule.get("matchLabelKeys", [])
        for other, there in [] if empty else self.placed:
            alive = "deletionTimestamp" not in other["metadata"]
            if there in counted and alive and space(other) == space(pod) and selects_pod(rule, pod, other):
                counts[labels(there)[key]] += 1
        fewest = min(counts.values()) if len(counts) >= rule.get("minDomains", 1) else 0
        return counts.get(labels(node)[key], 0) + selects_pod(rule, pod, pod) - fewest <= rule["maxSkew"]

    def volumes(self, pod, node, here):
        for key in claims(pod):
            claim = self.objects[("PersistentVolumeClaim", *key)]
            volume = self.objects["PersistentVolume", None, claim["spec"]["volumeName"]]
            if "nodeAffinity" in volume["spec"] and not selects_node(volume["spec"]["nodeAffinity"]["required"], node):
                return False
            if (
                ZONE in labels(volume)
                and ZONE in labels(node)
                and labels(node)[ZONE] not in labels(volume)[ZONE].split("__")
            ):
                return False
            if claim["spec"]["accessModes"] == ["ReadWriteOncePod"] and any(key in claims(each) for each in self.pods):
                return False
        attached = {key for other in here for key in claims(other)}
        if ("CSINode", None, name(node)) not in self.objects:
            return True
        limit = self.objects["CSINode", None, name(node)]["spec"]["drivers"][0]["allocatable"]["count"]
        return claims(pod) <= attached or len(claims(pod) | attached) <= limit
