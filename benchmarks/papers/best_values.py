"""Writes the `best.csv` of DATA/bin-packing and DATA/vector: `python -m benchmarks.papers.best_values DATA`.

It matches the instances in those folders with their authors' tables of results. docs/benchmarks.md gives the sources.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path

Row = tuple[str, str, str]


def _instances(folder: Path, subfolder: str, suffix: str) -> Iterator[tuple[str, str]]:
    """Each instance's name, and its path within `folder`."""
    for path in sorted((folder / subfolder).rglob(f"*{suffix}")):
        yield path.stem, path.relative_to(folder).as_posix()


def bin_packing(folder: Path) -> Iterator[Row]:
    """An optimum is known where the published lower and upper bounds meet."""
    bounds = map(str.split, (folder / "Bounds.txt").read_text().splitlines())
    optima = {name: lower for name, lower, upper in bounds if lower == upper}
    for name in ("falkenauer-u", "falkenauer-t", "scholl-3", "waescher", "hard28"):
        yield from ((file, name, optima[stem]) for stem, file in _instances(folder, name, ".txt"))


def vector(folder: Path) -> Iterator[Row]:
    """The optimum, or where that is unknown the best result of the paper's heuristics."""
    for name in ("panigrahy", "new"):
        rows = csv.DictReader((folder / f"{name.title()}_summary_known.csv").read_text().splitlines(), delimiter="\t")
        best = {row["instance_name"]: row["OPT" if int(row["OPT"]) > 0 else "best_overall"] for row in rows}
        yield from ((file, name, best[stem]) for stem, file in _instances(folder, name, ".vbp"))


def write_tables(data: Path) -> None:
    for name, column, read in (("bin-packing", "optimum", bin_packing), ("vector", "best_known", vector)):
        rows = [("file", "set", column), *read(data / name)]
        with (data / name / "best.csv").open("w", newline="") as file:
            csv.writer(file).writerows(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    write_tables(parser.parse_args().data)
