"""Learns day curves on one week of real CPU use, packs by them, and replays the next week on that packing."""

from collections import Counter
from pathlib import Path

import click
import numpy as np

import stowplan_optimizer
from benchmarks import bitbrains, publish
from stowplan.api.demand import DemandPolicy
from stowplan.groups.forecast import fitting

MARGINS = (0, 1, 2, 3)


def learn(times, use):
    seen = np.isfinite(use)
    try:
        return fitting.fit(dict(zip(times[seen].tolist(), use[seen].tolist(), strict=True)), int(times[-1]))
    except fitting.NoCurveError:
        return None


def pack(sizes, millicores, seconds, seed):
    """Each VM's node."""
    items = [{"name": f"vm{index}", "size": {"cpu": size}} for index, size in enumerate(sizes)]
    hosts = [{"name": "node", "capacity": {"cpu": millicores}, "cost": 1, "count": "unlimited"}]
    problem = stowplan_optimizer.Problem.parse({"hosts": hosts, "services": [{"name": "all", "items": items}]})
    assignment = stowplan_optimizer.solve(problem, time_limit=seconds, seed=seed).assignment
    return np.array([assignment[f"all/{item['name']}"][0] for item in items])


def replay(nodes, use, millicores):
    """The nodes in use, and the percentage of their time in which demand was above capacity."""
    loads = np.array([np.nansum(use[:, nodes == node], axis=1) for node in np.unique(nodes)])
    return len(loads), 100 * (loads > millicores).mean()


@click.command(help=__doc__)
@click.option("--data", type=click.Path(exists=True, path_type=Path), required=True, help="The cpu-series folder.")
@click.option("--cores", multiple=True, type=int, default=(16, 32, 64), help="Node sizes.")
@click.option("--seconds", default=1.0, help="For each packing.")
@click.option("--seeds", default=3, help="Packings for each row.")
@click.option("--publish", "write", is_flag=True)
def main(data, cores, seconds, seeds, write):
    times, first, second = bitbrains.read_weeks(data)
    peaks = np.nanmax(first, axis=0).astype(int).tolist()
    fits = [learn(times, use) for use in first.T]
    ways = {"peaks": peaks}
    for margin in MARGINS:
        name = f"curves, margin {margin}" + (" (default)" if margin == DemandPolicy().margin else "")
        ways[name] = [fit.with_margin(margin) if fit else peak for fit, peak in zip(fits, peaks, strict=True)]

    rows = []
    for size in cores:
        results = {
            name: np.array(
                [replay(pack(sizes, 1000 * size, seconds, seed), second, 1000 * size) for seed in range(seeds)]
            )
            for name, sizes in ways.items()
        }
        for name, result in results.items():
            nodes, overloaded = result.mean(axis=0)
            saved = 1 - nodes / results["peaks"][:, 0].mean()
            rows.append(
                [size, name, f"{nodes:.1f}", f"{saved:.1%}", f"{overloaded:.2f}%", f"{result[:, 1].max():.2f}%"]
            )

    models = Counter(fit and fit.model for fit in fits)
    large = sum(fit is None and 2 * peak > 1000 * min(cores) for fit, peak in zip(fits, peaks, strict=True))
    method = (
        f"The CPU use of {len(fits)} VMs, every five minutes, from the Grid Workloads Archive's trace of Bitbrains IT "
        "Services (Shen, van Beek and Iosup, CCGrid 2015). Curves are learned on the first week: "
        f"{models['Hourly']} by the hour and {models['Sinusoid']} as sinusoids. The other {models[None]} VMs show no "
        "daily pattern and count their request, taken to be their peak in that week. The second week is replayed on "
        f"the packing. Each row is the mean of {seeds} packings of {seconds:g} s. "
        f"{large} of the VMs with no curve ask for over half of a {min(cores)}-core node, and so need one each."
    )
    header = ["Cores a node", "Packed by", "Nodes", "Nodes saved", "Node time overloaded", "In the worst packing"]
    command = "python -m benchmarks.learned_curves --data DATA/cpu-series"
    publish.report("Learned day curves", f"{method}\n\n{publish.table(header, rows)}", command=command, publish=write)


if __name__ == "__main__":
    main()
