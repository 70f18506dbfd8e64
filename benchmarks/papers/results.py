"""Keeps each run's result as a line of JSON, so that a benchmark of many hours can be stopped and resumed."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import stowplan_optimizer
from benchmarks.papers.runs import Case, Run


class Trial(NamedTuple):
    """A run that may be yet to be made."""

    case: Case
    method: str
    limit: float


def default_path() -> Path:
    """Named after the optimizer's source, so that no result outlives a change to it."""
    sources = sorted(Path(stowplan_optimizer.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    return Path(__file__).resolve().parents[2] / "build" / f"papers-{digest}.jsonl"


class Results:
    """The saved runs of one suite and seed."""

    def __init__(self, path: Path, suite: str, seed: int) -> None:
        self._path, self._suite, self._seed = path, suite, seed
        self._saved: dict[tuple[object, ...], dict] = {}
        for line in path.read_text().splitlines() if path.exists() else ():
            with contextlib.suppress(json.JSONDecodeError):  # A write was cut off, so that run is made again.
                entry = json.loads(line)
                self._saved[tuple(entry["run"])] = entry["result"]

    def get(self, trial: Trial) -> Run | None:
        saved = self._saved.get(self._key(trial))
        return None if saved is None else Run(*trial, **saved)

    def add(self, run: Run) -> None:
        key = self._key(Trial(run.case, run.method, run.limit))
        self._saved[key] = {name: value for name, value in vars(run).items() if name not in Trial._fields}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            file.write("\n" + json.dumps({"run": key, "result": self._saved[key]}))

    def _key(self, trial: Trial) -> tuple[object, ...]:
        return self._suite, self._seed, trial.case.name, trial.method, trial.limit
