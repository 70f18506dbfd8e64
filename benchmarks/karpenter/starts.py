"""The clusters that both sides start from: made once by Karpenter and kube-scheduler, and restored for each run."""

import contextlib
import random
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from benchmarks.live import create_all
from tests.e2e.harness import karpenter, objects
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.history import is_ready
from tests.e2e.harness.processes import eventually

Json = dict[str, Any]

NAMESPACE = "shop"
DEPLOYMENTS = 72
# Each workload's seed, and the largest size that its pool may launch.
WORKLOADS = {"4xlarge": 1, "8xlarge": 2, "16xlarge": 3}
_SIZES = ["large", "xlarge", "2xlarge", "4xlarge", "8xlarge", "16xlarge"]
_FAMILIES = ["c6i", "c7i", "m5", "m6i", "m7i", "r5", "r6i", "r7i"]
_WAVES = 6
_STOCK = {"schedulerName": "default-scheduler", "terminationGracePeriodSeconds": 1}


def types_of(workload: str) -> list[str]:
    return [f"{family}.{size}" for family in _FAMILIES for size in _SIZES[: _SIZES.index(workload) + 1]]


@contextlib.contextmanager
def cloud(workload: str) -> Iterator[ControlPlane]:
    """A cluster with Karpenter, a pool that is not yet consolidated, two DaemonSets, and no scheduler."""
    with tempfile.TemporaryDirectory() as folder, ControlPlane(folder) as cluster:
        cluster.new_namespace(NAMESPACE)
        karpenter.start_karpenter(cluster, types_of(workload))
        karpenter.create_pool(cluster, types_of(workload))
        everywhere = {"tolerations": [{"operator": "Exists"}], "priorityClassName": "system-node-critical"}
        for name, cpu, memory in (("log-agent", "100m", "200Mi"), ("network", "50m", "100Mi")):
            cluster.create(objects.daemon_set(name, cpu, resources={"memory": memory}, **everywhere))
        yield cluster


def make_start(workload: str) -> Json:
    """Deployments arrive in waves. Each wave scales some earlier ones up, and at the end many are scaled down."""
    rng = random.Random(WORKLOADS[workload])
    specs = [_random_deployment(f"svc{number:02}", rng) for number in range(DEPLOYMENTS)]
    with cloud(workload) as cluster:
        cluster.start_stock_scheduler()
        size = DEPLOYMENTS // _WAVES
        for first in range(0, DEPLOYMENTS, size):
            for spec in specs[first : first + size]:
                cluster.create(*_manifests(spec))
            for spec in rng.sample(specs[:first], first // 5):
                _scale(cluster, spec, rng.uniform(1.2, 2))
            wait_until_running(cluster, specs[: first + size])
        for spec in rng.sample(specs, DEPLOYMENTS * 2 // 3):
            _scale(cluster, spec, rng.uniform(0.3, 0.8))
        wait_until_running(cluster, specs)
        nodes = {node["metadata"]["name"]: node["metadata"]["labels"] for node in cluster.list("Node")}
        places = defaultdict(list)
        for pod in workload_pods(cluster):
            places[pod["metadata"]["labels"]["app"]].append(list(nodes).index(pod["spec"]["nodeName"]))
    offerings = [(labels[karpenter.TYPE], labels[karpenter.ZONE]) for labels in nodes.values()]
    return {"nodes": offerings, "deployments": [spec | {"places": places[spec["name"]]} for spec in specs]}


def restore(cluster: ControlPlane, start: Json) -> None:
    """The same nodes, with each pod where it was. The stock scheduler starts only once they are bound."""
    nodes, specs = karpenter.launch(cluster, *start["nodes"]), start["deployments"]
    create_all(cluster, (each for spec in specs for each in _manifests(spec)), connections=4)
    count = sum(spec["replicas"] for spec in specs)
    pods = eventually(lambda: len(found := workload_pods(cluster)) == count and found, timeout=300, interval=3)
    places = {spec["name"]: iter(spec["places"]) for spec in specs}
    for pod in pods:
        name, node = pod["metadata"]["name"], nodes[next(places[pod["metadata"]["labels"]["app"]])]
        binding = {"metadata": {"name": name}, "target": {"name": node}}
        cluster.request("POST", cluster.path("Pod", f"{name}/binding"), binding)
    cluster.start_stock_scheduler()
    wait_until_running(cluster, specs)


def workload_pods(cluster: ControlPlane) -> list[Json]:
    return cluster.list("Pod", "pod-template-hash")


def wait_until_running(cluster: ControlPlane, specs: list[Json]) -> None:
    count = sum(spec["replicas"] for spec in specs)
    eventually(lambda: len(pods := workload_pods(cluster)) == count and all(map(is_ready, pods)), 600, interval=4)


def _scale(cluster: ControlPlane, spec: Json, factor: float) -> None:
    spec["replicas"] = max(1, min(6 if spec["rule"] == "apart" else 40, round(spec["replicas"] * factor)))
    cluster.scale("Deployment", spec["name"], spec["replicas"])


def _random_deployment(name: str, rng: random.Random) -> Json:
    millicores = rng.choices([100, 250, 500, 1000, 1500, 2000, 4000], [12, 25, 25, 20, 8, 6, 4])[0]
    rule = rng.choices(["", "zones", "apart"], [6, 3, 1])[0]
    replicas = min(4 if rule == "apart" else 25, max(1, round(rng.lognormvariate(1.5, 0.7))))
    memory = round(millicores * 1.024 * rng.choice([1, 2, 2, 3, 4, 4, 8]))
    sizes = {"cpu": f"{millicores}m", "memory": f"{memory}Mi"}
    return {"name": name, "replicas": replicas, "rule": rule, "budget": rng.random() < 0.25, **sizes}


def _manifests(spec: Json) -> Iterator[Json]:
    name, options = spec["name"], dict[str, Any](_STOCK)
    own = {"labelSelector": {"matchLabels": {"app": name}}}
    if spec["rule"] == "zones":
        spread = {"maxSkew": 1, "topologyKey": karpenter.ZONE, "whenUnsatisfiable": "DoNotSchedule"}
        options["topologySpreadConstraints"] = [spread | own]
    elif spec["rule"] == "apart":
        terms = [{"topologyKey": "kubernetes.io/hostname"} | own]
        options["affinity"] = {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": terms}}
    yield objects.deployment(name, spec["replicas"], spec["cpu"], resources={"memory": spec["memory"]}, **options)
    if spec["budget"]:
        yield objects.budget(name, maxUnavailable="25%")
