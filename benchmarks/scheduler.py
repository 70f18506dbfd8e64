"""The same work for kube-scheduler and for Stowplan: `python -m benchmarks.scheduler --work speed`.

Only `--work packing` needs `--data DATA`, the folder that holds alibaba-lra/. Each run has a new control plane.
"""

import argparse
import json
import random
import statistics
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from benchmarks import alibaba_cluster, alibaba_lra, live, publish
from benchmarks.consolidation import trace
from tests.e2e.harness import objects as o
from tests.e2e.scheduling import pod_group

Nodes = dict[str, str | None]
_TIERS = {"Silver": 1, "Gold": 2, "Platinum": 4}
_EVERYONE = (live.SPREADING, live.MOST_ALLOCATED, live.EXTENDER, live.DIRECT)
_SPEEDS = ["Pods a second", "Times the first row"]
_STOPWATCH = "kube-scheduler is timed from its first binding, and Stowplan from its election, so its solve counts."


@dataclass(frozen=True)
class Work:
    """A workload: the objects to create, and `judge`, which turns the final placement into the table's `columns`."""

    title: str
    method: str
    objects: list[dict]
    columns: list[str]
    judge: Callable[[Nodes], list[float]]
    arriving: bool = False
    """Whether the pods are created while the scheduler runs. Its speed is then not measured."""


def speed(_: Path, *, count: int = 5000) -> Work:
    chance = random.Random(0)
    pods = [o.pod(f"p{i}", chance.choice(["250m", "500m", 1, 2]), app=f"app{i % 50}") for i in range(count)]
    objects = [*(o.node(f"n{i}", cpu=16) for i in range(count // 5)), *pods]
    return Work(
        "Speed beside kube-scheduler",
        f"{count:,} pods of 0.25 to 2 cores wait for {count // 5:,} nodes of 16 cores.",
        objects,
        ["Nodes used"],
        lambda nodes: [len(set(nodes.values()) - {None})],
    )


def packing(data: Path) -> Work:
    dump = json.dumps(alibaba_cluster.cluster_dump(data / alibaba_lra.FOLDER, nodes=500))
    with tempfile.NamedTemporaryFile() as file:
        Path(file.name).write_text(dump)
        cluster = trace.read_trace(Path(file.name))
    objects = json.loads(dump)["items"]
    for item in objects:
        item["metadata"] = {key: item["metadata"].get(key) for key in ("name", "labels", "annotations")}
        if item["kind"] == "Pod":
            item["spec"] |= {"nodeName": None, "schedulerName": "stowplan"}
            del item["status"]
    bound, rows = trace.material_bound(cluster), {name: row for row, name in enumerate(cluster.nodes)}

    def judge(nodes: Nodes) -> list[float]:
        where = np.array([rows.get(nodes[pod.partition("/")[2]] or "", trace.WAITING) for pod in cluster.pods])
        return [cluster.cost(where), 100 * (cluster.cost(where) / bound - 1)]

    method = (
        f"The {len(cluster.pods):,} pods of a sample of 500 nodes of Alibaba's 2018 cluster are all pending. "
        f"The cheapest nodes whose total capacity covers their requests cost {bound:,.0f}."
    )
    return Work("Packing beside kube-scheduler", method, objects, ["Cost of the nodes used", "% over the bound"], judge)


def sets(_: Path, *, arriving: bool = False) -> Work:
    chance, room, asked, services = random.Random(0), 100 * 16, 0, {}
    while asked < 1.3 * room:
        size, cores, tier = chance.randint(2, 12), chance.choice([1, 2, 4]), chance.choice(list(_TIERS))
        services[f"s{len(services)}"] = size, cores, tier
        asked += size * cores
    members = [pod_group(name, size, cores, service={"tier": tier}) for name, (size, cores, tier) in services.items()]
    in_turns = [item for turn in zip_longest(*members) for item in turn if item]
    prices = sorted(
        (_TIERS[tier] for size, cores, tier in services.values() for _ in range(size * cores)), reverse=True
    )
    bound = sum(prices[:room])

    def judge(nodes: Nodes) -> list[float]:
        placed = Counter(name.partition("-")[0] for name, node in nodes.items() if node)
        value = sum(
            size * cores * _TIERS[tier] for name, (size, cores, tier) in services.items() if placed[name] == size
        )
        return [sum(count < services[name][0] for name, count in placed.items()), value, 100 * value / bound]

    method = (
        f"{len(services)} pod groups of 2 to 12 pods, in three tiers, ask for 130% of 100 nodes. The groups' pods are "
        f"created interleaved, {'while the scheduler runs' if arriving else 'before the scheduler starts'}. "
        "Value is cores times the tier's price; "
        f"the most valuable cores that fit are worth {bound:,}."
    )
    if arriving:
        method += " By default Stowplan evicts no group for a more valuable one that comes later."
    objects = [*(o.node(f"n{i}", cpu=16) for i in range(100)), *in_turns]
    title = f"Gang scheduling of {'arriving' if arriving else 'pending'} pods"
    columns = ["Groups partly bound", "Value of fully bound groups", "% of the bound"]
    return Work(title, method, objects, columns, judge, arriving=arriving)


def arriving_sets(data: Path) -> Work:
    return sets(data, arriving=True)


def measure(work: Work, contender: str, program: Path | None = None) -> list[float]:
    """Pods bound, pods a second, and the work's own columns. `program` is a `stowplan` to run as the operator."""
    with live.quiet_cluster() as (cluster, release):
        if program:
            release.program = [program]
        cluster.create(o.policy())  # with no safety margins, like the other schedulers
        later = [item for item in work.objects if work.arriving and item["kind"] == "Pod"]
        live.create_all(cluster, (item for item in work.objects if not later or item["kind"] != "Pod"))
        bindings = live.Bindings(cluster)
        process = live.start(cluster, release, contender)
        live.create_all(cluster, later, connections=1)
        bindings.wait_for(sum(item["kind"] == "Pod" for item in work.objects), patience=6)
        placement = cluster.placement()
        if missed := {pod for pod, node in placement.items() if node} - bindings.at.keys():
            raise RuntimeError(f"{contender} bound {len(missed)} pods that the watch did not show")
        began = live.began_leading(process) or min(bindings.at.values())
        rate = len(bindings.at) / (max(bindings.at.values()) - began)
        figures = [len(bindings.at), rate, *work.judge(placement)]
    print(work.title, contender, [round(figure, 1) for figure in figures], file=sys.stderr)
    return figures


def _report(work: Work, contenders: list[str], rounds: int, name: str, publishing: bool) -> None:
    runs = [{contender: measure(work, contender) for contender in contenders} for _ in range(rounds)]
    medians = {
        each: [statistics.median(column) for column in zip(*(run[each] for run in runs), strict=True)]
        for each in contenders
    }
    rows = []
    for contender, (bound, rate, *rest) in medians.items():
        speeds = [] if work.arriving else [f"{rate:,.0f}", f"{rate / medians[contenders[0]][1]:.2f}"]
        rows.append([contender, f"{bound:,.0f}", *speeds, *(f"{round(x, 1):,g}" for x in rest)])
    header = ["Scheduler", "Pods bound", *([] if work.arriving else _SPEEDS), *work.columns]
    timing = " ".join(
        [
            "Each run has a new etcd and API server, no kubelets, and client rate limits far above the rates reached.",
            *([] if work.arriving else [_STOPWATCH]),
            f"Medians of {rounds} rounds, taken in turns." if rounds > 1 else "One round.",
        ]
    )
    command = f"python -m benchmarks.scheduler{' --data DATA' * (name == 'packing')} --work {name} --rounds {rounds}"
    publish.report(
        work.title, f"{work.method} {timing}\n\n{publish.table(header, rows)}", command=command, publish=publishing
    )


def main() -> None:
    works = {each.__name__: each for each in (speed, packing, sets, arriving_sets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--work", choices=works, nargs="+", default=["speed"])
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--only", default="", help="run only the schedulers whose name has this text")
    parser.add_argument("--publish", action="store_true")
    options = parser.parse_args()
    for name in options.work:
        work = works[name](options.data.resolve())
        _report(work, [each for each in _EVERYONE if options.only in each], options.rounds, name, options.publish)


if __name__ == "__main__":
    main()
