"""The instances of each suite, with their published values. Within a group they come in a seeded random order."""

import cmath
import csv
import math
import random
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.papers.runs import Case
from stowplan_optimizer import Problem, generators
from stowplan_optimizer.formats import read_problem

_REPEATS = 5  # random instances in a group, as in the elastic services paper
_PERIODIC_REPEATS = 20
# For each number of hosts: our limit, the paper's least gap, and how it got that.
_ELASTIC = {
    220: (2, 2.19, "in 900 s, by the direct program"),
    700: (2, 11.61, "in 2,072 s, by column generation"),
    5000: (10, None, ""),
}


def _seeds(seed: int, repeats: int = _REPEATS) -> range:
    return range(repeats * seed, repeats * (seed + 1))


def _listed(folder: Path, seed: int) -> list[dict[str, str]]:
    with (folder / "best.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    return random.Random(seed).sample(rows, len(rows))


def _from_file(folder: Path, row: dict[str, str], group: str, limit: float, cost: float, published: str) -> Case:
    name, make = row["file"].removeprefix("instances/"), partial(read_problem, folder / row["file"])
    return Case(group, name, make, limit, -cost, published, is_known=True)


def elastic(data: Path, seed: int) -> list[Case]:
    return [
        Case(
            f"{hosts:,} hosts",
            f"{hosts:,} hosts, seed {own}",
            partial(generators.elastic, seed=own, hosts=hosts),
            limit,
            published=f"{gap}% {how}" if gap else "",
            published_gap=gap,
        )
        for hosts, (limit, gap, how) in _ELASTIC.items()
        for own in _seeds(seed)
    ]


def moves(data: Path, seed: int) -> list[Case]:
    return [
        Case(
            f"{hosts} hosts, alpha {alpha}",
            f"{hosts} hosts, alpha {alpha}, seed {own}",
            partial(generators.elastic, seed=own, hosts=hosts, alpha=alpha),
            5,
            published="4.5% at best, in 900 s",
            published_gap=4.5,
        )
        for hosts, alphas in ((250, (0.01, 0.9)), (700, (0.01, 0.1, 0.5, 0.9)))
        for alpha in alphas
        for own in _seeds(seed)
    ]


def _peak_bound(problem: Problem) -> int:
    """Hosts for all demand at its highest. Worked out here, so that it does not rest on the optimizer."""
    [capacity], items = problem.hosts[0].capacity.values(), [item for _, _, item in problem.items()]
    mean = sum(item.count * size for item in items for size in item.size.values())
    swing = sum(item.count * cmath.rect(wave.amplitude, wave.phase) for item in items for wave in item.wave.values())
    return math.ceil((mean + abs(swing)) / capacity)


def partition(data: Path, seed: int) -> list[Case]:
    makers = {own: partial(generators.partition, seed=own) for own in _seeds(seed)}
    published = "2,598 hosts in 378 s, on its own items"
    return [
        Case("10,000 items", f"seed {own}", make, 5, -_peak_bound(make()), published) for own, make in makers.items()
    ]


def periodic(data: Path, seed: int) -> list[Case]:
    cases = []
    for tasks in ("medium", "large", "small"):
        for amplitude in ("large", "small"):
            for own in _seeds(seed, _PERIODIC_REPEATS):
                make = partial(generators.periodic, seed=own, tasks=tasks, amplitude=amplitude)
                group = f"{tasks} tasks, {amplitude} amplitude"
                cases.append(
                    Case(group, f"{group}, seed {own}", make, 10, -_peak_bound(make()), "1% in about 340 s", 1)
                )
    return cases


def bpplib(data: Path, seed: int) -> list[Case]:
    folder = data / "bin-packing"
    return [
        _from_file(folder, row, name, 10, float(row["optimum"]), "optima known")
        for name in ("falkenauer-t", "waescher", "falkenauer-u", "scholl-3", "hard28")
        for row in _listed(folder, seed)
        if row["set"] == name
    ]


def vector(data: Path, seed: int) -> list[Case]:
    folder = data / "vector"
    return [
        _from_file(folder, row, name, 3, float(row["best_known"]), "best known")
        for name in ("panigrahy", "new")
        for row in _listed(folder, seed)
        if row["set"] == name
    ]


def temporal_small(data: Path, seed: int) -> list[Case]:
    folder = data / "temporal"
    return [
        _from_file(folder, row, group, 10, float(row["best_known"]), published)
        for group, published in (("open", "best known"), ("solved", "optima known"))
        for row in _listed(folder, seed)
        if int(row["n"]) <= 200 and bool(row["proven_by"]) == (group == "solved")
    ]


def temporal_large(data: Path, seed: int) -> list[Case]:
    folder, cases = data / "temporal", []
    rows = [row for row in _listed(folder, seed) if int(row["n"]) > 200]
    for row in sorted(rows, key=lambda row: (int(row["horizon"]), row["kind"])):
        servers, fire_ups, seconds = (
            float(row[f"paper_rmat_{column}_group_mean"]) for column in ("servers", "fireups", "seconds")
        )
        group, cost = f"{row['n']} jobs, horizon {row['horizon']}, {row['kind']}", servers + fire_ups
        case = _from_file(folder, row, group, 30, cost, f"{cost:.1f} in {seconds:.0f} s")
        cases.append(replace(case, published_gap=0, is_known=False))
    return cases
