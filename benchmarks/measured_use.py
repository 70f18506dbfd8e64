"""Learns real machines' CPU use on one week, plans with `--rightsize`, and replays the next week on the result."""

import random
import time
from functools import partial
from pathlib import Path

import click
import numpy as np

from benchmarks import bitbrains, publish
from benchmarks.learned_curves import replay
from stowplan.groups.forecast import history
from stowplan.model.use import ContainerUse
from stowplan.planning import cycle
from stowplan.planning.settings import PlanSettings
from stowplan.whatif.allocation import after_steps
from stowplan.whatif.measuring import add_use
from stowplan.whatif.what_if import WhatIf, WhatIfCluster
from tests import builders as b
from tests.measured import key, replica

TIGHT = {"headroom.survive": "None", "spread": "Ignore"}
RULES = {
    "VPA's rule: 90th percentile plus 15%": lambda use: 1.15 * np.nanpercentile(use, 90, axis=0),
    "KRR's rule: 95th percentile": lambda use: np.nanpercentile(use, 95, axis=0),
    "each machine's peak": lambda use: np.nanmax(use, axis=0),
}


def first_fit_decreasing(sizes, millicores):
    loads, nodes = np.zeros(len(sizes)), np.zeros(len(sizes), int)
    for index in np.argsort(-sizes, kind="stable"):
        nodes[index] = (loads + sizes[index] <= millicores).argmax()
        loads[nodes[index]] += sizes[index]
    return nodes


def cluster(requests, cores, seed):
    """The pods arrive in a random order, and each takes the emptiest node. A new one comes when that is too full."""
    order, loads, homes = random.Random(seed).sample(range(len(requests)), len(requests)), [0], {}
    for index in order:
        if min(loads) + requests[index] > cores:
            loads.append(0)
        homes[index] = loads.index(min(loads))
        loads[homes[index]] += requests[index]
    pods = [replica(f"vm{index}", f"n{homes[index]}", cpu, None) for index, cpu in enumerate(requests)]
    return [b.node(f"n{number}", cores, pods=len(pods), price=1) for number in range(len(loads))], pods


def rightsized(requests, learned, cores, seed, iterations):
    """Each machine's node after the plan."""
    nodes, pods = cluster(requests, cores, seed)
    add_use(snapshot := b.snapshot(nodes, pods), 0, learned)
    scenario = WhatIfCluster(snapshot, WhatIf(rightsize=True, policy=TIGHT))
    settings = PlanSettings(seed=seed, iterations=iterations, move_cost=0, threads=1)
    plan = scenario.plan(partial(cycle.plan, now=0, clock=time.monotonic), settings, 0)
    after = after_steps(scenario.snapshot, plan.steps)
    return np.array([after.pods[key(pod)].node_name for pod in pods])


def learn(times, week, cores):
    large, found = history.large_burst(b.snapshot(b.node("n", cores)).nodes.values()), {}
    for index, use in enumerate(week.T):
        seen = np.isfinite(use)
        cpu = history.expected_cpu(dict(zip(times[seen].tolist(), use[seen].tolist(), strict=True)), times[-1], large)
        found[f"Deployment/default/vm{index}"] = history.Measured((ContainerUse("app", cpu),), True)
    return found


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True, help="The cpu-series folder.")
@click.option("--cores", multiple=True, type=int, default=(16, 32, 64), help="Node sizes.")
@click.option("--iterations", default=2000, help="For each search.")
@click.option("--seeds", default=5, help="Plans for each row.")
@click.option("--publish", "write", is_flag=True)
def main(data, cores, iterations, seeds, write):
    times, *weeks = bitbrains.read_weeks(data)
    rows = []
    for size, reverse in [*((size, False) for size in cores), *((size, True) for size in cores if size == 32)]:
        known, unseen = weeks[::-1] if reverse else weeks
        title, room = f"{size}{', weeks swapped' * reverse}", 1000 * size
        for name, rule in RULES.items():
            nodes, overloaded = replay(first_fit_decreasing(rule(known), room), unseen, room)
            rows.append([title, name, nodes, f"{overloaded:.2f}%", ""])
        requests, learned = (np.nanmax(known, axis=0) // 1000 + 1).astype(int).tolist(), learn(times, known, size)
        layouts = (rightsized(requests, learned, size, seed, iterations) for seed in range(seeds))
        nodes, overloaded = np.array([replay(each, unseen, room) for each in layouts]).T
        rows.append([title, "Stowplan", f"{nodes.mean():.1f}", f"{overloaded.mean():.2f}%", f"{overloaded.max():.2f}%"])
    method = (
        f"The CPU use of {weeks[0].shape[1]} VMs, every five minutes, from the Grid Workloads Archive's trace of "
        "Bitbrains IT Services (Shen, van Beek and Iosup, CCGrid 2015). Each is a pod that requests its peak, rounded "
        "up to whole cores, and they start spread over as many nodes as that takes. Stowplan [learns their use]"
        "(use.md#from-history) on the first week, and plans as with `--rightsize --tight --move-cost 0 --iterations "
        f"{iterations}`; its rows are the mean of {seeds} seeds. The other rows are first fit decreasing, by a request "
        "from the same week. The second week is replayed on each layout. The rule for bursts was chosen on this trace, "
        "so expect more overload elsewhere; the rows with the weeks swapped learn on the second and replay the first."
    )
    header = ["Cores a node", "Packed by", "Nodes", "Node time overloaded", "With the worst seed"]
    command = "python -m benchmarks.measured_use --data DATA/cpu-series"
    publish.report("Measured use", f"{method}\n\n{publish.table(header, rows)}", command=command, publish=write)


if __name__ == "__main__":
    main()
