"""A gang's pods share one domain, such as a rack or an NVLink clique. The first pod that is placed chooses it."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

from stowplan.groups import topology
from stowplan.groups.domains import DOMAIN_KINDS
from stowplan.groups.kinds import KIND_BY_OWNER
from stowplan.groups.pod_group import lone_pod
from stowplan.groups.topology import Level, TopologyConstraint
from stowplan.model.constraints import HOSTNAME
from stowplan.model.dra.objects import ResourceClaim
from stowplan.model.objects import Node, Pod, Record, Resource, Workload
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule, Remedy
from stowplan.rules.device_claims import DeviceClaimsRule
from stowplan.rules.soft import Topology
from stowplan.translation import PodClass, ProblemBuilder

NAME, _ADVICE = "gang-topology", "make the gang's topology a preference, or require a wider domain"
_KINDS = ("ElasticService", "PodGroup", *DOMAIN_KINDS, *KIND_BY_OWNER)
_MOST_REMEMBERED = 20_000


class Together(NamedTuple):
    """The pods that have an equal one of these share a domain."""

    gang: str  # the key of their gang or, if they are in none, of their workload
    subgroup: Hashable
    level: Level
    required: bool

    @property
    def title(self) -> str:
        return ("each subgroup of " if self.subgroup else "") + self.gang.replace("/", " ", 1)


def _likeness(pod: Pod) -> Hashable:
    return pod.namespace, pod.labels, pod.annotations, pod.owner, pod.scheduling_group, pod.constraints


class GangTopologyRule(PlacementRule):
    """A running pod moves only within the domains that its gang is in, even if it merely prefers one.

    For a waiting pod, a preference refuses nothing: `state/gathering.py` chooses the domains. The domain is
    one node for those pods of a gang that `DeviceClaimsRule` keeps together.
    """

    claims: DeviceClaimsRule  # set by the ClusterState

    def start(self) -> None:
        self._placeholders: dict[str, Pod] = {}  # the catalog does not know those of reservations
        self._annotated: set[str] = set()  # the workloads that state a topology
        self._aims: Mapping[Together, str] = {}
        self._known: dict[Hashable, tuple[Together, ...]] = {}
        self._counts: dict[Together, Counter[str | None]] = {}  # once asked for

    def tracks(self, pod: Pod) -> bool:
        return pod.placeholder

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str] | None:
        record = new or old
        if isinstance(record, Pod):
            self._placeholders.pop(record.key, None)
            if self._known and isinstance(old, Pod):
                self._known.pop(_likeness(old), None)
            if new and record.placeholder and not record.daemon:
                self._placeholders[record.key] = record
        elif isinstance(record, ResourceClaim) and not (record.owner and record.owner.kind == "Pod"):
            self._forget()
        elif isinstance(record, Workload):
            stated = not topology.ANNOTATIONS.isdisjoint(record.annotations)
            if stated or record.all_at_once or record.key in self._annotated or (self._annotated and not old):
                self._forget()
            (self._annotated.add if new and stated else self._annotated.discard)(record.key)
        elif isinstance(record, Resource) and record.kind in _KINDS and _stated(old) != _stated(new):
            self._forget()
            return self.index.nodes if record.kind in DOMAIN_KINDS else None
        return None

    def record(self, pod: Pod, node: str, change: int) -> None:
        for each in self.constraints_of(pod) if self._counts and not pod.terminating else ():
            if (counts := self._counts.get(each)) is not None:
                counts[domain := self._domain(node, each.level)] += change
                if not counts[domain]:
                    del counts[domain]

    def constraints_of(self, pod: Pod) -> tuple[Together, ...]:
        """Widest first."""
        stated = pod.annotations and not topology.ANNOTATIONS.isdisjoint(pod.annotations)
        shares = pod.constraints.device_claims and any(each.claim for each in pod.constraints.device_claims)
        if not (stated or shares or self.catalog.has_topologies or self._annotated or pod.constraints.affinity):
            return ()
        if (found := self._known.get(alike := _likeness(pod))) is None:
            if len(self._known) >= _MOST_REMEMBERED:
                self._forget()
            found = self._known[alike] = () if pod.daemon else tuple(dict.fromkeys(self._read(pod)))
        return found

    def variant(self, pod: Pod) -> Hashable:
        return self.constraints_of(pod)

    def members(self, together: Together) -> list[Pod]:
        """Placed or not, but neither terminating nor finished."""
        keys = (each.key for each in self.catalog.pods_of(together.gang))
        pods = {key: pod for key in keys if (pod := self.index.pods.get(key))} | self._placeholders
        pods |= {pod.key: pod for pod in self.index.workloads.pods(together.gang)}
        return [
            pod
            for pod in pods.values()
            if not (pod.terminating or pod.finished) and together in self.constraints_of(pod)
        ]

    def occupied(self, together: Together, pods: Iterable[Pod] = ()) -> set[str]:
        """The domains of the placed members, and those in which these pods run, wherever they are on trial."""
        if together not in self._counts:
            nodes = filter(None, map(self.index.node_of, self.members(together)))
            self._counts[together] = Counter(self._domain(node, together.level) for node in nodes)
        homes = [self._domain(pod.node_name, together.level) for pod in pods if self._runs(pod)]
        return {domain for domain in (*self._counts[together], *homes) if domain is not None}

    def topology(self, level: Level) -> Topology:
        return Topology(f"(gang {tuple(level)})", lambda node: self.catalog.domains.of(node, level))

    def prefilter(self, pod: Pod) -> Refusal | None:
        for each in self.constraints_of(pod):
            if each.required and not self.catalog.domains.exist_at(each.level):
                text = f"{each.title} needs one {each.level}, and no such HyperNode is known"
                return Refusal(NAME, text, advice="create the HyperNodes, or add hypernodes to the dump")
        return None

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for each in self.constraints_of(pod):
            if not (each.required or self._runs(pod)):
                continue
            domain, occupied = self.catalog.domains.of(node, each.level), self.occupied(each, [pod])
            if domain is None and each.required:
                return Refusal(NAME, f"{each.title} needs one {each.level}, and the node is in none", advice=_ADVICE)
            if occupied and domain not in occupied:
                verb, advice = (
                    ("needs", _ADVICE) if each.required else ("prefers", "drop the gang's preferred topology")
                )
                return Refusal(NAME, f"{each.title} {verb} one {each.level}, and the node is in another", advice=advice)
        return None

    def ties(self, pod: Pod) -> Iterable[Hashable]:
        return self.constraints_of(pod)

    def constrain(self, builder: ProblemBuilder) -> None:
        for together, classes in builder.classes_by(self.constraints_of).items():
            domains = self.topology(together.level)
            key = builder.define(domains.name, domains.domain)
            if builder.task.relaxed:
                self._bound(builder, key, together, classes)
                continue
            chosen = self._chosen(builder, together, classes)
            for each in classes:
                # A waiting pod that merely prefers a domain is free, until the plan has given it one.
                if together.required or (chosen and (each.homes or not each.role.optional)):
                    each.only.add((key, chosen or None))
                if together in self._aims and not each.places:
                    each.only.add((key, frozenset([self._aims[together]])))
            if together.required and not chosen:
                builder.add_rule("affinities", key, {"of": classes, "beside": classes})

    @contextmanager
    def aiming_at(self, domains: Mapping[Together, str]) -> Iterator[None]:
        """For a while, the optimizer places these waiting gangs only in these domains."""
        self._aims = domains
        try:
            yield
        finally:
            self._aims = {}

    def remedy(self, pod: Pod, node: Node, refusal: Refusal) -> Remedy | None:
        return Remedy(refusal.advice) if refusal.rule == NAME else None

    def _chosen(self, builder: ProblemBuilder, together: Together, classes: list[PodClass]) -> frozenset[str]:
        """The domains that the search must keep. It may choose another for a gang that it may also leave out."""
        nodes = [self.index.node_of(pod) for pod in builder.staying(self.members(together))]
        nodes += (node for each in classes for node in each.homes or (() if each.role.optional else each.places))
        return frozenset(domain for node in nodes if (domain := self._domain(node, together.level)) is not None)

    def _bound(self, builder: ProblemBuilder, key: str, together: Together, classes: list[PodClass]) -> None:
        """Only a required domain that running pods have chosen holds in every plan."""
        if together.required:
            homes = [self._domain(pod.node_name, together.level) for pod in self.members(together) if pod.node_name]
            for each in classes:
                each.only.add((key, frozenset(home for home in homes if home is not None) if any(homes) else None))

    def _read(self, pod: Pod) -> Iterator[Together]:
        gang = self.catalog.key_by_labels(pod)
        workloads = (self.index.objects.workload_of(pod), self.index.objects.owner_of(pod)) if self._annotated else ()
        marks = [each.annotations for each in (*workloads, pod) if each]
        stated = [*self.catalog.topology_of(gang), *self.catalog.topology_of_owners(pod)]
        stated += (each for one in marks for each in topology.of_annotations(one))
        claims = [] if lone_pod(gang) else self.claims.undecided(pod)
        if lone_pod(gang):
            gang = self.index.workloads.of(pod) or ""
        for each in stated if gang else ():
            if each.selector.matches(pod.labels) and all(key in pod.labels for key in each.label_keys):
                yield from self._with_lower_tiers(Together(gang, _subgroup(each, pod), each.level, each.required))
        yield from (Together(gang, (claim.key,), Level(HOSTNAME), required=True) for claim in claims)

    def _with_lower_tiers(self, together: Together) -> Collection[Together]:
        if together.level.label:
            return [together]
        tiers = self.catalog.domains.tiers_within(together.level, required=together.required)
        return [together] * together.required + [together._replace(level=each, required=False) for each in tiers]

    def _runs(self, pod: Pod) -> bool:
        return pod.node_name is not None and pod.node_name not in self.index.lost

    def _domain(self, node: str | None, level: Level) -> str | None:
        found = self.index.nodes.get(node or "")
        return self.catalog.domains.of(found, level) if found else None

    def _forget(self) -> None:
        self._known.clear()
        self._counts.clear()


def _stated(resource: Record | None) -> object:
    if not isinstance(resource, Resource):
        return None
    return resource.raw.get("spec"), resource.raw["metadata"].get("annotations")


def _subgroup(constraint: TopologyConstraint, pod: Pod) -> Hashable:
    """Empty for the whole gang."""
    owner = [pod.owner.name] if constraint.by_owner and pod.owner else []
    return (*constraint.selector.requirements, *(pod.labels[key] for key in constraint.label_keys), *owner)
