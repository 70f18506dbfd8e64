"""Writes sets of nodes briefly, as the Problem's pools of hosts."""

from collections import defaultdict
from collections.abc import Collection, Mapping

_BLOCK = 64


class HostPools:
    """Names sets of nodes. All the nodes but a few take few names, since each full block of nodes has one."""

    def __init__(self, host_of: Mapping[str, str]) -> None:
        self._host_of = host_of
        self._position = {name: number for number, name in enumerate(host_of)}
        self._names: dict[frozenset[str], list[str]] = {}
        self._blocks: dict[frozenset[str], dict[int, list[str]]] = {}
        self._pool_names: dict[tuple[str, ...], str] = {}

    @property
    def pools(self) -> dict[str, list[str]]:
        return {name: list(hosts) for hosts, name in self._pool_names.items()}

    def names(self, nodes: frozenset[str], *, but: Collection[str] = ()) -> list[str]:
        """Names of hosts and pools that together stand for these nodes."""
        host_of = self._host_of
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

    def _blocks_of(self, nodes: frozenset[str]) -> dict[int, list[str]]:
        if nodes not in self._blocks:
            blocks = self._blocks[nodes] = defaultdict(list)
            for node in sorted(nodes, key=self._position.__getitem__):
                blocks[self._position[node] // _BLOCK].append(self._host_of[node])
        return self._blocks[nodes]

    def _pool(self, hosts: list[str]) -> str:
        return self._pool_names.setdefault(tuple(hosts), f"p{len(self._pool_names)}")
