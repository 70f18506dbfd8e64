"""The operator at Kubernetes' largest size: `python -m benchmarks.size --data DATA`.

By default the lists of pods and nodes are bulky recorded objects, which a proxy puts in place of the real API server's.
With `--real` the API server itself holds small ones, which takes about six minutes to load.
"""

import argparse
import contextlib
import json
import multiprocessing
import re
import statistics
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import yaml
from aiohttp import web

from benchmarks import asking, live, publish
from tests.e2e.faults import Proxy
from tests.e2e.harness import objects as o
from tests.e2e.harness.control_plane import ControlPlane
from tests.e2e.harness.processes import Process, eventually
from tests.e2e.harness.release import Release
from tests.e2e.scheduling import children_of, leads, metric, pod_set

PODS_PER_NODE, REPLICAS, PAGE = 30, 30, 500
_ASKING_SECONDS = 120  # With fewer, a few slow moments of the machine decide the 99th percentile.
_HEADER = [
    "Nodes",
    "Pods",
    "Ready after, s",
    "Operator, MB",
    "With its solver processes, MB",
    "A set of four, ms",
    "A lone pod, ms",
    "Filter, median ms",
    "Filter, 99th percentile",
    "Full optimisation, s",
    "Saving found",
]


def _recorded(data: Path, kind: str) -> list[dict]:
    paths = sorted((data / "kubectl-dumps" / "gke-2022" / kind).glob("*.yaml"))
    texts = (json.dumps(yaml.safe_load(path.read_bytes()), default=lambda at: f"{at:%FT%TZ}") for path in paths)
    return list(map(json.loads, texts))


def _owned_by(app: str) -> dict:
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "name": app, "uid": app, "controller": True}
    return {"ownerReferences": [owner]}


def _pod_forms(data: Path, namespace: str) -> Iterator[str]:
    """Recorded pods, resized so that thirty fit on a node, with blanks for what differs between copies."""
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
        pod["status"]["phase"] = "Running"
        yield json.dumps(pod, separators=(",", ":"))


def _recorded_lists(data: Path, cluster: ControlPlane, nodes: int, block: int):
    """A rule for the proxy. The layout repeats after `block` nodes, and decides how many of them can be emptied."""
    forms, node = list(_pod_forms(data, cluster.namespace)), _recorded(data, "nodes")[0]
    small = o.node("@name", cpu=16)
    node["metadata"] |= {"name": "@name", "labels": node["metadata"]["labels"] | small["metadata"]["labels"]}
    node_form = json.dumps(node | {"spec": {}, "status": node["status"] | small["status"]})
    version = cluster.request("GET", cluster.path("Node"))["metadata"]["resourceVersion"]

    def pod_text(number: int) -> str:
        repeat, within = divmod(number, block * PODS_PER_NODE)
        text = forms[within // REPLICAS % len(forms)].replace("@name", f"p{number}")
        return text.replace("@app", f"app{number // REPLICAS}").replace("@node", f"n{repeat * block + within % block}")

    lists = {
        "/api/v1/pods": (nodes * PODS_PER_NODE, pod_text),
        "/api/v1/nodes": (nodes, lambda number: node_form.replace("@name", f"n{number}")),
    }

    async def rule(request: web.BaseRequest) -> web.Response | None:
        if request.path not in lists or request.query.get("limit") != str(PAGE):
            return None
        (count, text), first = lists[request.path], int(request.query.get("continue", 0))
        metadata = {"resourceVersion": version, "continue": str(first + PAGE) if first + PAGE < count else ""}
        items = ",".join(map(text, range(first, min(first + PAGE, count))))
        return web.Response(text=f'{{"metadata":{json.dumps(metadata)},"items":[{items}]}}')

    return rule


def _load_services(cluster: ControlPlane, first: int, nodes: int) -> None:
    """An operator must be running, so that they have their statuses as in a cluster that has run for a while."""
    apps = [f"app{number}" for number in range(first * PODS_PER_NODE // REPLICAS, nodes * PODS_PER_NODE // REPLICAS)]
    workloads = (o.deployment(app, REPLICAS, "400m") for app in apps)
    live.create_all(cluster, (each | {"kind": "ReplicaSet"} for each in workloads))
    live.create_all(cluster, (o.elastic_service(app, antiCollocation={}) for app in apps))
    eventually(lambda: all(each.get("status", {}).get("tier") for each in cluster.list("ElasticService")), 600, 5)


def _load_pods(cluster: ControlPlane, first: int, nodes: int) -> None:
    def pod(number: int) -> dict:
        app = f"app{number // REPLICAS}"
        made = o.pod(f"p{number}", "400m", app=app, nodeName=f"n{first + number % (nodes - first)}")
        return made | {"metadata": made["metadata"] | _owned_by(app)}

    live.create_all(cluster, (o.node(f"n{i}", cpu=16) for i in range(first, nodes)))
    live.create_all(cluster, map(pod, range(first * PODS_PER_NODE, nodes * PODS_PER_NODE)))


def _peak_megabytes(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1000


def _full_optimisations(operator: Process) -> float:
    if metric(operator, "stowplan_solve_failures_total", cycle="full"):
        raise RuntimeError(f"the full optimisation failed:\n{operator.log()[-2000:]}")
    return metric(operator, "stowplan_solve_duration_seconds_count", cycle="full")


def _filter_times(cluster: ControlPlane, operator: Process, nodes: int) -> list[float]:
    """From the second full optimisation on. They are taken in a process that has nothing else to do."""
    pod = cluster.create(o.pod(f"planned-{nodes}"))
    eventually(lambda: _full_optimisations(operator), timeout=900, interval=0.5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(asking.times, operator.extender_url, nodes, pod, seconds=_ASKING_SECONDS).result()


def _placing_time(cluster: ControlPlane, asker: asking.Asker, objects: list[dict]) -> float:
    *early, last = objects
    for each in early:
        cluster.create(each)
    time.sleep(0.5)
    started = time.perf_counter()
    assert asker.passes(cluster.create(last))
    return 1000 * (time.perf_counter() - started)


def _measure(cluster: ControlPlane, release: Release, nodes: int, kubeconfig: Path | None) -> list[str]:
    started = time.monotonic()
    operator = release.start_operator(kubeconfig=kubeconfig)
    ready = time.monotonic() - started
    eventually(lambda: leads(operator))
    filters, asker = _filter_times(cluster, operator, nodes), asking.Asker(operator.extender_url, nodes)
    saving = 1 - metric(operator, "stowplan_plan_objective") / metric(operator, "stowplan_nodes_in_use_hourly_cost")
    sets = [pod_set(f"set-{nodes}-{i}", 4, cpu=2, service={"antiCollocation": {}}) for i in range(11)]
    lone_pods = [[o.pod(f"lone-{nodes}-{i}")] for i in range(11)]
    placing = [statistics.median(_placing_time(cluster, asker, each) for each in work) for work in (sets, lone_pods)]
    own = _peak_megabytes(operator.pid)
    memory = (own, own + sum(map(_peak_megabytes, children_of(operator))))
    optimising = metric(operator, "stowplan_solve_duration_seconds_sum", cycle="full") / _full_optimisations(operator)
    release.stop()
    percentiles = statistics.quantiles(filters, n=100)
    row = [f"{x:,.0f}" for x in (nodes, nodes * PODS_PER_NODE, ready, *memory)]
    row += [f"{x:.1f}" for x in (*placing, percentiles[49], percentiles[98], optimising)] + [f"{abs(saving):.0%}"]
    print(row, file=sys.stderr)
    return row


def _rows(sizes: list[int], data: Path | None) -> Iterator[list[str]]:
    """One cluster, grown through these sizes. Without recorded `data`, the API server holds its pods and nodes."""
    loaded = 0
    with live.quiet_cluster() as (cluster, release), contextlib.ExitStack() as stack:
        proxy = stack.enter_context(Proxy(cluster, release)) if data else None
        cluster.create(o.policy(migration={"interval": "1s"}))
        for nodes in sizes:
            if proxy:
                proxy.rule = _recorded_lists(data, cluster, nodes, block=sizes[0])
            else:
                _load_pods(cluster, loaded, nodes)
            release.start_operator(kubeconfig=proxy and proxy.kubeconfig)
            _load_services(cluster, loaded, loaded := nodes)
            release.stop()
            yield _measure(cluster, release, nodes, proxy and proxy.kubeconfig)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--nodes", type=int, nargs="+", default=[500, 5000])
    parser.add_argument("--real", action="store_true")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    sizes, data = sorted(options.nodes), None if options.real else options.data
    rows = list(_rows(sizes, data))
    if data and len(sizes) > 1:  # In a new cluster, or the services whose pods differ would seem to have gone down.
        rows += _rows(sizes[-1:], data)
    source = (
        "The real API server holds the nodes and small pods. No kubelet starts them, so none may be moved."
        if options.real
        else "The lists of nodes and pods are copies of a GKE cluster's recorded objects, served on loopback "
        "by a proxy; all else is the real API server. To show growth, a larger cluster repeats the smallest one's "
        "layout. In the last row the pods are dealt over all nodes instead, which leaves more nodes that can be "
        "emptied, and so more moves to put in order."
    )
    method = (
        f"{source} Every {REPLICAS} pods have a ReplicaSet and an ElasticService, all in one namespace. Memory is each "
        "process's peak. The filter is asked about a planned pod, with every node on offer, for two minutes "
        "of full optimisations, one after another. A set, or a lone pod, is timed from just before its last pod "
        "is created until the filter names that pod's node; the figure is the median of eleven. The full "
        "optimisation's time is the mean of all, from the snapshot to the answer."
    )
    title, flag = ("Size, with a real API server", " --real") if options.real else ("Size, with bulky objects", "")
    body = f"{method}\n\n{publish.table(_HEADER, rows)}"
    publish.report(title, body, command=f"python -m benchmarks.size --data DATA{flag}", publish=options.publish)


if __name__ == "__main__":
    main()
