"""Print a made-up cluster as `kubectl get nodes,pods,pdb,pv,pvc,deploy,rs,sts -A -o json` would.

It is an online shop the morning after a sale: the nodes were bought for the peak, the pods were spread over them, and
many have since been scaled away. Try it with `python examples/shop_cluster.py | stowplan plan -`.
"""

import argparse
import json
import random
from collections import Counter
from dataclasses import dataclass, field

HOSTNAME, ZONE, GPU = "kubernetes.io/hostname", "topology.kubernetes.io/zone", "nvidia.com/gpu"
ZONES = ("a", "b", "c")
TEAMS = ("shop", "search", "payments", "delivery", "accounts")
ROLES = ("web", "api", "worker", "cache", "mailer", "indexer", "gateway", "reports")
# Name: cores, GiB, GPUs, hourly price, and nodes in each zone.
MACHINES = {
    "general": (8, 32, 0, 0.384, 8),
    "compute": (16, 32, 0, 0.68, 5),
    "memory": (16, 128, 0, 1.008, 3),
    "gpu": (32, 128, 4, 4.35, 1),
}


@dataclass
class Machine:
    name: str
    zone: str
    kind: str
    free: list[float]
    apps: Counter[str] = field(default_factory=Counter)


@dataclass
class Workload:
    namespace: str
    app: str
    size: tuple[float, float, int]
    owner: str = "ReplicaSet"
    spec: dict = field(default_factory=dict)
    annotations: dict = field(default_factory=dict)

    @property
    def selector(self) -> dict:
        return {"matchLabels": {"app": self.app}}


class Shop:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.objects: list[dict] = []
        self.machines: list[Machine] = []

    def add(self, kind: str, metadata: dict, version: str = "v1", **parts: dict) -> None:
        uid = f"{self.random.getrandbits(64):016x}"
        self.objects.append({"apiVersion": version, "kind": kind, "metadata": {**metadata, "uid": uid}, **parts})

    def add_node(self, kind: str, zone: str, number: int) -> None:
        cores, memory, gpus, price, _ = MACHINES[kind]
        machine = Machine(f"{kind}-{zone}{number}", zone, kind, [cores, memory, gpus])
        self.machines.append(machine)
        labels = {HOSTNAME: machine.name, ZONE: zone, "node.kubernetes.io/instance-type": kind}
        room = {"cpu": str(cores), "memory": f"{memory}Gi", "pods": "110"} | ({GPU: str(gpus)} if gpus else {})
        self.add(
            "Node",
            {"name": machine.name, "labels": labels, "annotations": {"stowplan.dev/hourly-price": str(price)}},
            spec={"taints": [{"key": GPU, "effect": "NoSchedule"}]} if gpus else {},
            status={"allocatable": room, "conditions": [{"type": "Ready", "status": "True"}]},
        )
        self.add_pod(Workload("kube-system", "log-agent", (0.1, 0.25, 0), "DaemonSet"), machine.name, machine)

    def add_pod(self, workload: Workload, suffix: object, machine: Machine | None, **more_spec: list) -> None:
        cores, memory, gpus = workload.size
        requests = {"cpu": f"{round(1000 * cores)}m", "memory": f"{round(1024 * memory)}Mi"}
        requests |= {GPU: str(gpus)} if gpus else {}
        spec = {"containers": [{"name": "app", "resources": {"requests": requests}}], **workload.spec, **more_spec}
        status: dict = {"phase": "Pending"}
        if machine:
            spec["nodeName"] = machine.name
            status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
            machine.free = [free - need for free, need in zip(machine.free, workload.size, strict=True)]
            machine.apps[workload.app] += 1
        owner = {"kind": workload.owner, "name": workload.app, "uid": workload.app, "controller": True}
        metadata = {
            "name": f"{workload.app}-{suffix}",
            "namespace": workload.namespace,
            "labels": {"app": workload.app},
            "annotations": workload.annotations,
            "ownerReferences": [{"apiVersion": "batch/v1" if workload.owner == "Job" else "apps/v1", **owner}],
        }
        self.add("Pod", metadata, spec=spec, status=status)

    def somewhere(self, workload: Workload, zone: str) -> Machine | None:
        """A node with room and, as the default scheduler prefers, few of the workload's pods."""
        fitting = [
            machine
            for machine in self.machines
            if machine.zone == zone
            and (machine.kind == "gpu") == bool(workload.size[2])
            and all(need <= free for need, free in zip(workload.size, machine.free, strict=True))
        ]
        return min(fitting, key=lambda m: (m.apps[workload.app], self.random.random()), default=None)

    def deploy(self, workload: Workload, replicas: int) -> None:
        for number in range(replicas):
            self.add_pod(workload, number, self.somewhere(workload, ZONES[number % len(ZONES)]))

    def add_service(self, team: str, role: str) -> None:
        cores = self.random.choice((0.1, 0.25, 0.5, 0.5, 1, 1, 2))
        workload = Workload(team, f"{team}-{role}", (cores, cores * self.random.choice((1, 2, 4, 6)), 0))
        if role in ("web", "api"):
            spread = {"maxSkew": 1, "topologyKey": ZONE, "whenUnsatisfiable": "DoNotSchedule"}
            workload.spec = {"topologySpreadConstraints": [{**spread, "labelSelector": workload.selector}]}
            budget = {"maxUnavailable": 1, "selector": workload.selector}
            metadata = {"name": workload.app, "namespace": team}
            self.add("PodDisruptionBudget", metadata, "policy/v1", spec=budget, status={"disruptionsAllowed": 1})
        elif role in ("cache", "gateway"):
            apart = [{"topologyKey": HOSTNAME, "labelSelector": workload.selector}]
            workload.spec = {"affinity": {"podAntiAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": apart}}}
        self.deploy(workload, self.random.randint(3, 12))

    def add_database(self, team: str) -> None:
        """Three replicas, each tied to its zone by a disk."""
        workload = Workload(team, f"{team}-db", (2, 12, 0), "StatefulSet")
        for number, zone in enumerate(ZONES):
            name = f"data-{workload.app}-{number}"
            terms = [{"matchExpressions": [{"key": ZONE, "operator": "In", "values": [zone]}]}]
            disk = {"driver": "disk.example.com", "volumeHandle": name}
            volume = {"csi": disk, "nodeAffinity": {"required": {"nodeSelectorTerms": terms}}}
            self.add("PersistentVolume", {"name": name}, spec=volume)
            claim = {"name": name, "namespace": team}
            self.add("PersistentVolumeClaim", claim, spec={"volumeName": name}, status={"phase": "Bound"})
            volumes = [{"name": "data", "persistentVolumeClaim": {"claimName": name}}]
            self.add_pod(workload, number, self.somewhere(workload, zone), volumes=volumes)


def shop_cluster(seed: int) -> dict:
    shop = Shop(seed)
    for kind, (*_, count) in MACHINES.items():
        for zone in ZONES:
            for number in range(1, count + 1):
                shop.add_node(kind, zone, number)
    for team in TEAMS:
        shop.add_database(team)
    for team in TEAMS:
        for role in ROLES:
            shop.add_service(team, role)
    on_gpus = {"tolerations": [{"key": GPU, "operator": "Exists"}]}
    shop.deploy(Workload("search", "ranker", (4, 16, 1), spec=on_gpus), 3)
    pinned = {"karpenter.sh/do-not-disrupt": "true"}
    shop.deploy(Workload("search", "training", (2, 8, 1), "Job", on_gpus, pinned), 1)
    for number in range(6):
        shop.add_pod(Workload("shop", "recommender", (3, 8, 0)), number, None)
    shop.add_pod(Workload("search", "reindex", (24, 64, 0), "Job"), 0, None)
    return {"apiVersion": "v1", "kind": "List", "items": shop.objects}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    print(json.dumps(shop_cluster(parser.parse_args().seed)))
