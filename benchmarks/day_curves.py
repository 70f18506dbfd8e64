"""Packs Alibaba's long-running applications by their day curves: `python -m benchmarks.day_curves --data DATA`."""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import publish
from benchmarks.alibaba_lra import FOLDER, problem_document
from benchmarks.commands import run_stowplan
from stowplan_optimizer import Problem
from stowplan_optimizer.checker import evaluate

METHOD = """
All {copies:,} instances of Alibaba's 2018 trace, placed afresh on its 92-core machines: curves of 98 points for CPU and
memory, disk, three counted resources, and every limit between applications. Each answer is checked again by the plain
checker. Stowplan's wall time is that of the whole `stowplan solve` command, from reading the file to printing the
answer. First fit decreasing is the benchmark's own, in numpy. By their peaks, the instances need at least {peaks:,}
machines.
"""


def size_table(document):
    """A row for each application and a column for each point of each resource, as shares of a machine."""
    capacity = document["hosts"][0]["capacity"]
    sizes = [service["items"][0]["size"] for service in document["services"]]
    return np.array([np.hstack([np.divide(size[name], capacity[name]) for name in capacity]) for size in sizes])


def counts(document):
    return np.array([service["items"][0]["count"] for service in document["services"]])


def material_bound(document):
    return int(np.ceil((counts(document) @ size_table(document)).max()))


def first_fit_decreasing(document):
    services, sizes = document["services"], size_table(document)
    machines = 2 * material_bound(document)
    free = np.ones((machines, sizes.shape[1]))
    placed = {service["name"]: [] for service in services}
    imposed = {name: [] for name in placed}
    for service in services:
        for other, most in service["limits"].items():
            imposed[other].append((service["name"], most))
    for index in np.argsort(-sizes.max(axis=1), kind="stable"):
        service, size = services[index], sizes[index]
        name, left = service["name"], service["items"][0]["count"]
        allowance = np.where(free[:, size.argmax()] >= size.max(), service["limits"].get(name, left), 0)
        for other, most in imposed[name]:
            allowance[placed[other]] = np.minimum(allowance[placed[other]], most)
        for other, most in service["limits"].items():
            if len(placed[other]) > most:
                allowance[np.bincount(placed[other], minlength=machines) > most] = 0
        candidates = np.flatnonzero(allowance)
        for machine in candidates[(free[candidates] >= size).all(axis=1)].tolist():
            for _ in range(allowance[machine]):
                if len(placed[name]) < left and (free[machine] >= size).all():
                    free[machine] -= size
                    placed[name].append(machine)
            if len(placed[name]) == left:
                break
    return {f"{name}/instance": [f"m#{machine}" for machine in held] for name, held in placed.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help=f"the folder that holds {FOLDER}/")
    parser.add_argument("--time-limit", type=float, default=90, help="seconds for the search")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--publish", action="store_true", help="write the result into docs/benchmarks.md")
    options = parser.parse_args()
    document = problem_document(options.data / FOLDER)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day-curves.json")
        path.write_text(json.dumps(document))
        run = run_stowplan("solve", str(path), f"--time-limit={options.time_limit}", f"--seed={options.seed}")
    began = time.monotonic()
    first_fit = first_fit_decreasing(document)
    seconds = time.monotonic() - began

    problem, bound = Problem.parse(document), material_bound(document)

    def row(method, assignment, *costs):
        machines = -evaluate(problem, assignment)
        return method, f"{machines:,.0f}", f"{machines / bound - 1:.1%}", *costs

    rows = [
        row("Stowplan", run.answer["assignment"], f"{run.seconds:.0f} s", f"{run.megabytes:,.0f} MB"),
        row("First fit decreasing", first_fit, f"{seconds:.0f} s", ""),
    ]
    header = ("Method", "Machines", f"Over the material bound of {bound:,}", "Wall time", "Peak memory")
    peaks = material_bound(problem_document(options.data / FOLDER, peaks=True))
    body = f"{METHOD.format(copies=counts(document).sum(), peaks=peaks)}\n{publish.table(header, rows)}"
    command = "python -m benchmarks.day_curves --data DATA"
    publish.report("Packing by day curves", body, command=command, publish=options.publish)


if __name__ == "__main__":
    main()
