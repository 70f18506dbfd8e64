"""Vector bin packing by rounding a linear program: PackingVectors, its parts, and the paper's quadratic program.

`sharing` is the fractional solution: the share of each vector in each bin. Vectors that a rounding leaves over are
packed again, into new bins. Once the stop criterion is met, they are packed by first fit.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from stowplan_optimizer.instance import NOWHERE, Floats, Instance, Ints
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.programs.highs import LinearProgram
from stowplan_optimizer.methods.programs.linear_model import LinearModel, refuse_if_large
from stowplan_optimizer.stop_criterion import StopCriterion

_MOST_VECTORS = 50_000

Rounding = Callable[["Vectors", Floats], Ints]


class Vectors:
    """The copies still to be packed, and the least number of bins for which their linear program is feasible."""

    def __init__(self, hosts: EqualHosts, copies: Ints) -> None:
        self.size, self.share, self.room = hosts.size[copies], hosts.share[copies], hosts.room
        # The paper bisects for this number. Spreading every vector evenly shows that it is the material bound.
        self.fewest = max(1, math.ceil(self.share.sum(axis=0).max(initial=0) * (1 - 2e-9)))

    def linear_program(self) -> LinearProgram:
        model = LinearModel()
        sharing = model.variables((len(self.size), self.fewest), integer=False)
        model.add(model.rows(len(self.size), 1, 1)[:, None], sharing)
        capacity = model.rows((self.fewest, len(self.room)), upper=1 + 1e-8)
        model.add(capacity, sharing[:, :, None], self.share[:, None, :])
        return LinearProgram(model, sharing)

    def fill(self, pairs: Ints, bins: int) -> Ints:
        """Go through (vector, bin) pairs, and pack each vector at its first pair that has room."""
        packed, load = np.full(len(self.size), NOWHERE, np.int32), np.zeros((bins, len(self.room)))
        for vector, bin_ in pairs.tolist():
            if packed[vector] == NOWHERE and (load[bin_] + self.size[vector] <= self.room).all():
                packed[vector] = bin_
                load[bin_] += self.size[vector]
        return packed

    def first_fit(self) -> Ints:
        packed, load, opened = np.zeros(len(self.size), np.int32), np.zeros_like(self.size), 1
        for vector, size in enumerate(self.size):
            packed[vector] = bin_ = (load[:opened] + size <= self.room).all(axis=1).argmax()
            load[bin_] += size
            opened = max(opened, int(bin_) + 2)
        return packed


def _descending(sharing: Floats) -> Ints:
    return np.column_stack(np.unravel_index(np.argsort(-sharing, axis=None, kind="stable"), sharing.shape))


def _round_greedily(vectors: Vectors, sharing: Floats) -> Ints:
    return vectors.fill(_descending(sharing), sharing.shape[1])


def _round_iteratively(vectors: Vectors, sharing: Floats) -> Ints:
    """Pack the vectors that lie at least half in a bin whose utility is at least a half."""
    utility = (sharing**2).sum(axis=0) / np.maximum(sharing.sum(axis=0), 1e-12)
    chosen = (sharing >= 0.5 - 1e-9) & (utility >= 0.5 - 1e-9)
    if not chosen.any():  # where the paper's recursion would never end
        return _round_greedily(vectors, sharing)
    return vectors.fill(_descending(sharing * chosen)[: np.count_nonzero(chosen)], sharing.shape[1])


def _papers_choice(vectors: Vectors) -> Rounding | None:
    count, dimensions = vectors.size.shape
    if vectors.fewest >= count / 2:
        return None
    return _round_greedily if vectors.fewest**2 * dimensions <= count else _round_iteratively


def climb(program: LinearProgram, sharing: Floats, criterion: StopCriterion) -> Floats:
    """Raise the sum of squares by maximising its tangent, until that no longer helps: a local maximum only."""
    while (following := program.maximise(sharing, criterion)) is not None:
        if (following**2).sum() <= (sharing**2).sum() + 1e-7:
            break
        sharing = following
    return sharing


def _pack(
    name: str,
    choose: Callable[[Vectors], Rounding | None],
    instance: Instance,
    criterion: StopCriterion,
    seed: int,
    *,
    climbs: bool = False,
) -> None:
    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond(name, _MOST_VECTORS)
    bins, left = np.full(len(hosts), NOWHERE, np.int32), np.arange(len(hosts), dtype=np.int32)
    hosts.prove(Vectors(hosts, left).fewest)
    while len(left):
        vectors, sharing = Vectors(hosts, left), None
        if rounding := choose(vectors):
            refuse_if_large(name, len(left) * vectors.fewest, 1 + len(hosts.room), instead="first-fit or auto")
            program = vectors.linear_program()
            sharing = program.maximise(np.zeros((len(left), vectors.fewest)), criterion)
            if climbs and sharing is not None:
                sharing = climb(program, sharing, criterion)
        packed = vectors.first_fit() if rounding is None or sharing is None else rounding(vectors, sharing)
        bins[left[packed != NOWHERE]] = packed[packed != NOWHERE] + bins.max() + 1
        left = left[packed == NOWHERE]
    hosts.offer(bins)


run = partial(_pack, "packing-vectors", _papers_choice)
greedy = partial(_pack, "packing-vectors-greedy", lambda _: _round_greedily)
iterative = partial(_pack, "packing-vectors-iterative", lambda _: _round_iteratively)
quadratic = partial(_pack, "vector-quadratic", lambda _: _round_greedily, climbs=True)
first_fit = partial(_pack, "first-fit", lambda _: None)
