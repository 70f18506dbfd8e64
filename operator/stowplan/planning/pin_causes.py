"""Counts the pods that must stay by cause, and the nodes that each cause keeps by itself."""

from collections import defaultdict

from stowplan.plan.pinned import CAUSES, PinnedPods
from stowplan.planning.context import PlanningContext
from stowplan.state.pins import Ban

_BOTH_FLAGS = (Ban.SCRATCH, Ban.SYSTEM)


def pins_by_cause(context: PlanningContext) -> tuple[list[PinnedPods], int]:
    """The groups, largest first, and the number of pods in all of them."""
    state = context.trial.state
    of_replicas: dict[int, set[Ban]] = {}  # replicas share their first Pin, and so all the others
    pods: dict[Ban, list[str]] = defaultdict(list)
    on_node: dict[str, set[Ban]] = defaultdict(set)
    for key, pin in context.pins.items():
        if (pod := state.pods[key]).keeps_node and (node := state.node_of(pod)):
            if id(pin) not in of_replicas:
                of_replicas[id(pin)] = {each.ban for each in context.movability.pins(pod)} or {pin.ban}
            on_node[node] |= of_replicas[id(pin)]
            for ban in of_replicas[id(pin)]:
                pods[ban].append(key)

    def group(*bans: Ban) -> PinnedPods:
        keys = {key for ban in bans for key in pods[ban]}
        return PinnedPods(bans, len(keys), min(keys), sum(found <= set(bans) for found in on_node.values()))

    groups = [group(ban) for ban in CAUSES if pods.get(ban)]
    if set(_BOTH_FLAGS) in on_node.values():  # Neither flag alone frees such a node.
        groups.append(group(*_BOTH_FLAGS))
    return sorted(groups, key=lambda each: -each.pods), len({key for keys in pods.values() for key in keys})
