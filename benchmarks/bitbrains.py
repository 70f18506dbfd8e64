"""Turns the Bitbrains trace, a file for each VM, into one table of CPU use: `python -m benchmarks.bitbrains FROM TO`.

The table has a row for every five minutes of two weeks, and a column of millicores for each VM. A missing sample is
`nan`. VMs are left out if they lack over 2% of the samples, change their number of cores, or use no CPU.
"""

import argparse
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

TABLE = "bitbrains-rnd-cpu-millicores.csv.gz"
START, STEP, SAMPLES = int(datetime(2013, 8, 5, tzinfo=UTC).timestamp()), 300, 14 * 288


def millicores(path: Path) -> np.ndarray | None:
    """One VM's mean use in each interval, or None if the VM is left out."""
    rows = np.loadtxt(path, delimiter=";", skiprows=1, usecols=(0, 1, 4), ndmin=2)
    times, cores, percent = rows[(rows[:, 0] >= START) & (rows[:, 0] < START + STEP * SAMPLES)].T
    intervals = (times.astype(int) - START) // STEP
    counts = np.bincount(intervals, minlength=SAMPLES)
    if np.count_nonzero(counts) < 0.98 * SAMPLES or np.ptp(cores) or not (cores * percent).any():
        return None
    return np.round(np.bincount(intervals, percent * cores * 10, SAMPLES) / np.where(counts, counts, np.nan))


def read_weeks(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The end of each interval of the first week, and the use in the first and in the second."""
    table = np.genfromtxt(next(folder.rglob(TABLE)), delimiter=",", skip_header=1)
    first, second = np.split(table, 2)
    return first[:, 0].astype(int) + STEP, first[:, 1:], second[:, 1:]


def write_table(source: Path, target: Path) -> None:
    paths = sorted(source.glob("*.csv"), key=lambda path: int(path.stem))
    columns = {f"vm{path.stem}": use for path in paths if (use := millicores(path)) is not None}
    if not columns:
        raise SystemExit(f"{source} has no VM's file for August 2013, such as 1.csv")
    table = np.column_stack([START + STEP * np.arange(SAMPLES), *columns.values()])
    target.mkdir(parents=True, exist_ok=True)
    np.savetxt(target / TABLE, table, "%.0f", ",", header=",".join(["timestamp", *columns]), comments="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, metavar="FROM", help="the trace's folder rnd/2013-8")
    parser.add_argument("target", type=Path, metavar="TO", help=f"the folder to write {TABLE} into")
    write_table(**vars(parser.parse_args()))
