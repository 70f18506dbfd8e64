"""Estimates what other instance types would save, in milliseconds, by a linear program in which pods may be split."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

import highspy
import numpy as np

from stowplan.groups.forecast.sources import use_key
from stowplan.groups.prices import node_price
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.provisioning.daemons import runs_on
from stowplan.provisioning.instance_types import builtin_types
from stowplan.provisioning.new_nodes import Shop
from stowplan.whatif.allocation import pods_on_nodes_in_use
from stowplan.whatif.pricing import catalog_of
from stowplan_optimizer.errors import InputError

Offer = tuple[float, Mapping[str, int], float]  # a node's price, its room beside the daemons, and how many there are
_FEWEST_NODES = 4  # A type so large that fewer would do leaves no room for a loss, and much of its own unused.


def saving_by_other_types(planned: Snapshot, kept: Iterable[str]) -> float | None:
    """The hourly saving on the nodes in use that are not `kept`. None if the catalogue does not know their cloud.

    The program is solved with and without the catalogue, and the real cost is taken to fall in the same ratio.
    """
    try:
        types = builtin_types(planned.nodes.values())
    except InputError:
        return None
    policy, nodes = catalog_of(planned).policy, pods_on_nodes_in_use(planned)
    shop, samples = Shop(planned, policy, types, ()), Snapshot()
    for option in shop.options(planned, zonal=False):
        shop.add(samples, option, option.node_name(0))
    filters = {pod.constraints.nodes: pod for pods in nodes.values() for pod in pods if not pod.daemon}
    barred = {each for each, pod in filters.items() if not any(runs_on(pod, node) for node in samples.nodes.values())}
    for name in kept:
        nodes.pop(name, None)
    nodes = {name: pods for name, pods in nodes.items() if barred.isdisjoint(pod.constraints.nodes for pod in pods)}
    own = [(node_price(planned.nodes[name], policy), _room(planned, name, pods), 1.0) for name, pods in nodes.items()]
    sizes = [_size(planned, pod) for pods in nodes.values() for pod in pods if not pod.daemon]
    total, largest = Counter[str](), Counter[str]()
    for size, count in Counter(sizes).items():
        total.update({name: amount * count for name, amount in size})
        largest |= Counter({name: amount for name, amount in size if name in ("cpu", "memory")})
    cost, offers = sum(price for price, *_ in own), list[Offer]()
    for name, node in samples.nodes.items():
        room = _room(samples, name, [pod for pod in samples.pods.values() if pod.node_name == name])
        if (price := node_price(node, policy)) * min(_FEWEST_NODES, len(own)) <= cost and largest <= room:
            offers.append((price, room, np.inf))
    before, after = _least_cost(own, total), _least_cost([*own, *offers], total)
    return max(0.0, cost * (1 - after / before)) if before and after else 0.0


def _size(snapshot: Snapshot, pod: Pod) -> frozenset[tuple[str, int]]:
    size = Counter(pod.requests)
    if snapshot.uses and (use := snapshot.uses.get(use_key(snapshot, pod))):
        size |= Counter(cpu=max(use.lowest.cpu), memory=use.lowest.memory)
    return frozenset(size.items())


def _room(snapshot: Snapshot, node: str, pods: Iterable[Pod]) -> Counter[str]:
    return Counter(snapshot.nodes[node].allocatable) - sum(
        (Counter(p.requests) for p in pods if p.daemon), Counter[str]()
    )


def _least_cost(offers: Sequence[Offer], total: Mapping[str, int]) -> float | None:
    program, rows = highspy.Highs(), np.arange(len(total), dtype=np.int32)
    program.silent()
    for _ in rows:
        program.addRow(1, np.inf, 0, rows[:0], np.zeros(0))
    for price, room, most in offers:
        shares = np.array([room.get(name, 0) / amount for name, amount in total.items()])
        program.addCol(price, 0, most, len(rows), rows, shares)
    program.run()
    return program.getObjectiveValue() if program.getModelStatus() == highspy.HighsModelStatus.kOptimal else None
