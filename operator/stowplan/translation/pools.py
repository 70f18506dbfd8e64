"""Which hosts each kind of pod may come to, written briefly."""

from collections import defaultdict
from collections.abc import Collection, Hashable
from itertools import zip_longest

from stowplan.translation.builder import PodClass, ProblemBuilder

_BLOCK = 64


class HostPools:
    """Names sets of nodes. All the nodes but a few take few names, since each full block of nodes has one."""

    def __init__(self, builder: ProblemBuilder) -> None:
        self._builder = builder
        self._position = {name: number for number, name in enumerate(builder.nodes)}
        self._open = frozenset(name for name, node in builder.nodes.items() if node.open)
        self._names: dict[frozenset[str], list[str]] = {}
        self._allowed: dict[Hashable, frozenset[str]] = {}
        self._blocks: dict[frozenset[str], dict[int, list[str]]] = {}
        self._pool_names: dict[tuple[str, ...], str] = {}

    @property
    def pools(self) -> dict[str, list[str]]:
        return {name: list(hosts) for hosts, name in self._pool_names.items()}

    def names(self, nodes: frozenset[str], *, but: Collection[str] = ()) -> list[str]:
        """Names of hosts and pools that together stand for these nodes."""
        host_of = self._builder.host_of
        if not but:
            if nodes not in self._names:
                hosts = [host_of[node] for node in sorted(nodes, key=self._position.__getitem__)]
                self._names[nodes] = [self._pool(hosts)] if len(hosts) > 1 else hosts
            return self._names[nodes]
        torn, left_out = {self._position[node] // _BLOCK for node in but}, {host_of[node] for node in but}
        names: list[str] = []
        for number, hosts in self._blocks_of(nodes).items():
            names += [host for host in hosts if host not in left_out] if number in torn else [self._pool(hosts)]
        return names

    def for_pod_class(self, pod_class: PodClass) -> tuple[str, ...] | None:
        """The hosts that its pods may come to, or None for all."""
        builder = self._builder
        allowed = self._reachable(pod_class)
        closed = {node for key, domain in pod_class.closed for node in builder.domains(key).get(domain, ())} & allowed
        if pod_class.placed and (closed or len(allowed) < len(builder.nodes)):
            # The start must stay valid, and may have put a pod where the Problem itself would not.
            reached = {node for node, home in zip_longest(pod_class.places, pod_class.homes) if node != home}
            closed -= reached
            allowed = allowed if reached <= allowed else allowed | reached
        return tuple(self.names(allowed, but=closed)) if closed or len(allowed) < len(builder.nodes) else None

    def _reachable(self, pod_class: PodClass) -> frozenset[str]:
        builder = self._builder
        eligible = builder.state.eligible_nodes(pod_class.sample)
        only_open = pod_class.placed and not builder.task.relaxed
        question = (eligible, only_open, frozenset(pod_class.only))
        if question not in self._allowed:
            nodes = set(self._open if only_open else builder.nodes) & eligible
            for key, values in pod_class.only:
                domains = builder.domains(key)
                nodes &= {
                    node for domain in (domains if values is None else values) for node in domains.get(domain, ())
                }
            self._allowed[question] = frozenset(nodes)
        return self._allowed[question]

    def _blocks_of(self, nodes: frozenset[str]) -> dict[int, list[str]]:
        if nodes not in self._blocks:
            blocks = self._blocks[nodes] = defaultdict(list)
            for node in sorted(nodes, key=self._position.__getitem__):
                blocks[self._position[node] // _BLOCK].append(self._builder.host_of[node])
        return self._blocks[nodes]

    def _pool(self, hosts: list[str]) -> str:
        return self._pool_names.setdefault(tuple(hosts), f"p{len(self._pool_names)}")
