"""Turns hops into a plan's steps."""

from collections.abc import Collection, Sequence

from stowplan.plan.plan import Step
from stowplan.planning.trial import Hop


def steps_of(hops: Sequence[Hop], paid_after: Collection[str]) -> list[Step]:
    """A node that has held pods and ends with none is released after the last step that touches it."""
    last = {node: number for number, hop in enumerate(hops) for node in (hop.source, hop.target)}
    emptied = {hop.source for hop in hops if hop.source is not None and hop.source not in paid_after}
    steps = []
    for number, (pod, source, target) in enumerate(hops):
        steps.append(Step("bind" if source is None else "evict" if target is None else "move", pod.key, source, target))
        steps += [Step("release", source=node) for node in (source, target) if node in emptied and last[node] == number]
    return steps
