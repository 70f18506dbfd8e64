"""Clusters of thousands of nodes on the real control plane, of copies of real objects or of small ones."""

import contextlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import yaml
from aiohttp import web

from benchmarks import live
from tests.e2e.faults import Proxy
from tests.e2e.harness import objects as o
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.processes import Process, eventually
from tests.e2e.harness.release import Release

PODS_PER_NODE, REPLICAS = 30, 30
_PAGE = 500
_intervals = itertools.count(24)
RUNNING = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}


def node_name(number: int) -> str:
    """As long as the recorded nodes' names, since each filter request lists them all."""
    return f"gke-production-shop-pool-2-5f3a9c1e-{number:06}"


def replica(name: str, app: str, **spec: str) -> dict:
    made = o.pod(name, "400m", app=app, **spec)
    return made | {"metadata": made["metadata"] | _owned_by(app)}


@dataclass(frozen=True)
class Layout:
    """Which node each pod is on. The pattern repeats every `block` nodes, which decides how many can be emptied."""

    nodes: int
    block: int

    @property
    def pods(self) -> int:
        return self.nodes * PODS_PER_NODE

    def node_of(self, pod: int) -> str:
        repeat, within = divmod(pod, self.block * PODS_PER_NODE)
        return node_name(repeat * self.block + within % self.block)


@dataclass(frozen=True)
class LargeCluster:
    layout: Layout
    plane: ControlPlane
    release: Release
    kubeconfig: Path | None

    def start_operator(self) -> Process:
        return self.release.start_operator(kubeconfig=self.kubeconfig)

    def ask_for_an_optimisation(self) -> None:
        """A change of policy triggers one, about a second later. The interval is too long to trigger another."""
        self.plane.patch("PlacementPolicy", "default", {"spec": {"migration": {"interval": f"{next(_intervals)}h"}}})


@contextlib.contextmanager
def large_cluster(layout: Layout, data: Path | None) -> Iterator[LargeCluster]:
    """With recorded `data`, a proxy serves the lists of pods and nodes. Without, the API server holds them."""
    with live.quiet_cluster() as (plane, release), contextlib.ExitStack() as stack:
        plane.create(o.policy(migration={"interval": f"{next(_intervals)}h"}))
        proxy = stack.enter_context(Proxy(plane, release)) if data else None
        if proxy:
            proxy.rule = _recorded_lists(data, plane, layout)
        else:
            _load_pods(plane, layout)
        cluster = LargeCluster(layout, plane, release, proxy and proxy.kubeconfig)
        cluster.start_operator()
        _load_services(plane, layout)
        release.stop()
        yield cluster


def _recorded(data: Path, kind: str) -> list[dict]:
    paths = sorted((data / "kubectl-dumps" / "gke-2022" / kind).glob("*.yaml"))
    texts = (json.dumps(yaml.safe_load(path.read_bytes()), default=lambda at: f"{at:%FT%TZ}") for path in paths)
    return list(map(json.loads, texts))


def _owned_by(app: str) -> dict:
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": app, "uid": app, "controller": True}
    return {"ownerReferences": [owner]}


def _pod_forms(data: Path, namespace: str) -> Iterator[str]:
    """Recorded pods, Ready and resized so that thirty fit on a node, with blanks for what differs between copies."""
    for pod in _recorded(data, "pods"):
        pod["metadata"] |= {"name": "@name", "uid": "@name", "namespace": namespace} | _owned_by("@app")
        pod["metadata"]["labels"] = pod["metadata"].get("labels", {}) | {"app": "@app"}
        pod["spec"] |= {"nodeName": "@node", "schedulerName": "stowplan", "affinity": None, "nodeSelector": None}
        pod["spec"]["volumes"] = [
            each for each in pod["spec"].get("volumes", ()) if "persistentVolumeClaim" not in each
        ]
        containers = pod["spec"]["containers"]
        for container in containers + pod["spec"].get("initContainers", []):
            container |= {"resources": {"requests": {"cpu": f"{400 // len(containers)}m"}}, "ports": None}
        others = [each for each in pod["status"].get("conditions", ()) if each["type"] != "Ready"]
        pod["status"] |= RUNNING | {"conditions": others + RUNNING["conditions"]}
        yield json.dumps(pod, separators=(",", ":"))


def _recorded_lists(data: Path, cluster: ControlPlane, layout: Layout):
    """A rule for the proxy."""
    forms, node = list(_pod_forms(data, cluster.namespace)), _recorded(data, "nodes")[0]
    small = o.node("@name", cpu=16)
    node["metadata"] |= {"name": "@name", "labels": node["metadata"]["labels"] | small["metadata"]["labels"]}
    node_form = json.dumps(node | {"spec": {}, "status": node["status"] | small["status"]})

    def pod_text(number: int) -> str:
        within = number % (layout.block * PODS_PER_NODE)
        text = forms[within // REPLICAS % len(forms)].replace("@name", f"p{number}")
        return text.replace("@app", f"app{number // REPLICAS}").replace("@node", layout.node_of(number))

    lists = {
        "/api/v1/pods": (layout.pods, pod_text),
        "/api/v1/nodes": (layout.nodes, lambda number: node_form.replace("@name", node_name(number))),
    }

    versions: dict[str, str] = {}

    async def rule(request: web.BaseRequest) -> web.Response | None:
        if request.path not in lists or request.query.get("limit") != str(_PAGE):
            return None
        (count, text), first = lists[request.path], int(request.query.get("continue", 0))
        if not first:  # A watch from a version of long ago would expire at once.
            versions[request.path] = cluster.request("GET", request.path)["metadata"]["resourceVersion"]
        version = versions[request.path]
        metadata = {"resourceVersion": version, "continue": str(first + _PAGE) if first + _PAGE < count else ""}
        items = ",".join(map(text, range(first, min(first + _PAGE, count))))
        return web.Response(text=f'{{"metadata":{json.dumps(metadata)},"items":[{items}]}}')

    return rule


def _load_services(cluster: ControlPlane, layout: Layout) -> None:
    """An operator must be running, so that they have their statuses as in a cluster that has run for a while."""
    apps = [f"app{number}" for number in range(layout.pods // REPLICAS)]
    workloads = (o.deployment(app, REPLICAS, "400m") for app in apps)
    live.create_all(cluster, (each | {"kind": "ReplicaSet"} for each in workloads))
    live.create_all(cluster, (o.elastic_service(app, antiCollocation={}) for app in apps))
    eventually(lambda: all(each.get("status", {}).get("tier") for each in cluster.list("ElasticService")), 600, 5)


def _load_pods(cluster: ControlPlane, layout: Layout) -> None:
    def pod(number: int) -> dict:
        return replica(f"p{number}", f"app{number // REPLICAS}", nodeName=layout.node_of(number))

    live.create_all(cluster, (o.node(node_name(number), cpu=16) for number in range(layout.nodes)))
    live.create_all(cluster, map(pod, range(layout.pods)), status=RUNNING)
