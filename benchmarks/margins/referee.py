"""Judges spread and headroom on a dump's own JSON. It shares no code with Stowplan.

It knows requests, node selectors and affinity, taints, bound volumes' node affinity, pod anti-affinity within a
namespace, and topology spread. A lost node's pods are placed by backtracking.
"""

import math
import random
from collections import Counter, defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

from kubernetes.utils import parse_quantity

Json = dict[str, Any]
Layout = dict[str, str]  # the node of each pod
HOSTNAME, ZONE = "kubernetes.io/hostname", "topology.kubernetes.io/zone"
_REQUIRED, _PREFERRED = (f"{kind}DuringSchedulingIgnoredDuringExecution" for kind in ("required", "preferred"))
_RESOURCES = ("cpu", "memory", "nvidia.com/gpu", "pods")
_FEW_TRIES, _MOST_RESTARTS, _MOST_COUNTED = 150, 60, 3
_amount = cache(lambda text: int(parse_quantity(text) * 1000))


def _selects(selector: Json, labels: Json) -> bool:
    def holds(key: str, operator: str, values: Any = ()) -> bool:
        wanted = key in labels if "Exist" in operator else labels.get(key) in values
        return wanted != ("Not" in operator)

    expressions = selector.get("matchExpressions") or ()
    return (selector.get("matchLabels") or {}).items() <= labels.items() and all(holds(**each) for each in expressions)


def _requests(spec: Json) -> list[int]:
    def asked(container: Json, name: str) -> int:
        return _amount(container.get("resources", {}).get("requests", {}).get(name, "0"))

    first = spec.get("initContainers", [])
    lasting = spec["containers"] + [each for each in first if each.get("restartPolicy") == "Always"]
    sizes = [max([sum(asked(each, name) for each in lasting), *(asked(c, name) for c in first)]) for name in _RESOURCES]
    return [*sizes[:-1], 1000]


def _bulk(size: list[int]) -> float:
    """CPU and memory as one number, with 4 GiB to a core."""
    return size[0] + size[1] / 2**32


class _Pod:
    def __init__(self, source: Json) -> None:
        meta, self.spec = source["metadata"], source["spec"]
        self.namespace, self.labels = meta["namespace"], meta.get("labels", {})
        self.key, self.size = f"{self.namespace}/{meta['name']}", _requests(self.spec)
        owner = (meta.get("ownerReferences") or [{"kind": "Pod", "name": meta["name"]}])[0]
        self.daemon, self.is_replica = owner["kind"] in ("DaemonSet", "Node"), owner["kind"] not in ("Job", "Pod")
        self.workload = f"{self.namespace}/" + owner["name"].removesuffix(f"-{self.labels.get('pod-template-hash')}")

    def affinity(self, kind: str, strength: str) -> Any:
        return (self.spec.get("affinity") or {}).get(kind, {}).get(strength) or []

    def spreads(self, when: str) -> list[Json]:
        return [each for each in self.spec.get("topologySpreadConstraints") or () if each["whenUnsatisfiable"] == when]

    def selects(self, term: Json, other: "_Pod") -> bool:
        alike = all(other.labels.get(key) == self.labels.get(key) for key in term.get("matchLabelKeys", ()))
        return other.namespace == self.namespace and alike and _selects(term["labelSelector"], other.labels)

    def tolerates(self, taint: Json) -> bool:
        return taint["effect"] == "PreferNoSchedule" or any(
            each.get("key", taint["key"]) == taint["key"]
            and each.get("effect", taint["effect"]) == taint["effect"]
            and (each.get("operator") == "Exists" or each.get("value") == taint.get("value"))
            for each in self.spec.get("tolerations") or ()
        )


class Referee:
    def __init__(self, items: list[Json]) -> None:
        self._objects = {
            (each["kind"], each["metadata"].get("namespace"), each["metadata"]["name"]): each for each in items
        }
        self._nodes = {name: each for (kind, _, name), each in self._objects.items() if kind == "Node"}
        self._labels = {name: each["metadata"]["labels"] for name, each in self._nodes.items()}
        running = (
            each for each in items if each["kind"] == "Pod" and each["status"]["phase"] in ("Running", "Pending")
        )
        self._pods = {pod.key: pod for pod in map(_Pod, running)}
        self.before: Layout = {key: node for key, pod in self._pods.items() if (node := pod.spec.get("nodeName"))}
        self._known: dict[str, Any] = {}

    def after(self, steps: list[Json]) -> Layout:
        return self.before | {step["pod"]: step["to"] for step in steps if "to" in step}

    def worse_workloads(self, after: Layout) -> set[str]:
        """Of the workloads whose pods all ran before."""
        workloads = defaultdict(list)
        for pod in self._pods.values():
            workloads[pod.workload].append(pod)
        return {
            name
            for name, pods in workloads.items()
            if all(pod.key in self.before and not pod.daemon for pod in pods)
            and any(
                new > old for old, new in zip(self._harms(pods, self.before), self._harms(pods, after), strict=True)
            )
        }

    def _harms(self, pods: list[_Pod], layout: Layout) -> Iterator[float]:
        """Measures of a workload's spread. Less is better."""
        places = [self._labels[layout[pod.key]] for pod in pods]
        for key in (HOSTNAME, ZONE) if pods[0].is_replica else ():
            before = Counter(self._labels[self.before[pod.key]].get(key) for pod in pods)
            counts = Counter(labels[key] for labels in places if key in labels)
            yield any(count > max(math.ceil(len(pods) / 2), before[domain]) for domain, count in counts.items())
        yield pods[0].is_replica and all("spot" in map(str.lower, labels.values()) for labels in places)
        for each in pods[0].affinity("nodeAffinity", _PREFERRED):
            yield sum(not _selects(each["preference"], labels) for labels in places)
        for term in (each["podAffinityTerm"] for each in pods[0].affinity("podAntiAffinity", _PREFERRED)):
            counts, key = self._counts(pods[0], term, layout), term["topologyKey"]
            yield sum(counts[labels[key]] - pods[0].selects(term, pods[0]) for labels in places if key in labels)
        for term in pods[0].spreads("ScheduleAnyway"):
            counts, key = self._counts(pods[0], term, layout), term["topologyKey"]
            found = [counts[self._labels[node].get(key)] for node in self._chosen(pods[0]) if key in self._labels[node]]
            yield max(term["maxSkew"], max(found, default=0) - min(found, default=0))

    def _counts(self, pod: _Pod, term: Json, layout: Layout) -> Counter[str | None]:
        if (question := repr((pod.namespace, pod.labels, term))) not in self._known:
            self._known[question] = [key for key, other in self._pods.items() if pod.selects(term, other)]
        return Counter(self._labels[layout[k]].get(term["topologyKey"]) for k in self._known[question] if k in layout)

    def _chosen(self, pod: _Pod) -> list[str]:
        """The nodes that its selector and its required node affinity choose."""
        selector, required = pod.spec.get("nodeSelector") or {}, pod.affinity("nodeAffinity", _REQUIRED)
        if (question := repr((selector, required))) not in self._known:
            self._known[question] = [
                name
                for name, labels in self._labels.items()
                if selector.items() <= labels.items() and (not required or self._is_among(required, name))
            ]
        return self._known[question]

    def _is_among(self, selector: Json, node: str) -> bool:
        return any(_selects(term, self._labels[node]) for term in selector["nodeSelectorTerms"])

    def _usable(self, pod: _Pod) -> list[str]:
        nodes = [name for name in self._chosen(pod) if not self._nodes[name]["spec"].get("unschedulable")]
        nodes = [name for name in nodes if all(map(pod.tolerates, self._nodes[name]["spec"].get("taints") or ()))]
        for claim in filter(None, (each.get("persistentVolumeClaim") for each in pod.spec.get("volumes") or ())):
            volume = self._objects["PersistentVolumeClaim", pod.namespace, claim["claimName"]]["spec"]["volumeName"]
            if affinity := self._objects["PersistentVolume", None, volume]["spec"].get("nodeAffinity"):
                nodes = [name for name in nodes if self._is_among(affinity["required"], name)]
        return nodes

    def in_use(self, layout: Layout) -> set[str]:
        return {node for key, node in layout.items() if not self._pods[key].daemon}

    def stranded(self, layout: Layout) -> Counter[str]:
        """For each node in use, how many of its pods find no room on the others in use."""
        free = {
            name: [_amount(node["status"]["allocatable"].get(each, "0")) for each in _RESOURCES]
            for name, node in self._nodes.items()
        }
        on: dict[str, list[_Pod]] = defaultdict(list)
        for key, node in layout.items():
            on[node].append(self._pods[key])
            free[node] = [room - size for room, size in zip(free[node], self._pods[key].size, strict=True)]
        in_use = self.in_use(layout)
        return +Counter({node: _Loss(self, dict(layout), free, on, in_use, node).stranded() for node in in_use})


class _Loss:
    """The search for a new place for each pod of one lost node."""

    def __init__(
        self,
        referee: Referee,
        layout: Layout,
        free: dict[str, list[int]],
        on: dict[str, list[_Pod]],
        in_use: set[str],
        lost: str,
    ) -> None:
        self._referee, self._layout, self._free, self._on, self._lost = referee, layout, free, on, lost
        self._pods = [pod for pod in on[lost] if not pod.daemon]
        self._usable = {pod: [n for n in referee._usable(pod) if n in in_use and n != lost] for pod in self._pods}
        self._pods.sort(key=lambda pod: (len(self._usable[pod]), not pod.spreads("DoNotSchedule"), -_bulk(pod.size)))
        self._tries = 0
        for pod in on[lost]:
            del layout[pod.key]

    def stranded(self) -> int:
        """Exact up to a few pods, unless the search runs out of tries. Any more count as one more."""
        fewest = next((count for count in range(_MOST_COUNTED) if self._search(count, _FEW_TRIES)), _MOST_COUNTED)
        dice = random.Random(0)
        for _ in range(_MOST_RESTARTS if fewest == 1 else 0):  # A near miss is tried in other orders too.
            self._pods.sort(key=lambda pod: (len(self._usable[pod]), -_bulk(pod.size) * dice.uniform(0.3, 1)))
            if self._search(0, _FEW_TRIES):
                return 0
        return fewest

    def _search(self, skips: int, tries: int) -> bool:
        self._tries = tries
        return self._place(0, skips)

    def _place(self, number: int, skips: int) -> bool:
        if number == len(self._pods):
            return True
        if self._tries < 0:
            return False
        pod = self._pods[number]
        for node in self._accepting(pod):
            self._tries, before = self._tries - 1, self._free[node]
            self._free[node] = [room - size for room, size in zip(before, pod.size, strict=True)]
            self._layout[pod.key] = node
            self._on[node].append(pod)
            found = self._place(number + 1, skips)
            self._free[node] = before
            del self._layout[self._on[node].pop().key]
            if found or self._tries < 0:
                return found
        return skips > 0 and self._place(number + 1, skips - 1)

    def _accepting(self, pod: _Pod) -> Iterator[str]:
        referee, labels = self._referee, self._referee._labels
        roomy = (
            n for n in self._usable[pod] if all(not s or s <= r for s, r in zip(pod.size, self._free[n], strict=True))
        )
        nodes = sorted(roomy, key=lambda node: _bulk(self._free[node]))
        for term in pod.affinity("podAntiAffinity", _REQUIRED):
            counts = referee._counts(pod, term, self._layout)
            nodes = [node for node in nodes if not counts[labels[node].get(term["topologyKey"], "")]]
        for term in pod.spreads("DoNotSchedule"):
            counts, key = referee._counts(pod, term, self._layout), term["topologyKey"]
            fewest = min((counts[labels[n].get(key)] for n in referee._chosen(pod) if n != self._lost), default=0)
            nodes = [node for node in nodes if counts[labels[node].get(key)] + 1 - fewest <= term["maxSkew"]]
        for node in nodes:
            terms = ((other, term) for other in self._on[node] for term in other.affinity("podAntiAffinity", _REQUIRED))
            if not any(other.selects(term, pod) for other, term in terms):
                yield node
