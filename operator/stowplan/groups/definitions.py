"""ElasticServices and three kinds of PodGroup, read into one form."""

from dataclasses import dataclass
from typing import Any

from stowplan.api import ElasticService
from stowplan.api.base import LabelSelector
from stowplan.model.objects import Pod, Resource
from stowplan.model.selectors import EVERYTHING, Requirement, Selector, selector_of
from stowplan_optimizer.errors import InputError

_COSCHEDULING_LABELS = ("scheduling.x-k8s.io/pod-group", "pod-group.scheduling.sigs.k8s.io")
_VOLCANO_ANNOTATION = "scheduling.k8s.io/group-name"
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
    return Definition(f"ElasticService/{service.key}", parts, service.spec.set_policy == "Whole", service)


def of_pod_group(key: str, resource: Resource) -> Definition:
    native = resource.group == _NATIVE_GROUP
    path = ["spec", "schedulingPolicy", "gang", "minCount"] if native else ["spec", "minMember"]
    minimum: Any = resource.raw
    for name in path:
        minimum = minimum.get(name) if isinstance(minimum, dict) else minimum
    if minimum is not None and (type(minimum) is not int or minimum < 0):
        raise InputError(f"{key.replace('/', ' ', 1)}: {'.'.join(path)}: expected a whole number, 0 or more")
    return Definition(key, (GroupPart("pods", EVERYTHING, minimum or 0),), whole=False)


def of_unseen_pod_group(key: str) -> Definition:
    """A dump seldom holds PodGroups. Then the safe reading is that the members it does hold belong together."""
    return Definition(key, (GroupPart("pods", EVERYTHING, 0),), whole=True)


def pod_group_key(pod: Pod) -> str | None:
    name = pod.scheduling_group or pod.annotations.get(_VOLCANO_ANNOTATION)
    for label in _COSCHEDULING_LABELS:
        name = name or pod.labels.get(label)
    return f"PodGroup/{pod.namespace}/{name}" if name else None


def selector_from(source: LabelSelector) -> Selector:
    expressions = (Requirement(each.key, each.operator, frozenset(each.values)) for each in source.match_expressions)
    return Selector((*selector_of(source.match_labels).requirements, *expressions))
