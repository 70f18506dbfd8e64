"""The list of methods that `solve` can run, with the features that each supports. Their code is imported on use."""

from __future__ import annotations

import difflib
import importlib
from dataclasses import dataclass
from typing import TYPE_CHECKING

from stowplan_optimizer.errors import InputError
from stowplan_optimizer.methods.features import Feature, features_of, in_words

if TYPE_CHECKING:
    from stowplan_optimizer.instance import Instance
    from stowplan_optimizer.stop_criterion import StopCriterion


@dataclass(frozen=True)
class Method:
    """A named way to solve a problem. `takes` lists the features of the model that it supports."""

    name: str
    entry: str  # `module:function` within stowplan_optimizer
    summary: str
    paper: str | None
    takes: frozenset[Feature]

    def run(self, instance: Instance, criterion: StopCriterion, seed: int) -> None:
        """Offer answers and bounds to the incumbent. Raises `InputError` for a problem that the method cannot take."""
        if self.takes != _EVERYTHING:
            self._refuse_others(features_of(instance))
        module, _, function = self.entry.partition(":")
        getattr(importlib.import_module(f"stowplan_optimizer.{module}"), function)(instance, criterion, seed)

    def _refuse_others(self, features: frozenset[Feature]) -> None:
        if lacking := features - self.takes:
            able = " or ".join([other.name for other in METHODS.values() if features <= other.takes][:2])
            raise InputError(f"the method {self.name} cannot take a problem with {in_words(lacking)}; use {able}")


def find(name: str) -> Method:
    if name not in METHODS:
        guess = "".join(f" (did you mean {close}?)" for close in difflib.get_close_matches(name, METHODS, 1))
        raise InputError(f"there is no method {name!r}{guess}; `stowplan methods` lists them")
    return METHODS[name]


def too_large(name: str, why: str, instead: str = "auto") -> InputError:
    """What a method raises, before it starts, for a problem that it would not finish."""
    return InputError(f"the method {name} would not finish: {why}; use {instead}")


def _paper(paper: str | None, takes: frozenset[Feature], *methods: tuple[str, str, str]) -> list[Method]:
    return [Method(name, f"methods.{entry}", summary, paper, takes) for name, entry, summary in methods]


_EVERYTHING = frozenset(Feature)
_VECTORS = frozenset({Feature.VECTORS, Feature.CURVES})
_ELASTIC = _VECTORS | {
    Feature.HOST_TYPES,
    Feature.OPTIONAL,
    Feature.EXTRAS,
    Feature.PER_HOST,
    Feature.ELIGIBILITY,
    Feature.MOVE_COSTS,
    Feature.ANTI_COLLOCATION,
}

_LISTED = [
    Method("auto", "auto:run", "greedy start, local search and column generation", None, _EVERYTHING),
    *_paper(
        "set-partitioning",
        frozenset(),
        ("full-set", "full_set:basic", "integer program over every block that fits"),
        ("full-set-size", "full_set:size_restricted", "the same over blocks of about the mean size"),
        ("full-set-load", "full_set:load_restricted", "the same over well-filled blocks from shuffled passes"),
        ("partition-columns", "partition_columns:basic", "column generation, priced by a knapsack"),
        ("partition-columns-parallel", "partition_columns:parallel", "the same on groups of 50 items"),
    ),
    *_paper(
        "vector-bin-packing",
        _VECTORS,
        ("vector-ip", "programs.packing:vector_program", "the integer program"),
        ("packing-vectors", "packing_vectors:run", "PackingVectors: rounds the linear program, or first fit"),
        ("packing-vectors-greedy", "packing_vectors:greedy", "the same, always with greedy rounding"),
        ("packing-vectors-iterative", "packing_vectors:iterative", "the same, always with iterative rounding"),
        ("vector-quadratic", "packing_vectors:quadratic", "the sum of squares, by successive linearisation"),
        ("first-fit", "packing_vectors:first_fit", "each item onto the first host with room"),
    ),
    *_paper(
        "periodic-demand",
        frozenset({Feature.WAVES}),
        ("periodic-columns", "periodic_columns:run", "column generation, priced by the periodic knapsack"),
        ("best-fit-decreasing", "periodic:best_fit_decreasing", "each task where the peak becomes highest"),
        ("min-max", "periodic:min_max", "each task where the peak becomes lowest, on the fewest hosts"),
        ("min-max-module", "periodic:min_max_module", "the same with every task at its own peak"),
        ("peak-bound", "periodic:peak_bound", "the peak of all demand as a bound, beside a first fit answer"),
    ),
    *_paper(
        "temporal-bin-packing",
        frozenset({Feature.LIFETIMES, Feature.VECTORS}),
        ("m1", "programs.packing:m1", "integer program with a state for every server and moment"),
        ("m2", "programs.packing:m2", "the smaller and weaker program, indexed by jobs"),
        ("smm", "programs.packing:smm", "integer program for the fewest servers, blind to fire-ups"),
        ("best-fit", "temporal_heuristics:best_fit", "each arriving job onto the fullest server with room"),
        ("clh", "temporal_heuristics:look_ahead", "best fit that looks two arrivals ahead"),
        ("recovery", "recovery:run", "clh, then m1 on the jobs around one fire-up after another"),
    ),
    *_paper(
        "temporal-bin-packing",
        frozenset({Feature.LIFETIMES}),
        ("temporal-columns", "temporal_columns:run", "the column generation bound, priced by labelling"),
    ),
    *_paper(
        "elastic-services",
        _ELASTIC,
        ("elastic-ip", "programs.direct:integer_program", "the direct integer program"),
        ("elastic-columns", "elastic_columns:run", "column generation, priced by matching or assignment"),
    ),
    *_paper(
        None,
        _EVERYTHING - {Feature.DEVICES},
        ("cp-sat", "programs.direct:cp_sat", "OR-Tools' CP-SAT on the direct model, as a peer"),
    ),
]
METHODS = {method.name: method for method in _LISTED}
