"""Alibaba's 2018 long-running applications as a problem file: day curves, disk, and the limits between applications."""

import csv
import gzip
from collections import Counter, defaultdict
from pathlib import Path

RESOURCES = ("cpu", "memory", "disk", "p", "m", "pm")


def _rows(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return [row for row in csv.reader(file) if row]


def problem_document(folder: Path, *, peaks=False):
    """All instances, to be placed afresh on as few of the largest machines as can be. `peaks` flattens the curves."""
    capacity = max([float(cell) for cell in row[1:]] for row in _rows(folder / "machine_resources.csv"))
    counts = Counter(row[1] for row in _rows(folder / "instance_deploy.csv.gz"))
    limits = defaultdict(dict)
    for application, other, most in _rows(folder / "app_interference.csv"):
        if counts[other]:
            # The contest's scorer does not count an instance against itself.
            limits[application][other] = int(most) + (application == other)
    services = []
    for name, *cells in _rows(folder / "app_resources.csv.gz"):
        curves = [[float(point) for point in cell.split("|")] for cell in cells]
        size = [max(curve) if peaks or len(curve) == 1 else curve for curve in curves]
        if counts[name]:
            item = {"name": "instance", "count": counts[name], "size": dict(zip(RESOURCES, size, strict=True))}
            services.append({"name": name, "limits": limits[name], "items": [item]})
    machine = {"name": "m", "capacity": dict(zip(RESOURCES, capacity, strict=True)), "cost": 1, "count": "unlimited"}
    return {"hosts": [machine], "services": services}
