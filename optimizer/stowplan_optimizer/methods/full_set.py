"""The set partitioning paper's "full set" method: list candidate blocks, then choose a partition among them.

A *block* is a set of items that fits on one host.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from stowplan_optimizer.instance import Floats, Instance, Lists
from stowplan_optimizer.instance.arrays import owners
from stowplan_optimizer.methods import too_large
from stowplan_optimizer.methods.equal_hosts import EqualHosts
from stowplan_optimizer.methods.programs import highs
from stowplan_optimizer.methods.programs.linear_model import Hint, LinearModel, SolverResult
from stowplan_optimizer.stop_criterion import StopCriterion

Block = tuple[int, ...]

_MOST_BLOCKS = 30_000
_MOST_LISTED_COPIES = 200
_MOST_SHUFFLED_COPIES = 20_000
_PASSES = 40
_FULL_ENOUGH = 0.98  # the paper leaves its epsilon open


def basic(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    # No block is missing, so the program's bound is a proof.
    _partition(hosts, _every_block("full-set", hosts, 1, len(hosts)), seed).prove(instance, criterion)


def size_restricted(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    sizes, room = _sizes(hosts)
    mean_length = min(room / sizes.mean(), len(sizes)) if sizes.any() else len(sizes)
    fewest, most = math.ceil(mean_length / 2), math.floor(mean_length * 1.5)
    _partition(hosts, _every_block("full-set-size", hosts, fewest, most), seed, start=False)
    if criterion.incumbent.placement is None:  # a large item may need a smaller block than the paper allows
        _partition(hosts, _every_block("full-set-size", hosts, 1, most), seed)


def load_restricted(instance: Instance, criterion: StopCriterion, seed: int) -> None:
    hosts = EqualHosts(instance, criterion)
    hosts.refuse_beyond("full-set-load", _MOST_SHUFFLED_COPIES)
    random, listing = np.random.default_rng(seed), criterion.part(0.3)
    passes = [list(_filled_blocks(hosts, random))]
    while len(passes) < _PASSES and sum(map(len, passes)) < _MOST_BLOCKS and not listing.is_met():
        passes.append(list(_filled_blocks(hosts, random)))
    passes.sort(key=len)
    _partition(hosts, list(dict.fromkeys(block for blocks in passes for block in blocks)), seed)


def _sizes(hosts: EqualHosts) -> tuple[Floats, float]:
    """There is one resource, or none."""
    return hosts.size.sum(axis=1), float(hosts.room.sum())


def _every_block(name: str, hosts: EqualHosts, fewest: int, most: int) -> list[Block]:
    def extensions(block: Block, first: int, free: float) -> Iterator[Block]:
        for position in range(first, len(order) if len(block) < most else 0):
            if sizes[position] > free:
                return
            yield (longer := (*block, order[position]))
            yield from extensions(longer, position + 1, free - sizes[position])

    hosts.refuse_beyond(name, _MOST_LISTED_COPIES)
    unsorted, room = _sizes(hosts)
    order, sizes = np.argsort(unsorted, kind="stable").tolist(), np.sort(unsorted).tolist()
    seen = list(islice(extensions((), 0, room), 10 * _MOST_BLOCKS))
    blocks = [block for block in seen if len(block) >= fewest]
    if len(blocks) > _MOST_BLOCKS or len(seen) == 10 * _MOST_BLOCKS:
        raise too_large(name, f"more than {_MOST_BLOCKS:,} blocks fit", "full-set-load or partition-columns")
    return sorted(blocks, key=len, reverse=True)


def _filled_blocks(hosts: EqualHosts, random: np.random.Generator) -> Iterator[Block]:
    """One partition: go round the shuffled items, and take each that fits until the block is nearly full."""
    sizes, room = _sizes(hosts)
    order = random.permutation(len(sizes))
    waiting, position, left = sizes[order], 0, len(sizes)
    while left:
        block: list[int] = []
        load = 0.0
        while (load < room * _FULL_ENOUGH or not block) and (fits := waiting <= room - load).any():
            position = position + int(fits[position:].argmax()) if fits[position:].any() else int(fits.argmax())
            block.append(int(order[position]))
            load += waiting[position]
            waiting[position] = math.inf
        left -= len(block)
        yield tuple(sorted(block))


def _partition(hosts: EqualHosts, blocks: list[Block], seed: int, *, start: bool = True) -> SolverResult:
    """With `start`, the solver begins from the blocks that can be taken in their order, which must be a partition."""

    def offer(values: Floats) -> None:
        chosen = values[block] > 0.5
        bins = np.empty(len(hosts), np.int32)
        bins[members.values[chosen]] = block[chosen]
        hosts.offer(bins)

    if not blocks:
        return SolverResult(None, math.inf)
    members, model, hint = Lists.of(blocks), LinearModel(), None
    block = owners(members.start)
    model.constant = hosts.value
    taken = model.variables(len(blocks), profit=-hosts.price - hosts.fire_up_cost)
    model.add(model.rows(len(hosts), 1, 1)[members.values], taken[block])
    model.add(model.rows(1, upper=hosts.available), taken)
    if start:
        hint = Hint(taken, _in_order(blocks))
        offer(hint.values)
    result = highs.solve(model, hosts.criterion, seed, hint, offer)
    if result.values is not None:
        offer(result.values)
    return result


def _in_order(blocks: list[Block]) -> Floats:
    covered: set[int] = set()
    taken = np.zeros(len(blocks))
    for number, block in enumerate(blocks):
        if covered.isdisjoint(block):
            covered.update(block)
            taken[number] = 1
    return taken
