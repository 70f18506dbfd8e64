"""Turns Alibaba's 2018 trace into a cluster dump: `python -m benchmarks.alibaba_cluster --data DATA > cluster.json`.

A machine becomes a node, an instance a pod, and an application a ReplicaSet. A pod requests the mean of its day curves.
A limit of zero between two applications becomes required pod anti-affinity; Kubernetes cannot state the other limits.
The trace has no prices, so nodes are priced by their cores and memory.
"""

import argparse
import json
import random
import statistics
import sys
from pathlib import Path

from benchmarks.alibaba_lra import FOLDER, read_table

PRICE_PER_CORE, PRICE_PER_GIB = 0.03, 0.004
_HOSTNAME = "kubernetes.io/hostname"
_READY = {"conditions": [{"type": "Ready", "status": "True"}]}


def cluster_dump(folder: Path, *, nodes: int | None = None, seed: int = 0) -> dict:
    """The whole cluster, or a random sample of `nodes` machines in use, with only the pods that run on them."""
    machines, instances = read_table(folder, "machine_resources"), read_table(folder, "instance_deploy")
    if nodes is not None:
        in_use = {machine for _, _, machine in instances}
        machines = random.Random(seed).sample([row for row in machines if row[0] in in_use], nodes)
        sampled = {name for name, *_ in machines}
        instances = [(name, app, machine) for name, app, machine in instances if machine in sampled]
    specs = _pod_specs(folder)
    pods = (_pod(_name(name), _name(app), _name(machine), specs[app]) for name, app, machine in instances)
    return {"apiVersion": "v1", "kind": "List", "items": [*map(_node, machines), *pods]}


def _name(identifier: str) -> str:
    """Kubernetes allows no underscore in a name."""
    return identifier.replace("_", "-")


def _object(kind: str, name: str, metadata: dict, spec: dict, status: dict) -> dict:
    metadata = {"name": name, "uid": name} | metadata
    return {"apiVersion": "v1", "kind": kind, "metadata": metadata, "spec": spec, "status": status}


def _node(row: list[str]) -> dict:
    name, (cores, memory, disk) = _name(row[0]), map(int, row[1:4])
    resources = {"cpu": str(cores), "memory": f"{memory}Gi", "ephemeral-storage": f"{disk}Gi", "pods": "110"}
    metadata = {
        "labels": {_HOSTNAME: name, "node.kubernetes.io/instance-type": f"c{cores}"},
        "annotations": {"stowplan.dev/hourly-price": f"{cores * PRICE_PER_CORE + memory * PRICE_PER_GIB:.3f}"},
    }
    return _object("Node", name, metadata, {}, {"capacity": resources, "allocatable": resources} | _READY)


def _pod_specs(folder: Path) -> dict[str, dict]:
    """The pod spec of each application."""
    excluded: dict[str, list[str]] = {}
    for app, other, limit in read_table(folder, "app_interference"):
        if int(limit) == 0:
            excluded.setdefault(app, []).append(_name(other))
    specs = {}
    for app, *cells in read_table(folder, "app_resources"):
        cores, memory, disk = (statistics.fmean(float(point) for point in cell.split("|")) for cell in cells[:3])
        amounts = f"{int(cores * 1000)}m", f"{int(memory * 1024)}Mi", f"{round(disk)}Gi"
        resources = {"requests": dict(zip(("cpu", "memory", "ephemeral-storage"), amounts, strict=True))}
        specs[app] = {"containers": [{"name": "app", "image": "app", "resources": resources}]}
        if app in excluded:
            specs[app]["affinity"] = _anti_affinity(excluded[app])
    return specs


def _anti_affinity(apps: list[str]) -> dict:
    among = {"key": "app", "operator": "In", "values": apps}
    term = {"topologyKey": _HOSTNAME, "labelSelector": {"matchExpressions": [among]}}
    return {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": [term]}}


def _pod(name: str, app: str, node: str, spec: dict) -> dict:
    replica_set = {"apiVersion": "apps/v1", "kind": "ReplicaSet", "controller": True, "name": app, "uid": app}
    metadata = {"namespace": "default", "labels": {"app": app}, "ownerReferences": [replica_set]}
    if not node:
        return _object("Pod", name, metadata, spec, {"phase": "Pending"})
    return _object("Pod", name, metadata, spec | {"nodeName": node}, {"phase": "Running"} | _READY)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=f"the folder that holds {FOLDER}/")
    parser.add_argument("--nodes", type=int, help="a sample of this many nodes in use; by default the whole cluster")
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    options = parser.parse_args()
    sys.stdout.write(json.dumps(cluster_dump(options.data / FOLDER, nodes=options.nodes, seed=options.seed)))


if __name__ == "__main__":
    main()
