"""An ElasticService's `antiCollocation`: at most so many of its pods on each node, or in each zone."""

from collections import Counter
from collections.abc import Hashable, Iterable

from stowplan.api import AntiCollocation
from stowplan.groups import PodGroup
from stowplan.groups.catalog import key_of_resource
from stowplan.model.constraints import HOSTNAME
from stowplan.model.objects import Node, Pod, Record, Resource
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule
from stowplan.translation import NODE, ProblemBuilder

_NAME, _ADVICE = "anti-collocation", "raise the service's antiCollocation.maxPerDomain"
_MOST_REMEMBERED = 20_000


class AntiCollocationRule(PlacementRule):
    """It counts every pod of the service that holds room: terminating pods, assumed pods and reservations too.

    A rolling update with a pod in every domain could never begin. So as a last resort, its new pod may share a
    domain with the pods that the update will remove.
    """

    def start(self) -> None:
        self._services: dict[Hashable, tuple[str, AntiCollocation] | None] = {}  # by a pod's namespace and labels
        self._counts: dict[str, Counter[str | None]] = {}  # by service, once asked for
        self._group: PodGroup | None = None  # the last one read, until any object changes

    def observe(self, old: Record | None, new: Record | None) -> None:
        self._group, record = None, old or new
        if isinstance(record, Resource) and record.kind == "ElasticService":
            key, before = key_of_resource(record), old.raw.get("spec") if isinstance(old, Resource) else None
            if not isinstance(new, Resource) or before != new.raw.get("spec") or key in self.catalog.errors:
                self.start()

    def record(self, pod: Pod, node: str, change: int) -> None:
        if self._counts and (found := self._service_of(pod)) and (counts := self._counts.get(found[0])) is not None:
            counts[domain := self._domain(found[1], node)] += change
            if not counts[domain]:
                del counts[domain]

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        if (found := self._service_of(pod)) is None:
            return None
        key, rule = found
        if (domain := self._domain(rule, node.key)) is None:
            return Refusal(_NAME, f"the node lacks the label {rule.topology_key}, for anti-collocation")
        excess = self._count(key, rule)[domain] + 1 - rule.max_per_domain
        if excess > 0 and pod.node_name is None and pod not in (group := self._read(key)).required:
            excess -= sum(self._domain(rule, self.index.node_of(other)) == domain for other in group.outgoing)
        if excess <= 0:
            return None
        word = "node" if rule.topology_key == HOSTNAME else rule.topology_key
        text = (
            f"anti-collocation in {key.replace('/', ' ', 1)} allows {rule.max_per_domain} of its pods for each {word}"
        )
        return Refusal(_NAME, text, advice=_ADVICE)

    def is_last_resort(self, pod: Pod, node: Node) -> bool:
        found = self._service_of(pod)
        return found is not None and self._count(*found)[self._domain(found[1], node.key)] >= found[1].max_per_domain

    def ties(self, pod: Pod) -> Iterable[Hashable]:
        return [found[0]] if (found := self._service_of(pod)) else []

    def constrain(self, builder: ProblemBuilder) -> None:
        by_service = builder.classes_by(lambda pod: filter(None, [self._service_of(pod)]))
        for (service, rule), classes in sorted(by_service.items(), key=lambda pair: pair[0][0]):
            key, members = NODE if rule.topology_key == HOSTNAME else rule.topology_key, self._members(service)
            for each in classes:
                each.only.add((key, None))
            # A new pod may come beside an outgoing one, so no bound can count on this rule during a rolling update.
            if builder.task.relaxed and not all(pod.node_name for pod in members) and self._read(service).outgoing:
                continue
            staying = builder.count(builder.staying(members), key)
            staying = Counter({domain: count for domain, count in staying.items() if domain in builder.domains(key)})
            total = builder.count_classes(classes, key)
            total.update(staying)
            broken = [domain for domain, count in total.items() if count > rule.max_per_domain]
            builder.add_limit(key, {"of": classes + builder.placeholder(key, staying)}, rule.max_per_domain, broken)

    def _service_of(self, pod: Pod) -> tuple[str, AntiCollocation] | None:
        if not self.catalog.has_services or pod.daemon:
            return None
        if (alike := (pod.namespace, pod.labels)) not in self._services:
            if len(self._services) >= _MOST_REMEMBERED:
                self._services.clear()
            service = self.catalog.service(key := self.catalog.key_by_labels(pod))
            self._services[alike] = (key, rule) if service and (rule := service.spec.anti_collocation) else None
        return self._services[alike]

    def _members(self, key: str) -> list[Pod]:
        selected = (self.index.pods_selected(key.split("/")[1], each) for each in self.catalog.selectors(key))
        pods = {pod.key: pod for pods in selected for pod in pods}.values()
        return [pod for pod in pods if (found := self._service_of(pod)) and found[0] == key]

    def _count(self, key: str, rule: AntiCollocation) -> Counter[str | None]:
        if key not in self._counts:
            nodes = filter(None, map(self.index.node_of, self._members(key)))
            self._counts[key] = Counter(self._domain(rule, node) for node in nodes)
        return self._counts[key]

    def _domain(self, rule: AntiCollocation, node: str | None) -> str | None:
        return node if rule.topology_key == HOSTNAME else self.index.domain(node, rule.topology_key)

    def _read(self, key: str) -> PodGroup:
        if self._group is None or self._group.key != key:
            self._group = self.catalog.get(key)
        return self._group
