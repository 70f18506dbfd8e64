"""Reads every project's way to say "keep these pods in one domain" into one form."""

from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

from stowplan.api import ElasticService
from stowplan.groups.reading import read_spec
from stowplan.model.constraints import domain_word
from stowplan.model.objects import Resource
from stowplan.model.parse import metadata, wire
from stowplan.model.selectors import EVERYTHING, Requirement, Selector

JOBSET_EXCLUSIVE = "alpha.jobset.sigs.k8s.io/exclusive-topology"
SUBGROUP_INDEX = "leaderworkerset.sigs.k8s.io/subgroup-index"
_KAI_SUBGROUP, _KAI_HIERARCHY = "kai.scheduler/subgroup-name", "kai.scheduler/topology"
_VOLCANO_MODE, _VOLCANO_TIER = "volcano.sh/network-topology-mode", "volcano.sh/network-topology-highest-tier"
# The annotations whose value is a node label: whether it is required, and which of the gang's pods share a domain.
_BY_LABEL: dict[str, tuple[bool, Literal["gang", "owner", "subgroup"]]] = {
    "kai.scheduler/topology-required-placement": (True, "gang"),
    "kai.scheduler/topology-preferred-placement": (False, "gang"),
    "leaderworkerset.sigs.k8s.io/exclusive-topology": (True, "gang"),
    "leaderworkerset.sigs.k8s.io/subgroup-exclusive-topology": (True, "subgroup"),
    JOBSET_EXCLUSIVE: (True, "owner"),
}
ANNOTATIONS = frozenset({*_BY_LABEL, _VOLCANO_MODE})


class Level(NamedTuple):
    """Divides the nodes into domains: by a `label`, or else by Volcano's HyperNodes up to a `tier`."""

    label: str = ""
    hierarchy: str = ""  # the KAI Topology that has the label as one of its levels
    tier: int | str = ""  # its number or its name

    def __str__(self) -> str:
        return domain_word(self.label) if self.label else f"HyperNode of tier {self.tier}"


class TopologyConstraint(NamedTuple):
    """The gang's pods that `selector` matches share a domain with those that have the same values of `label_keys`."""

    level: Level
    required: bool
    selector: Selector = EVERYTHING
    label_keys: tuple[str, ...] = ()
    by_owner: bool = False  # only the pods of one controller share a domain


class _Key(wire.Wire):
    key: str


class _SchedulingConstraints(wire.Wire):
    topology: list[_Key] | None = None


class _NetworkTopology(wire.Wire):
    mode: Literal["hard", "soft", ""] | None = None
    highest_tier_allowed: wire.Count | None = None
    highest_tier_name: str | None = None


class _SubGroupPolicy(wire.Wire):
    network_topology: _NetworkTopology | None = None
    label_selector: wire.LabelSelector | None = None
    match_label_keys: list[str] | None = None


class _KaiConstraint(wire.Wire):
    topology: str | None = None
    required_topology_level: str | None = None
    preferred_topology_level: str | None = None


class _KaiSubGroup(wire.Wire):
    name: str = ""
    parent: str | None = None
    topology_constraint: _KaiConstraint | None = None


class _PodGroup(wire.Wire):
    scheduling_constraints: _SchedulingConstraints | None = None  # Kubernetes
    network_topology: _NetworkTopology | None = None  # Volcano
    sub_group_policy: list[_SubGroupPolicy] | None = None
    topology_constraint: _KaiConstraint | None = None  # KAI
    sub_groups: list[_KaiSubGroup] | None = None


def of_service(service: ElasticService) -> tuple[TopologyConstraint, ...]:
    wanted = service.spec.topology
    return tuple(_levels(wanted.required, wanted.preferred)) if wanted else ()


def of_pod_group(resource: Resource) -> tuple[TopologyConstraint, ...]:
    """Those of the whole gang come before those of its subgroups."""
    spec = read_spec(resource, _PodGroup)
    keys = spec.scheduling_constraints.topology if spec.scheduling_constraints else None
    found = [TopologyConstraint(Level(each.key), True) for each in keys or ()]
    found += [*_of_volcano(spec.network_topology), *_of_kai(spec.topology_constraint)]
    for policy in spec.sub_group_policy or ():
        selector = metadata.selector(policy.label_selector) if policy.label_selector else EVERYTHING
        label_keys = tuple(policy.match_label_keys or ())
        found += (
            each._replace(selector=selector, label_keys=label_keys) for each in _of_volcano(policy.network_topology)
        )
    groups = spec.sub_groups or []
    families = [
        (_with_descendants(each.name, groups), each.topology_constraint) for each in groups if each.topology_constraint
    ]
    for names, constraint in sorted(families, key=lambda family: -len(family[0])):
        selector = Selector((Requirement(_KAI_SUBGROUP, "In", names),))
        found += (each._replace(selector=selector) for each in _of_kai(constraint))
    return tuple(found)


def of_annotations(annotations: Mapping[str, str]) -> Iterator[TopologyConstraint]:
    """Of a pod, its workload or its gang's owner."""
    if mode := annotations.get(_VOLCANO_MODE, "").lower():
        tier = annotations.get(_VOLCANO_TIER, "")
        yield TopologyConstraint(Level(tier=int(tier) if tier.isdecimal() and len(tier) < 10 else 1), mode != "soft")
    for name, (required, scope) in _BY_LABEL.items():
        if label := annotations.get(name):
            level = Level(label, annotations.get(_KAI_HIERARCHY, ""))
            label_keys = (SUBGROUP_INDEX,) if scope == "subgroup" else ()
            yield TopologyConstraint(level, required, label_keys=label_keys, by_owner=scope == "owner")


def _levels(required: str | None, preferred: str | None, hierarchy: str = "") -> Iterator[TopologyConstraint]:
    for label, is_required in ((required, True), (preferred, False)):
        if label:
            yield TopologyConstraint(Level(label, hierarchy), is_required)


def _of_kai(wanted: _KaiConstraint | None) -> Iterator[TopologyConstraint]:
    if wanted:
        yield from _levels(wanted.required_topology_level, wanted.preferred_topology_level, wanted.topology or "")


def _of_volcano(wanted: _NetworkTopology | None) -> Iterator[TopologyConstraint]:
    if wanted and wanted != _NetworkTopology():
        number = 1 if wanted.highest_tier_allowed is None else wanted.highest_tier_allowed
        yield TopologyConstraint(Level(tier=wanted.highest_tier_name or number), wanted.mode != "soft")


def _with_descendants(name: str, groups: list[_KaiSubGroup]) -> frozenset[str]:
    family = {name}
    while children := {each.name for each in groups if each.parent in family} - family:
        family |= children
    return frozenset(family)
