"""Reads Alibaba's 2018 trace of long-running applications, and states it as a problem file for `stowplan solve`."""

import csv
import gzip
from collections import Counter, defaultdict
from pathlib import Path

FOLDER = "alibaba-lra"
RESOURCES = ("cpu", "memory", "disk", "p", "m", "pm")


def read_table(folder: Path, name: str) -> list[list[str]]:
    """The rows of the one CSV file, gzipped or not, whose name contains `name`."""
    paths = list(folder.glob(f"*{name}*.csv*"))
    if len(paths) != 1:
        raise SystemExit(f"{folder} must hold one file named *{name}*.csv, and holds {len(paths)}")
    [path] = paths
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return [row for row in csv.reader(file) if row]


def problem_document(folder: Path, *, peaks=False):
    """All instances, to be placed afresh on as few of the largest machines as can be. `peaks` flattens the curves."""
    capacity = max([float(cell) for cell in row[1:]] for row in read_table(folder, "machine_resources"))
    counts = Counter(row[1] for row in read_table(folder, "instance_deploy"))
    limits = defaultdict(dict)
    for application, other, most in read_table(folder, "app_interference"):
        if counts[other]:
            # The contest's scorer does not count an instance against itself.
            limits[application][other] = int(most) + (application == other)
    services = []
    for name, *cells in read_table(folder, "app_resources"):
        curves = [[float(point) for point in cell.split("|")] for cell in cells]
        size = [max(curve) if peaks or len(curve) == 1 else curve for curve in curves]
        if counts[name]:
            item = {"name": "instance", "count": counts[name], "size": dict(zip(RESOURCES, size, strict=True))}
            services.append({"name": name, "limits": limits[name], "items": [item]})
    machine = {"name": "m", "capacity": dict(zip(RESOURCES, capacity, strict=True)), "cost": 1, "count": "unlimited"}
    return {"hosts": [machine], "services": services}
