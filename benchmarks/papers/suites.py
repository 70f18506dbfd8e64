"""What each suite runs, what its table shows, and the target that `auto` is held to."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from benchmarks.papers import cases
from benchmarks.papers.runs import Case, Run, mean_gap

Groups = dict[str, list[Run]]
Column = tuple[str, Callable[[list[Run]], str]]


@dataclass(frozen=True)
class Quick:
    """The default run, which is sized so that all suites together take about ten minutes."""

    sample: int | None  # instances of each group for `auto`; None for all
    compared: int  # instances in all for every method, taken from the groups in turn
    limit: float = float("inf")  # cuts the time limit of the sample
    compared_limit: float = float("inf")


@dataclass(frozen=True)
class Suite:
    title: str
    about: str
    cases: Callable[[Path, int], list[Case]]
    methods: tuple[str, ...]  # the paper's own
    columns: tuple[Column, ...]
    target: str
    is_met: Callable[[Groups], bool]
    quick: Quick
    needs_data: bool = True


def _percent(gap: float) -> str:
    return f"{gap:.2f}%" if gap < float("inf") else "nothing placed"


def _every(groups: Groups, *, but: str = "") -> list[Run]:
    return [run for name, runs in groups.items() if name != but for run in runs]


def _share(runs: list[Run], counts: Callable[[Run], bool]) -> float:
    return fmean(map(counts, runs)) if runs else 0.0


def _moves_are_right(groups: Groups) -> bool:
    by_hosts = defaultdict(list)
    for name, runs in groups.items():  # in order of alpha
        by_hosts[name.partition(",")[0]].append(fmean(run.moves for run in runs))
    falling = all(earlier >= later for moves in by_hosts.values() for earlier, later in pairwise(moves))
    return falling and all(run.gap <= 2 for run in _every(groups))


def _periodic_is_close(groups: Groups) -> bool:
    return all((run.proved_gap if run.case.group.startswith("large") else run.gap) <= 0.5 for run in _every(groups))


def _small_temporal_is_met(groups: Groups) -> bool:
    optimal, better = _share(groups["solved"], lambda run: run.matches), _share(groups["open"], lambda run: run.beats)
    return optimal >= 100 / 113 and better >= 10 / 47


_GAP: Column = ("Mean gap", lambda runs: _percent(mean_gap(runs)))
_WORST: Column = ("Worst", lambda runs: _percent(max(run.gap for run in runs)))
_PROVED: Column = ("Over the proved bound", lambda runs: _percent(fmean(run.proved_gap for run in runs)))
_COST: Column = ("Mean cost", lambda runs: f"{-fmean(run.objective for run in runs):,.1f}")
_MOVES: Column = ("Moves", lambda runs: f"{fmean(run.moves for run in runs):,.0f}")
_MATCHED: Column = ("Matched or beaten", lambda runs: str(sum(run.matches for run in runs)))
_BEATEN: Column = ("Beaten", lambda runs: str(sum(run.beats for run in runs)))

SUITES = {
    "elastic": Suite(
        "Elastic services",
        "Generated as in the paper. The gap is to the tightest bound proved, as a share of the answer's value.",
        cases.elastic,
        ("elastic-columns", "elastic-ip"),
        (_GAP, _WORST),
        "within 0.1%",
        lambda groups: all(run.gap <= 0.1 for run in _every(groups)),
        Quick(sample=1, compared=1),
        needs_data=False,
    ),
    "moves": Suite(
        "Elastic services with move costs",
        "A running placement and 20% new machines; a move costs alpha times the machine's value. Gaps are as above.",
        cases.moves,
        ("elastic-columns",),
        (_GAP, _WORST, _MOVES),
        "proved within 2%, with fewer moves as alpha grows",
        _moves_are_right,
        Quick(sample=1, compared=2),
        needs_data=False,
    ),
    "partition": Suite(
        "Set partitioning",
        "Items of 12 to 40 on hosts of 100. The gap is over the material bound.",
        cases.partition,
        ("partition-columns-parallel",),
        (_COST, _GAP),
        "the material bound",
        lambda groups: all(run.matches for run in _every(groups)),
        Quick(sample=1, compared=1),
        needs_data=False,
    ),
    "bpplib": Suite(
        "BPPLIB",
        "The gap is over the known optimum.",
        cases.bpplib,
        ("partition-columns",),
        (_MATCHED, _GAP),
        "95% of the optima, Hard28 aside",
        lambda groups: _share(_every(groups, but="hard28"), lambda run: run.matches) >= 0.95,
        Quick(sample=3, compared=2),
    ),
    "periodic": Suite(
        "Periodic demand",
        "The paper's six scenarios. The gap is over the peak bound, which is weak for large tasks.",
        cases.periodic,
        ("periodic-columns", "min-max", "best-fit-decreasing", "min-max-module"),
        (_COST, _GAP, _PROVED),
        "within 0.5% of the peak bound; for large tasks, of the proved bound",
        _periodic_is_close,
        Quick(sample=1, compared=1),
        needs_data=False,
    ),
    "temporal-large": Suite(
        "Lifetimes and fire-ups, 500 and 1,000 jobs",
        "The cost is servers plus fire-ups. The gap is over the paper's mean for the group's five instances.",
        cases.temporal_large,
        ("recovery", "clh", "best-fit"),
        (_COST, _GAP),
        "every group's mean at or below the paper's",
        lambda groups: all(mean_gap(runs) <= 1e-9 for runs in groups.values()),
        Quick(sample=None, compared=1, limit=1.5, compared_limit=8),
    ),
    "temporal-small": Suite(
        "Lifetimes and fire-ups, up to 200 jobs",
        "The cost is servers plus fire-ups. The gap is over the best published value.",
        cases.temporal_small,
        ("recovery", "m1"),
        (_MATCHED, _BEATEN, _GAP),
        "100 of the 113 optima, and new best values on 10 of the 47 open instances",
        _small_temporal_is_met,
        Quick(sample=None, compared=2, limit=0.6, compared_limit=4),
    ),
    "vector": Suite(
        "Vector bin packing",
        "The instances of Mommessin, Erlebach and Shakhlevich. The gap is over the best known value.",
        cases.vector,
        ("packing-vectors", "first-fit"),
        (_MATCHED, _BEATEN, _GAP),
        "90% matched or beaten",
        lambda groups: _share(_every(groups), lambda run: run.matches) >= 0.9,
        Quick(sample=20, compared=4),
    ),
}
