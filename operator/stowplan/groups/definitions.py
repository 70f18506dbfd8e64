"""ElasticServices, PodGroups and the gangs that pods show by their labels, read into one form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from stowplan.api import ElasticService
from stowplan.api.base import LabelSelector
from stowplan.groups import kinds, leaders, topology
from stowplan.groups.owners import GangOwner
from stowplan.groups.topology import Level, TopologyConstraint
from stowplan.model.objects import Pod, Resource, Workload
from stowplan.model.selectors import EVERYTHING, Requirement, Selector, selector_of
from stowplan_optimizer.errors import InputError

_NATIVE_GROUP = "scheduling.k8s.io"


@dataclass(frozen=True, slots=True)
class GroupPart:
    """A component of an ElasticService, or all the pods of a PodGroup."""

    name: str
    selector: Selector
    minimum: int
    maximum: int | None = None


@dataclass(frozen=True, slots=True)
class Definition:
    """What makes up a gang. With `whole`, it needs all that its workloads ask for; otherwise each part's minimum."""

    key: str
    parts: tuple[GroupPart, ...]
    whole: bool
    service: ElasticService | None = None
    topology: tuple[TopologyConstraint, ...] = ()
    size_is_guessed: bool = False
    """Whether nothing states its size, so that it is taken to be the pods that exist."""
    lacks_pod_group: bool = False
    workers: leaders.Workers | None = None

    @property
    def title(self) -> str:
        return self.key.replace("/", " ", 1)

    def part_of(self, pod: Pod) -> GroupPart | None:
        return next((part for part in self.parts if part.selector.matches(pod.labels)), None)


def of_service(service: ElasticService) -> Definition:
    parts = tuple(
        GroupPart(component.name, selector_from(component.selector), component.min_replicas, component.max_replicas)
        for component in service.spec.components
    )
    whole = service.spec.set_policy == "Whole"
    return Definition(f"ElasticService/{service.key}", parts, whole, service, topology.of_service(service))


def of_pod_group(key: str, resource: Resource) -> Definition:
    native = resource.group == _NATIVE_GROUP
    path = ["spec", "schedulingPolicy", "gang", "minCount"] if native else ["spec", "minMember"]
    minimum: Any = resource.raw
    for name in path:
        minimum = minimum.get(name) if isinstance(minimum, dict) else minimum
    if minimum is not None and (type(minimum) is not int or minimum < 0):
        raise InputError(f"{key.replace('/', ' ', 1)}: {'.'.join(path)}: expected a whole number, 0 or more")
    return Definition(key, _all_pods(minimum or 0), whole=False, topology=topology.of_pod_group(resource))


def of_members(
    key: str, pods: Sequence[Pod], workloads: Sequence[Workload], owners: Mapping[str, GangOwner]
) -> Definition:
    """For a gang with no PodGroup in sight. If nothing gives its size, the safe reading is that it needs every pod."""
    sample = pods[0] if pods else workloads[0].template if workloads else None
    if sample is None or (gang := kinds.gang_of(sample)) is None:
        return Definition(key, _all_pods(0), whole=True)
    kind, owner = gang.kind, owners.get(gang.owner_key, GangOwner())
    if kind is kinds.INDEXED_JOB:
        return Definition(key, _all_pods(0), whole=not workloads or any(map(leaders.runs_in_one_domain, workloads)))
    if kind.elastic and any(pod.node_name and not (pod.finished or pod.terminating) for pod in pods):
        return Definition(key, _all_pods(0), whole=False)
    if pods and (size := kinds.stated_size(kind, sample)) is not None:
        return Definition(key, _all_pods(size), whole=False)
    if owner.minimum is not None:
        roles = (role for role in owner.roles if role.value and any(role.label in pod.labels for pod in pods))
        parts = tuple(
            GroupPart(f"{label}={value}", selector_of({label: value}), least) for label, value, least in roles
        )
        rest = _all_pods(owner.minimum - sum(part.minimum for part in parts))
        return Definition(key, parts + rest, whole=not owner.elastic)
    expected = kinds.count_in(sample, kind.workloads)
    guessed = expected is None or len(workloads) < expected
    return Definition(key, _all_pods(0), whole=True, size_is_guessed=guessed, lacks_pod_group=kind.needs_group)


def with_workers(definition: Definition, pods: Sequence[Pod], owners: Mapping[str, GangOwner]) -> Definition:
    """A LeaderWorkerSet's group needs all its workers, even if it has a PodGroup that only asks for its leader."""
    for gang in kinds.gangs_of(pods[0]) if pods else ():
        if gang.kind.name == kinds.LEADER_WORKER_SET and (size := kinds.stated_size(gang.kind, pods[0])):
            if any(gang not in kinds.gangs_of(pod) for pod in pods):
                break
            workers = leaders.Workers(size, owners.get(gang.owner_key, GangOwner()).worker)
            return replace(definition, parts=_all_pods(size), workers=workers)
    return definition


def topology_of_job(job: Workload) -> tuple[TopologyConstraint, ...]:
    keys = kinds.keys_of_mutual_affinity(job.template) if job.all_at_once else ()
    return tuple(TopologyConstraint(Level(key), required=True) for key in keys)


def _all_pods(minimum: int) -> tuple[GroupPart]:
    return (GroupPart("pods", EVERYTHING, minimum),)


def selector_from(source: LabelSelector) -> Selector:
    expressions = (Requirement(each.key, each.operator, frozenset(each.values)) for each in source.match_expressions)
    return Selector((*selector_of(source.match_labels).requirements, *expressions))
