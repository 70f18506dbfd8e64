"""Finds another node for a promised pod, when kube-scheduler does not offer the planned one."""

from collections import Counter
from collections.abc import Collection

from stowplan.planner.arrivals.fitting import Fitter, Limits
from stowplan.planner.arrivals.ledger import Ledger
from stowplan.planner.arrivals.promises import Promise


def redirect(ledger: Ledger, promise: Promise, offered: Collection[str], barred: Collection[str]) -> bool:
    """Move the promise to one of the offered nodes, leaving the rest of its set where it is. False if none will do."""
    return _swap(ledger, promise, offered) or _move(ledger, promise, offered, barred)


def _swap(ledger: Ledger, promise: Promise, offered: Collection[str]) -> bool:
    """The scheduler takes pods in an order of its own, in which spread may call for a twin's node first."""
    pod, key = promise.pod, promise.admission.set_key
    if not (pod.needs.spread or pod.needs.affinity):
        return False
    for twin in ledger.promises.values():
        if twin.node not in offered or twin.passed_at is not None or twin.sent or twin.pod.shape != pod.shape:
            continue
        if twin.admission.set_key == key or (key.startswith("Pod/") and twin.admission.set_key.startswith("Pod/")):
            here, there = promise.node, twin.node
            ledger.redirect(promise, there)
            ledger.redirect(twin, here)
            return True
    return False


def _move(ledger: Ledger, promise: Promise, offered: Collection[str], barred: Collection[str]) -> bool:
    pod, pod_set = promise.pod, ledger.pod_set(promise.admission.set_key)
    crowd: Counter[str | None] = pod_set.crowding(ledger.state.nodes)
    if planned := ledger.state.nodes.get(promise.node):
        crowd[pod_set.domain_of(planned)] -= 1
    with ledger.state.without(pod):
        node = Fitter(ledger, Limits(barred, {pod.key: offered})).choose(pod, pod_set, crowd)
    ledger.room.touch(promise.node)
    if node is not None:
        ledger.redirect(promise, node)
        ledger.changes.room = True
    return node is not None
