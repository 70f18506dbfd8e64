"""How near plans come to their proofs with pools, zones, hundreds of node types, and gangs that compete for room."""

import argparse
import json
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks import publish
from benchmarks.commands import Run, run_stowplan
from benchmarks.shaped_clusters import SHAPES, Shape, cluster_dump
from tests import builders

_CLUSTERS = [
    ("Four pools", SHAPES["pools"], 90),
    ("Four pools", SHAPES["pools"], 300),
    ("Spread by zone", SHAPES["zones"], 100),
    ("Spread by zone, `maxSkew: 2`", Shape(0.55, by_zone=1, zone_skew=2), 100),
    ("Spread by zone and by node", SHAPES["hostnames"], 100),
]
_TYPES, _TYPED_NODES = 600, 200
_WORKLOADS = (1500, 3000, 6000)
_TIERS = {"Silver": 1, "Gold": 2, "Platinum": 4}


def _plan(folder: Path, make: Callable[..., dict], shape: tuple, *flags: str) -> Run:
    """Another process writes the dump, since a child's peak memory starts at its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        executor.submit(_save, path := folder / "cluster.json", make, *shape).result()
    return run_stowplan("plan", str(path), "--tight", *flags)


def _save(path: Path, make: Callable[..., dict], *arguments: object) -> None:
    path.write_text(json.dumps(make(*arguments)))


def _row(title: str, nodes: int, run: Run) -> list[object]:
    cost, method = run.answer["cost"], run.answer["method"]
    figures = [f"{cost[key]:.2f}" for key in ("before", "after", "lowerBound")]
    gap = f"{1 - cost['lowerBound'] / cost['after']:.1%}"
    return [
        title,
        nodes,
        *figures,
        gap,
        method["answer"],
        method["proof"],
        f"{run.seconds:.0f}",
        f"{run.megabytes:.0f}",
    ]


def _instance_types(seed: int) -> str:
    """Families that differ in memory for each core and by up to 10% in price, each in ten sizes."""
    chance, lines = random.Random(seed), ["name,usd_per_hour,cpu,memory_gb"]
    for family in range(_TYPES // 10):
        ratio, markup = 2 ** chance.uniform(1, 3), chance.uniform(0.95, 1.05)
        for cores in (2, 4, 8, 12, 16, 24, 32, 48, 64, 96):
            price = markup * cores * (0.034 + 0.0042 * ratio)
            lines.append(f"f{family}.{cores},{price:.4f},{cores},{cores * ratio:.1f}")
    return "\n".join(lines)


def gaps(folder: Path, seed: int) -> str:
    rows = [_row(title, nodes, _plan(folder, cluster_dump, (shape, nodes, seed))) for title, shape, nodes in _CLUSTERS]
    (types := folder / "types.csv").write_text(_instance_types(seed))
    shape = SHAPES["zones"], _TYPED_NODES, seed
    for title, flags in (("", ()), (", from no nodes", ("--without-node", "*"))):
        run = _plan(folder, cluster_dump, shape, "--instance-types", str(types), *flags)
        rows.append(_row(f"Spread by zone, {_TYPES} types{title}", _TYPED_NODES, run))
    header = ["Cluster", "Nodes", "Before", "After", "Bound", "Gap", "Answer", "Proof", "Seconds", "MB"]
    return f"""`stowplan plan --tight` with its default time limit and move cost, on made-up clusters in three zones
(`benchmarks/shaped_clusters.py`, seed {seed}). The made-up types are {_TYPES // 10} families in ten sizes. The gap is
between the plan's cost and its proved bound. Seconds and peak memory are those of the whole command.

{publish.table(header, rows)}"""


def _spread_by_node(workloads: int) -> dict:
    chance, nodes = random.Random(0), range(workloads // 3)
    items = [builders.node(f"n{k}", 32, "128Gi", price=1, zone="abc"[k % 3]) for k in nodes]
    for app in map("app-{}".format, range(workloads)):
        rule = {"topologySpreadConstraints": [builders.spread(app, builders.HOSTNAME, chance.randint(1, 2))]}
        items += [builders.pod(f"{app}-{k}", f"n{k}", "500m", "1Gi", app=app, **rule) for k in chance.sample(nodes, 3)]
    return builders.dump(items)


def growth(folder: Path, _: int) -> str:
    seconds = [_plan(folder, _spread_by_node, (count,), "--time-limit", "1").seconds for count in _WORKLOADS]
    rows = [
        [f"{count:,}", f"{each:.1f}", f"{1000 * each / count:.1f}"]
        for count, each in zip(_WORKLOADS, seconds, strict=True)
    ]
    return f"""`stowplan plan --tight --time-limit 1`, where each workload has three replicas that spread by hostname,
and there is a node for every three workloads. Most of the time is outside the limit: reading, ordering and checking.

{publish.table(["Workloads", "Seconds", "Milliseconds for each"], rows)}"""


def _gang_rows(seed: int) -> Iterator[list[object]]:
    # Imported late, to keep this process small while it measures others.
    from scipy.optimize import linprog

    from stowplan.scheduling import optimise
    from tests.scheduling.world import World, pod_group

    optimise.warm_up()
    for nodes, is_mixed in ((20, False), (100, False), (20, True), (100, True)):
        chance, gangs, objects = random.Random(seed), {}, [builders.node(f"n{k}", 16, "64Gi") for k in range(nodes)]
        while sum(size * cores for size, cores, _ in gangs.values()) < 1.3 * 16 * nodes:
            size, cores = chance.randint(2, 12), chance.choice([1, 2, 3, 4, 6] if is_mixed else [1, 2, 4])
            gib, spec = cores * (chance.choice([1, 2, 4, 8]) if is_mixed else 1), {"tier": chance.choice([*_TIERS])}
            spec |= {"antiCollocation": {"maxPerDomain": 1}} if is_mixed and chance.random() < 0.5 else {}
            gangs[name := f"g{len(gangs)}"] = size, cores, gib
            objects += pod_group(name, size, cores, spec=spec, memory=f"{gib}Gi")
        world, answers, began = World(objects), [], time.monotonic()
        cache = world.cache
        worth = {
            name: size * cache.state.value(pod, cache.pod_group(cache.catalog.key_of(pod)))
            for name, (size, _, _) in gangs.items()
            for pod in [cache.pending[f"default/{name}-0"]]
        }
        placed = world.plan(lambda request, answers=answers: answers.append(request.run()) or answers[-1])
        seconds, counts = time.monotonic() - began, Counter(pod.partition("-")[0] for pod in placed)
        value = sum(worth[name] for name, count in counts.items() if count == gangs[name][0])
        demand = [[size * each[resource] for size, *each in gangs.values()] for resource in (0, 1)]
        most = -linprog([-each for each in worth.values()], demand, [16 * nodes, 64 * nodes], bounds=(0, 1)).fun
        kind, first = "Mixed" if is_mixed else "CPU only", answers[0]
        yield [kind, nodes, len(gangs), f"{value / most:.1%}", first.found_by, first.proved_by, f"{seconds:.1f}"]


def gangs(_: Path, seed: int) -> str:
    header = ["Gangs", "Nodes", "Waiting", "Value, of the bound", "Answer", "Proof", "Seconds"]
    return f"""Gangs of 2 to 12 pods in three tiers wait together for 130% of the CPU, and the operator's scheduling
cycle places them, in memory (seed {seed}). Mixed gangs also differ in memory, and half of them allow one pod on a node.
The bound is the value of the best fractions of gangs that fit the total CPU and memory.

{publish.table(header, _gang_rows(seed))}"""


def main() -> None:
    parts = {
        "gaps": ("Proofs with pools, zones and many node types", gaps),
        "growth": ("Many workloads that spread by hostname", growth),
        "gangs": ("Gangs that compete for room", gangs),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--publish", action="store_true", help="write the result to docs/benchmarks.md")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name in [options.only] if options.only else parts:
            title, measure = parts[name]
            command = f"python -m benchmarks.proofs --only {name} --seed {options.seed}"
            publish.report(title, measure(Path(folder), options.seed), command=command, publish=options.publish)


if __name__ == "__main__":
    main()
