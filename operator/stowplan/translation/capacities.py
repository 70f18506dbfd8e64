"""The size of each class of pods, the room that staying pods leave on each node, and the nodes that a class may use."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from itertools import zip_longest

from stowplan.model.objects import Node, Pod
from stowplan.translation.builder import NODE, ProblemBuilder
from stowplan.translation.pod_classes import PodClass

Amounts = Mapping[str, int]
_LARGEST = 10**18


class Capacities:
    """An overfull node may keep what it has, and is closed to pods that ask for what it lacks."""

    def __init__(
        self, builder: ProblemBuilder, demand: Callable[[Pod], Amounts], capacity: Callable[[Node], Amounts]
    ) -> None:
        self._builder = builder
        self._open = frozenset(name for name, node in builder.nodes.items() if node.open)
        self._allowed: dict[Hashable, frozenset[str]] = {}
        self.sizes = {each: _capped(demand(each.sample), each.size) for each in builder.classes}
        self._users: dict[str, list[PodClass]] = defaultdict(list)
        for each, size in self.sizes.items():
            for resource in filter(size.get, size):
                self._users[resource].append(each)
        taken = self._loads((demand(pod), [node]) for pod, node in builder.fixed)
        loads = self._loads((size, each.places) for each, size in self.sizes.items())
        self.rooms: dict[str, dict[str, int]] = {name: {} for name in builder.nodes}
        for name, node in builder.nodes.items():
            total = {**capacity(node), **builder.room[name]} if builder.room else capacity(node)
            for resource, users in self._users.items():
                room, load = total.get(resource, 0) - taken[resource][name], loads[resource][name]
                if load > max(room, 0) and not builder.task.relaxed:
                    builder.close(users, NODE, [name])
                self.rooms[name][resource] = min(max(room, load), _LARGEST)

    def _loads(self, placed: Iterable[tuple[Amounts, list[str]]]) -> dict[str, dict[str, int]]:
        """Sums sizes, each given with the nodes that hold it, by resource and node."""
        loads: dict[str, dict[str, int]] = {resource: defaultdict(int) for resource in self._users}
        for size, nodes in placed if loads else ():
            for resource, load in loads.items():
                for node in nodes if (amount := size.get(resource, 0)) else ():
                    load[node] += amount
        return loads

    def hosts_for(self, each: PodClass) -> tuple[str, ...] | None:
        """The hosts and pools that its pods may come to, or None for all."""
        if each.role.move_weight is None:
            return ()
        builder, allowed = self._builder, self._reachable(each)
        closed = {node for key, domain in each.closed for node in builder.domains(key).get(domain, ())} & allowed
        if each.places and (closed or len(allowed) < len(builder.nodes)):
            # The start must stay valid, and may have put a pod where the Problem itself would not.
            reached = {node for node, home in zip_longest(each.places, each.homes) if node != home}
            closed -= reached
            allowed = allowed if reached <= allowed else allowed | reached
        return tuple(builder.pools.names(allowed, but=closed)) if closed or len(allowed) < len(builder.nodes) else None

    def _reachable(self, each: PodClass) -> frozenset[str]:
        builder = self._builder
        eligible, only_open = builder.eligible_nodes(each.sample), bool(each.places) and not builder.task.relaxed
        if (question := (eligible, only_open, frozenset(each.only))) not in self._allowed:
            nodes = set(self._open if only_open else builder.nodes) & eligible
            for key, values in each.only:
                domains = builder.domains(key)
                nodes &= {node for name in (domains if values is None else values) for node in domains.get(name, ())}
            self._allowed[question] = frozenset(nodes)
        return self._allowed[question]


def _capped(size: Amounts, more: Amounts) -> Amounts:
    if more or max(size.values(), default=0) > _LARGEST:
        return {resource: min(amount, _LARGEST) for resource, amount in {**size, **more}.items()}
    return size
