"""Reads Alibaba's 2023 GPU trace, and draws the arrivals of an experiment from it."""

import csv
import random
from pathlib import Path
from typing import NamedTuple

FOLDER = "alibaba-gpu-2023"
LISTS = ("default", "gpuspec33", "multigpu20", "multigpu50", "gpushare100", "cpu250")
CARD = 1000  # GPUs are counted in thousandths


class Machine(NamedTuple):
    name: str
    cpu: int  # millicores
    memory: int  # MiB
    cards: int
    model: str


class Job(NamedTuple):
    cpu: int
    memory: int
    cards: int
    part: int  # of each card
    models: tuple[str, ...]  # none for any

    @property
    def gpu(self) -> int:
        return self.cards * self.part


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def machines(folder: Path) -> list[Machine]:
    rows = _rows(folder / "openb_node_list_gpu_node.csv")
    return [
        Machine(row["sn"], int(row["cpu_milli"]), int(row["memory_mib"]), int(row["gpu"]), row["model"]) for row in rows
    ]


def jobs(folder: Path, name: str) -> list[Job]:
    def job(row: dict[str, str]) -> Job:
        cards, models = int(row["num_gpu"]), sorted(set(filter(None, row.get("gpu_spec", "").split("|"))))
        return Job(
            int(row["cpu_milli"]), int(row["memory_mib"]), cards, int(row["gpu_milli"]) * bool(cards), tuple(models)
        )

    return [job(row) for row in _rows(folder / f"openb_pod_list_{name}.csv")]


def published(folder: Path, name: str) -> float:
    """FGD's own mean allocation at 130%."""
    rows = _rows(folder / "fgd_published_allocation.csv")
    own = [float(row["130"]) for row in rows if row["workload"].endswith(name) and row["sc_policy"].endswith("FGD")]
    return sum(own) / len(own)


def arrivals(listed: list[Job], gpu: float, chance: random.Random) -> list[Job]:
    """The list shuffled, and then cut or filled up with random copies, so that it asks for this much GPU."""
    drawn = chance.sample(listed, len(listed))
    asked = sum(job.gpu for job in drawn)
    while asked > gpu:
        asked -= drawn.pop().gpu
    while asked + (job := chance.choice(listed)).gpu <= gpu:
        drawn.append(job)
        asked += job.gpu
    return drawn
