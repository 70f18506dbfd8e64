"""The instance types that Karpenter's NodePools may launch, and the labels that such a node would have."""

import contextlib
import re
from collections import defaultdict

from stowplan.groups.list_prices import listing
from stowplan.model.constraints import HOSTNAME
from stowplan.model.frozen import share
from stowplan.model.karpenter import CAPACITY_TYPE_LABEL, POOL_LABEL, NodePool
from stowplan.model.machines import ARCH_LABELS, ON_DEMAND, SPOT, TYPE_LABELS, ZONE_LABELS, zone_of
from stowplan.model.objects import Node
from stowplan.model.snapshot import Snapshot
from stowplan.provisioning.instance_types import InstanceType, builtin_types, listed_room
from stowplan_optimizer.errors import InputError

_AWS_NAME = re.compile(r"(?P<family>(?P<category>[a-z]+)(?P<generation>[0-9]+)[-a-z]*)\.(?P<size>.+)")
_AZURE_NAME = re.compile(r"Standard_(?P<family>[A-Z])[A-Z]*[0-9].*?(_v(?P<version>[0-9]+))?")
_AWS_DOMAINS = ("karpenter.k8s.aws", "eks.amazonaws.com")
_KWOK, _AZURE = "karpenter.kwok.sh", "karpenter.azure.com"
_OF_THE_TYPE = re.compile(rf"({'|'.join(map(re.escape, (*_AWS_DOMAINS, _KWOK, _AZURE)))})/(instance|sku)-.*")
_OF_THE_CLOUD = re.compile(r"([^/]*\.)?(kubernetes\.io|k8s\.io)/.*|topology\..*|karpenter\..*")
_OF_ONE_NODE = {HOSTNAME, *TYPE_LABELS, *ARCH_LABELS, *ZONE_LABELS}
_FIRST_NITRO_GENERATION = 5


def types_for_pools(snapshot: Snapshot) -> list[InstanceType]:
    """The catalogue's usual types, any other that a pool names, and those of the pools' nodes."""
    found: dict[str, InstanceType] = {}
    for node in snapshot.nodes.values():
        if POOL_LABEL in node.labels and node.instance_type and node.allocatable.get("cpu"):
            architecture = node.labels.get(ARCH_LABELS[0], "")
            found.setdefault(node.instance_type, InstanceType(node.instance_type, 0, node.allocatable, architecture))
    requirements = (each for pool in snapshot.node_pools.values() for each in pool.requirements.requirements)
    for name in sorted({name for each in requirements if each.key in TYPE_LABELS for name in each.values}):
        if (listed := listing(name)) and listed.type.cores:
            found[name] = InstanceType(name, 0, share(listed_room(listed)), listed.type.architecture)
    with contextlib.suppress(InputError):  # The catalogue does not know this cloud.
        found |= {each.name: each for each in builtin_types(snapshot.nodes.values())}
    return list(found.values())


def capacity_types(pool: NodePool) -> list[str]:
    """A spot node can be taken away, so one is bought only if the pool names that capacity type."""
    own = (each for each in pool.requirements.requirements if each.key == CAPACITY_TYPE_LABEL)
    return [ON_DEMAND, SPOT] if any(each.matches({CAPACITY_TYPE_LABEL: SPOT}) for each in own) else [ON_DEMAND]


def named_zones(pool: NodePool) -> set[str]:
    own = (each for each in pool.requirements.requirements if each.key in ZONE_LABELS and each.operator == "In")
    return {zone for each in own for zone in each.values}


def chosen_labels(pool: NodePool) -> dict[str, str]:
    """Where a pool offers several values of a label of the user's own, whoever makes the NodeClaim picks one."""
    own = (each for each in pool.requirements.requirements if each.operator == "In" and each.values)
    free = (each for each in own if not (_OF_THE_CLOUD.fullmatch(each.key) or is_of_the_type(each.key)))
    return {each.key: min(each.values) for each in free} | pool.labels


def is_of_the_type(label: str) -> bool:
    """Whether the cloud provider gives this label its value by the instance type."""
    return _OF_THE_TYPE.fullmatch(label) is not None


class PoolLabels:
    """Takes the labels from the pool's template, from the catalogue, and from nodes of the same pool, zone or type."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._of_pool: dict[str, dict[str, str]] = {}
        self._of_zone: dict[str, dict[str, str]] = defaultdict(dict)
        self._of_type: dict[str, dict[str, str]] = {}
        for node in (each for each in snapshot.nodes.values() if POOL_LABEL in each.labels):
            self._learn(node)
        for name, pool in snapshot.node_pools.items():
            self._of_pool[name] = self._of_pool.get(name, {}) | chosen_labels(pool)

    def of(self, pool: str, type_name: str, zone: str, capacity_type: str) -> dict[str, str]:
        labels = self._of_pool[pool] | self._of_zone[zone] | self.of_type(type_name)
        return labels | {CAPACITY_TYPE_LABEL: capacity_type}

    def of_type(self, name: str) -> dict[str, str]:
        if name not in self._of_type:
            self._of_type[name] = _listed_labels(name)
        return self._of_type[name]

    def _learn(self, node: Node) -> None:
        labels = {key: value for key, value in node.labels.items() if key not in _OF_ONE_NODE}
        self.of_type(node.instance_type).update((key, labels.pop(key)) for key in list(labels) if is_of_the_type(key))
        self._of_zone[zone_of(node)].update(
            (key, labels.pop(key)) for key in list(labels) if key.startswith("topology.")
        )
        common = self._of_pool.get(labels[POOL_LABEL], labels)
        self._of_pool[labels[POOL_LABEL]] = dict(common.items() & labels.items())


def _listed_labels(name: str) -> dict[str, str]:
    listed = listing(name)
    sizes = {"cpu": f"{listed.type.cores:g}", "memory": str(listed.type.memory_mib)} if listed else {}
    if parts := _AWS_NAME.fullmatch(name):
        facts = parts.groupdict() | sizes
        if listed and listed.type.gpus:
            facts |= {"gpu-count": str(listed.type.gpus), "gpu-manufacturer": "nvidia"}
        if int(parts["generation"]) >= _FIRST_NITRO_GENERATION and not parts["size"].startswith("metal"):
            facts["hypervisor"] = "nitro"
        labels = {f"{domain}/instance-{key}": value for domain in _AWS_DOMAINS for key, value in facts.items()}
        return labels | {f"{_KWOK}/instance-{key}": parts[key] for key in ("family", "size")}
    if parts := _AZURE_NAME.fullmatch(name):
        facts = {"name": name, "family": parts["family"], "version": parts["version"] or "1"} | sizes
        return {f"{_AZURE}/sku-{key}": value for key, value in facts.items()}
    return {}
