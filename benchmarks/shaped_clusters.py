"""Made-up clusters with zones, pools and little room: `python -m benchmarks.shaped_clusters SHAPE NODES SEED`.

Workloads arrive one after another, and each pod goes to a node with much free room, as under kube-scheduler's default
scoring, until a share of the CPU is requested or pods keep finding no node.
"""

import argparse
import json
import random
import sys
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from tests import builders


class Shape(NamedTuple):
    fill: float  # the share of the CPU at which arrivals stop
    pools: int = 1
    apart: float = 0.3  # the shares of the workloads with anti-affinity by node, spread by zone and spread by node
    by_zone: float = 0.3
    by_node: float = 0.0
    memory: float = 2.8  # a pod asks for up to 2 to this power MiB for each millicore
    smallest: float = 1  # and for at least 2 to this power times 50 millicores
    large_pods: bool = False  # whether such pods wait, for half of the free CPU
    zone_skew: int = 1


SHAPES = {
    "crowded": Shape(0.8),
    "full": Shape(0.92),
    "brimming": Shape(0.99, smallest=4),
    "fragmented": Shape(0.8, memory=2, large_pods=True),
    "pools": Shape(0.55, pools=4, apart=0.5),
    "zones": Shape(0.55, by_zone=0.8),
    "hostnames": Shape(0.55, apart=0, by_zone=0.8, by_node=0.8),
}
_MACHINES = [(cores, cores * ratio) for cores in (8, 16) for ratio in (2, 4, 8)]  # cores and GiB
_ZONES = ("east-a", "east-b", "east-c")
_MOST_REFUSALS = 40


@dataclass
class _Node:
    name: str
    zone: str
    pool: str
    size: tuple[int, int]  # millicores and MiB
    used: list[int] = field(default_factory=lambda: [0, 0])

    def free_after(self, size: tuple[int, int]) -> list[float]:
        return [1 - (used + more) / room for used, more, room in zip(self.used, size, self.size, strict=True)]


def cluster_dump(shape: Shape, count: int, seed: int) -> dict:
    chance, nodes, items = random.Random(seed), [], []
    for number in range(count):
        (cores, gib), pool = chance.choice(_MACHINES), f"pool-{number // 3 % shape.pools}"
        nodes.append(node := _Node(f"node-{number}", _ZONES[number % 3], pool, (1000 * cores, 1024 * gib)))
        labels = {"pool": pool, "node.kubernetes.io/instance-type": f"c{cores}-m{gib}"}
        price = round(0.034 * cores + 0.0042 * gib, 3)
        items.append(builders.node(node.name, cores, f"{gib}Gi", price=price, zone=node.zone, labels=labels))
    wanted, refusals, number = shape.fill * sum(node.size[0] for node in nodes), 0, 0
    while refusals < _MOST_REFUSALS and sum(node.used[0] for node in nodes) < wanted:
        number += 1
        replicas = chance.choice([1, 2, 3, 3, 5, 8, max(3, count // 5)])
        pods = _workload(f"app-{number}", replicas, shape, nodes, chance)
        items, refusals = items + pods, refusals + (len(pods) < replicas)
    if shape.large_pods:
        free = sum(node.size[0] - node.used[0] for node in nodes)
        items += [builders.pod(f"large-{number}", None, 6, "12Gi", app="large") for number in range(free // 12_000)]
    return {"apiVersion": "v1", "kind": "List", "items": items}


def _workload(app: str, replicas: int, shape: Shape, nodes: list[_Node], chance: random.Random) -> list[dict]:
    cpu, pool = 50 * round(2 ** chance.uniform(shape.smallest, 6)), chance.choice(nodes).pool
    size = cpu, int(cpu * 2 ** chance.uniform(0, shape.memory))
    apart, by_zone, by_node = (chance.random() < share for share in (shape.apart, shape.by_zone, shape.by_node))
    skews = {builders.ZONE: by_zone * shape.zone_skew, builders.HOSTNAME: by_node * chance.randint(1, 3)}
    spec = {"topologySpreadConstraints": [builders.spread(app, key, skew) for key, skew in skews.items() if skew]}
    spec |= {"affinity": builders.away_from(app)} if apart else {}
    spec |= {"nodeSelector": {"pool": pool}} if shape.pools > 1 else {}
    own, counts, pods = [node for node in nodes if node.pool == pool], Counter(), []
    for replica in range(replicas):
        least_zone, least_node = min(counts[node.zone] for node in own), min(counts[node.name] for node in own)
        usable = [
            node
            for node in own
            if min(node.free_after(size)) >= 0
            and not (apart and counts[node.name])
            and not (by_zone and counts[node.zone] - least_zone >= shape.zone_skew)
            and not (by_node and counts[node.name] - least_node >= skews[builders.HOSTNAME])
        ]
        if not usable:
            break
        node = max(chance.choices(usable, k=8), key=lambda each: sum(each.free_after(size)))
        node.used = [used + more for used, more in zip(node.used, size, strict=True)]
        counts.update([node.name, node.zone])
        pods.append(builders.pod(f"{app}-{replica}", node.name, f"{cpu}m", f"{size[1]}Mi", app=app, **spec))
    return pods


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("nodes", type=int)
    parser.add_argument("seed", type=int)
    options = parser.parse_args()
    json.dump(cluster_dump(SHAPES[options.shape], options.nodes, options.seed), sys.stdout)


if __name__ == "__main__":
    main()
