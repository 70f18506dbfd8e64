"""Reads a dump from `benchmarks.alibaba_cluster`, and verifies plans for it with no code from the product."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ortools.linear_solver import pywraplp

RESOURCES = ("cpu", "memory", "ephemeral-storage")
WAITING = -1


@dataclass(frozen=True)
class Trace:
    """A cluster as arrays. Nodes and pods are known by their positions in `nodes` and `pods`."""

    nodes: list[str]
    room: np.ndarray  # node by resource; the last resource is pod slots
    price: np.ndarray
    pods: list[str]
    size: np.ndarray  # pod by resource
    app: list[str]
    home: np.ndarray  # each pod's node, or WAITING
    rivals: dict[str, set[str]]  # applications that may not share a node, in both directions

    def cost(self, where: np.ndarray) -> float:
        return float(self.price[np.unique(where[where != WAITING])].sum())


def _amount(resource: str, text: str) -> int:
    """Millicores or MiB."""
    if resource == "cpu":
        return int(text[:-1]) if text.endswith("m") else 1000 * int(text)
    return int(text[:-2]) * {"Mi": 1, "Gi": 1024}[text[-2:]]


def read_trace(path: Path) -> Trace:
    items = json.loads(path.read_bytes())["items"]
    nodes = [item for item in items if item["kind"] == "Node"]
    pods = [item for item in items if item["kind"] == "Pod"]
    index = {node["metadata"]["name"]: position for position, node in enumerate(nodes)}
    offers = [node["status"]["allocatable"] for node in nodes]
    requests = [pod["spec"]["containers"][0]["resources"]["requests"] for pod in pods]
    apps = [pod["metadata"]["labels"]["app"] for pod in pods]
    rivals: dict[str, set[str]] = {app: set() for app in apps}
    for app, pod in dict(zip(apps, pods, strict=True)).items():
        terms = pod["spec"].get("affinity", {}).get("podAntiAffinity", {})
        for term in terms.get("requiredDuringSchedulingIgnoredDuringExecution", []):
            for other in rivals.keys() & term["labelSelector"]["matchExpressions"][0]["values"]:
                rivals[app].add(other)
                rivals[other].add(app)
    return Trace(
        nodes=list(index),
        room=np.array([[*(_amount(r, offer[r]) for r in RESOURCES), int(offer["pods"])] for offer in offers]),
        price=np.array([float(node["metadata"]["annotations"]["stowplan.dev/hourly-price"]) for node in nodes]),
        pods=[f"{pod['metadata']['namespace']}/{pod['metadata']['name']}" for pod in pods],
        size=np.array([[*(_amount(r, request[r]) for r in RESOURCES), 1] for request in requests]),
        app=apps,
        home=np.array([index.get(pod["spec"].get("nodeName"), WAITING) for pod in pods]),
        rivals=rivals,
    )


def material_bound(trace: Trace) -> float:
    """The cost of the cheapest nodes whose total capacity covers all requests."""
    kinds = Counter((price, *room) for price, room in zip(trace.price.tolist(), trace.room.tolist(), strict=True))
    solver = pywraplp.Solver.CreateSolver("SCIP")
    taken = {kind: solver.IntVar(0, count, "") for kind, count in kinds.items()}
    for resource, need in enumerate(trace.size.sum(axis=0).tolist()):
        solver.Add(sum(kind[1 + resource] * count for kind, count in taken.items()) >= need)
    solver.Minimize(sum(kind[0] * count for kind, count in taken.items()))
    exact = pywraplp.MPSolverParameters()
    exact.SetDoubleParam(exact.RELATIVE_MIP_GAP, 0)
    if solver.Solve(exact) != solver.OPTIMAL:
        raise ValueError("the pods do not fit on the nodes")
    return solver.Objective().Value()


class Placement:
    """Each pod's node, and each node's free resources and applications, kept up to date as pods move."""

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.where = np.full(len(trace.pods), WAITING)
        self.free = trace.room.copy()
        self.apps: list[Counter[str]] = [Counter() for _ in trace.nodes]
        self.pods: list[set[int]] = [set() for _ in trace.nodes]
        for pod, node in enumerate(trace.home.tolist()):
            self.put(pod, node)

    def put(self, pod: int, node: int) -> None:
        app, old = self.trace.app[pod], self.where[pod]
        if old != WAITING:
            self.free[old] += self.trace.size[pod]
            self.apps[old] -= Counter([app])
            self.pods[old].remove(pod)
        if node != WAITING:
            self.free[node] -= self.trace.size[pod]
            self.apps[node][app] += 1
            self.pods[node].add(pod)
        self.where[pod] = node

    def welcomes(self, pod: int, node: int) -> bool:
        return self.trace.rivals[self.trace.app[pod]].isdisjoint(self.apps[node])

    def has_room(self, pod: int, node: int) -> bool:
        size = self.trace.size[pod]
        return bool(((size <= self.free[node]) | (size == 0)).all())


def replay(trace: Trace, steps: list[dict[str, str]]) -> np.ndarray:
    """Take a plan's steps one after another, refuse the first that is not valid, and return where the pods end."""
    pods = {name: position for position, name in enumerate(trace.pods)}
    nodes = {name: position for position, name in enumerate(trace.nodes)}
    placement, released = Placement(trace), set()
    for step in steps:
        if step["action"] == "release":
            released.add(nodes[step["node"]])
            valid = not placement.pods[nodes[step["node"]]]
        else:
            pod, target = pods[step["pod"]], nodes[step["to"]]
            valid = (
                placement.where[pod] == (nodes[step["from"]] if step["action"] == "move" else WAITING)
                and target not in released
                and placement.has_room(pod, target)
                and placement.welcomes(pod, target)
            )
            placement.put(pod, target)
        if not valid:
            raise ValueError(f"this step is not valid when it is taken: {step}")
    return placement.where
