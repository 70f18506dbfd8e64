"""Reorders valid hops so that a plan pays as it goes, and can be cut short after any release."""

from collections import defaultdict
from collections.abc import Iterator

from stowplan.planning.planning_pass import PlanningPass
from stowplan.planning.trial import Hop


def pace(pass_: PlanningPass, hops: list[Hop]) -> list[Hop]:
    """The binds, then the nodes that save most for each move, each with only the hops that it waits for.

    The board is at the end of the hops, and is left there. Where a rule refuses the new order, the old one stays.
    """
    trial, end = pass_.trial, dict(pass_.trial.away)
    waits_for = _prerequisites(pass_, hops)
    taken: dict[int, Hop] = {}
    for goal in _goals(pass_, hops):
        needed, stack = set(), list(goal)
        while stack:
            if (number := stack.pop()) not in taken and number not in needed:
                needed.add(number)
                stack += waits_for[number]
        taken |= {number: hops[number] for number in sorted(needed)}
    paced = list(taken.values())
    alike = next((number for number, hop in enumerate(hops) if hop is not paced[number]), len(hops))
    trial.undo(hops[alike:])
    for pod, _, target in paced[alike:]:
        if target is not None and trial.why_not(pod, target):
            trial.show(end)
            return hops
        trial.put(pod, target)
    return paced


def _prerequisites(pass_: PlanningPass, hops: list[Hop]) -> list[list[int]]:
    """For each hop, the earlier ones that left its target, moved its pod, or may share a spread or affinity with it."""
    left: dict[str | None, list[int]] = defaultdict(list)
    latest: dict[object, int] = {}
    found = []
    for number, (pod, source, target) in enumerate(hops):
        threads = [pod.key, *pass_.stranding.bonds_of(pod)]
        found.append(left[target] + [latest[thread] for thread in threads if thread in latest])
        latest |= dict.fromkeys(threads, number)
        left[source].append(number)
    return found


def _goals(pass_: PlanningPass, hops: list[Hop]) -> Iterator[list[int]]:
    trial = pass_.trial
    emptying: dict[str, list[int]] = defaultdict(list)
    for number, hop in enumerate(hops):
        if hop.source is not None and not trial.tenants[trial.position[hop.source]]:
            emptying[hop.source].append(number)
    yield [number for number, hop in enumerate(hops) if hop.source is None]
    yield from (emptying[node] for node in sorted(emptying, key=lambda node: -trial.prices[node] / len(emptying[node])))
    yield list(range(len(hops)))
