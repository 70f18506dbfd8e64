"""Reorders valid hops so that a plan pays as it goes, and can be cut short after any release."""

from collections import defaultdict
from collections.abc import Iterator

from stowplan.planner.board import Hop
from stowplan.planner.round import Round


def pace(round_: Round, hops: list[Hop]) -> list[Hop]:
    """The binds, then the nodes that save most for each move, each with only the hops that it waits for.

    The board is at the end of the hops, and is left there. Where a rule refuses the new order, the old one stays.
    """
    board, end = round_.board, dict(round_.board.away)
    waits_for = _prerequisites(round_, hops)
    taken: dict[int, Hop] = {}
    for goal in _goals(round_, hops):
        needed, stack = set(), list(goal)
        while stack:
            if (number := stack.pop()) not in taken and number not in needed:
                needed.add(number)
                stack += waits_for[number]
        taken |= {number: hops[number] for number in sorted(needed)}
    paced = list(taken.values())
    alike = next((number for number, hop in enumerate(hops) if hop is not paced[number]), len(hops))
    board.undo(hops[alike:])
    for pod, _, target in paced[alike:]:
        if target is not None and board.why_not(pod, target):
            board.show(end)
            return hops
        board.put(pod, target)
    return paced


def _prerequisites(round_: Round, hops: list[Hop]) -> list[list[int]]:
    """For each hop, the earlier ones that left its target, moved its pod, or may share a spread or affinity with it."""
    left: dict[str | None, list[int]] = defaultdict(list)
    latest: dict[object, int] = {}
    found = []
    for number, (pod, source, target) in enumerate(hops):
        threads = [pod.key, *round_.harm.bonds_of(pod)]
        found.append(left[target] + [latest[thread] for thread in threads if thread in latest])
        latest |= dict.fromkeys(threads, number)
        left[source].append(number)
    return found


def _goals(round_: Round, hops: list[Hop]) -> Iterator[list[int]]:
    board = round_.board
    emptying: dict[str, list[int]] = defaultdict(list)
    for number, hop in enumerate(hops):
        if hop.source is not None and not board.tenants[board.position[hop.source]]:
            emptying[hop.source].append(number)
    yield [number for number, hop in enumerate(hops) if hop.source is None]
    yield from (emptying[node] for node in sorted(emptying, key=lambda node: -board.prices[node] / len(emptying[node])))
    yield list(range(len(hops)))
