"""Which hosts each kind of pod may come to, written briefly."""

from collections import defaultdict
from collections.abc import Collection, Hashable
from itertools import zip_longest

from stowplan.services.translation.scene import Kind, Scene

_BLOCK = 64


class Pools:
    """Names sets of nodes. All the nodes but a few take few names, since each full block of nodes has one."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._position = {name: number for number, name in enumerate(scene.nodes)}
        self._open = frozenset(name for name, node in scene.nodes.items() if node.open)
        self._names: dict[frozenset[str], list[str]] = {}
        self._allowed: dict[Hashable, frozenset[str]] = {}
        self._blocks: dict[frozenset[str], dict[int, list[str]]] = {}
        self._pool_names: dict[tuple[str, ...], str] = {}

    @property
    def pools(self) -> dict[str, list[str]]:
        return {name: list(hosts) for hosts, name in self._pool_names.items()}

    def names(self, nodes: frozenset[str], *, but: Collection[str] = ()) -> list[str]:
        """Names of hosts and pools that together stand for these nodes."""
        host_of = self._scene.host_of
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

    def for_kind(self, kind: Kind) -> tuple[str, ...] | None:
        """The hosts that its pods may come to, or None for all."""
        scene = self._scene
        allowed = self._reachable(kind)
        closed = {node for key, domain in kind.closed for node in scene.domains(key).get(domain, ())} & allowed
        if kind.placed and (closed or len(allowed) < len(scene.nodes)):
            # The start must stay valid, and may have put a pod where the Problem itself would not.
            reached = {node for node, home in zip_longest(kind.places, kind.homes) if node != home}
            closed -= reached
            allowed = allowed if reached <= allowed else allowed | reached
        return tuple(self.names(allowed, but=closed)) if closed or len(allowed) < len(scene.nodes) else None

    def _reachable(self, kind: Kind) -> frozenset[str]:
        scene = self._scene
        eligible = scene.state.eligible_nodes(kind.sample)
        only_open = kind.placed and not scene.task.relaxed
        question = (eligible, only_open, frozenset(kind.only))
        if question not in self._allowed:
            nodes = set(self._open if only_open else scene.nodes) & eligible
            for key, values in kind.only:
                domains = scene.domains(key)
                nodes &= {
                    node for domain in (domains if values is None else values) for node in domains.get(domain, ())
                }
            self._allowed[question] = frozenset(nodes)
        return self._allowed[question]

    def _blocks_of(self, nodes: frozenset[str]) -> dict[int, list[str]]:
        if nodes not in self._blocks:
            blocks = self._blocks[nodes] = defaultdict(list)
            for node in sorted(nodes, key=self._position.__getitem__):
                blocks[self._position[node] // _BLOCK].append(self._scene.host_of[node])
        return self._blocks[nodes]

    def _pool(self, hosts: list[str]) -> str:
        return self._pool_names.setdefault(tuple(hosts), f"p{len(self._pool_names)}")
