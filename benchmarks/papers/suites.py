"""The suites, one for each kind of problem: their instances, the methods compared, and their tables' columns."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from benchmarks.papers import cases
from benchmarks.papers.runs import Case, Run, mean_gap

Groups = dict[str, list[Run]]
Column = tuple[str, Callable[[list[Run]], str]]


@dataclass(frozen=True)
class Suite:
    title: str
    about: str
    cases: Callable[[Path, int], list[Case]]
    methods: tuple[str, ...]  # the paper's own
    columns: tuple[Column, ...]
    paper_limit: float  # the seconds that the paper gave its own methods, or that they took
    needs_data: bool = True


def _percent(gap: float) -> str:
    return f"{gap:z.2f}%" if gap < float("inf") else "nothing placed"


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
        paper_limit=900,
        needs_data=False,
    ),
    "moves": Suite(
        "Elastic services with move costs",
        "A running placement and 20% new machines; a move costs alpha times the machine's value. Gaps are as above.",
        cases.moves,
        ("elastic-columns",),
        (_GAP, _WORST, _MOVES),
        paper_limit=900,
        needs_data=False,
    ),
    "partition": Suite(
        "Set partitioning",
        "Items of 12 to 40 on hosts of 100. The gap is over the material bound.",
        cases.partition,
        ("partition-columns-parallel",),
        (_COST, _GAP),
        paper_limit=378,
        needs_data=False,
    ),
    "bpplib": Suite(
        "BPPLIB",
        "The gap is over the known optimum.",
        cases.bpplib,
        ("partition-columns",),
        (_MATCHED, _GAP),
        paper_limit=1320,  # what the set partitioning paper's took for 1,000 items
    ),
    "periodic": Suite(
        "Periodic demand",
        "The paper's six scenarios. The gap is over the peak bound, which is weak for large tasks.",
        cases.periodic,
        ("periodic-columns", "min-max", "best-fit-decreasing", "min-max-module"),
        (_COST, _GAP, _PROVED),
        paper_limit=340,
        needs_data=False,
    ),
    "temporal-large": Suite(
        "Lifetimes and fire-ups, 500 and 1,000 jobs",
        "The cost is servers plus fire-ups. The gap is over the paper's mean for the group's five instances.",
        cases.temporal_large,
        ("recovery", "clh", "best-fit"),
        (_COST, _GAP),
        paper_limit=1800,
    ),
    "temporal-small": Suite(
        "Lifetimes and fire-ups, up to 200 jobs",
        "The cost is servers plus fire-ups. The gap is over the best published value.",
        cases.temporal_small,
        ("recovery", "m1"),
        (_MATCHED, _BEATEN, _GAP),
        paper_limit=1800,
    ),
    "vector": Suite(
        "Vector bin packing",
        "The instances of Mommessin, Erlebach and Shakhlevich. The gap is over the best known value.",
        cases.vector,
        ("packing-vectors", "first-fit"),
        (_MATCHED, _BEATEN, _GAP),
        paper_limit=60,  # The paper states no time. Its methods end by themselves.
    ),
}
