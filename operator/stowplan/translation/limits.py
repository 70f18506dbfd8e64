"""The rules that keep pods apart: anti-affinity, host ports and anti-collocation."""

from collections import Counter, defaultdict
from collections.abc import Collection

from stowplan.model.constraints import HOSTNAME, HostPort, PodTerm
from stowplan.model.indexes import SelectorIndex
from stowplan.model.placement_index import scope_of
from stowplan.translation.builder import NODE, PodClass, ProblemBuilder


def add_anti_affinity(builder: ProblemBuilder) -> None:
    holders: dict[PodTerm, list[PodClass]] = defaultdict(list)
    for pod_class in builder.pod_classes:
        for term in dict.fromkeys(pod_class.sample.constraints.anti_affinity):
            holders[term].append(pod_class)
    # A namespace whose labels we lack may match, which is safe for a plan; a bound must assume that it does not.
    if_unknown = not builder.task.relaxed
    for term, pod_classes in holders.items():
        _keep_apart(builder, pod_classes, builder.matching(term, if_unknown=if_unknown), term.topology_key)
    _avoid_staying_pods(builder, holders, if_unknown)
    if len(builder.nodes) < len(builder.state.nodes):
        for pod_class in builder.pod_classes:
            pod_class.closed |= builder.state.barred_domains(pod_class.sample)


def _avoid_staying_pods(builder: ProblemBuilder, holders: dict[PodTerm, list[PodClass]], if_unknown: bool) -> None:
    index: SelectorIndex[PodTerm] = SelectorIndex()
    for term in holders:
        index.add(term, term.selector, scope_of(term))
    avoided: dict[PodTerm, set[str]] = defaultdict(set)
    guarded: dict[PodTerm, set[str]] = defaultdict(set)
    for pod, node in builder.fixed:
        for term in index.candidates(pod):
            if builder.state.matches(term, pod, if_unknown=if_unknown):
                avoided[term].add(node)
        for term in pod.constraints.anti_affinity:
            guarded[term].add(node)
    barred = [(term, holders[term], nodes) for term, nodes in avoided.items()]
    barred += [(term, builder.matching(term, if_unknown=if_unknown), nodes) for term, nodes in guarded.items()]
    for term, pod_classes, nodes in barred:
        domains = (builder.domain(node, term.topology_key) for node in nodes)
        builder.close(pod_classes, term.topology_key, [domain for domain in domains if domain is not None])


def add_host_ports(builder: ProblemBuilder) -> None:
    users: dict[int, dict[HostPort, list[PodClass]]] = defaultdict(lambda: defaultdict(list))
    for pod_class in builder.pod_classes:
        for port in dict.fromkeys(pod_class.sample.constraints.ports):
            users[port.port][port].append(pod_class)
    if not users:
        return

    def clashing(port: HostPort) -> list[PodClass]:
        others = users.get(port.port, {})
        return list(dict.fromkeys(pod_class for other in others if port.clashes(other) for pod_class in others[other]))

    for same_number in users.values():
        for port, pod_classes in same_number.items():
            _keep_apart(builder, pod_classes, clashing(port), NODE)
    for port, node in {(port, node) for pod, node in builder.fixed for port in pod.constraints.ports}:
        builder.close(clashing(port), NODE, [node])


def _keep_apart(builder: ProblemBuilder, subjects: list[PodClass], avoided: list[PodClass], key: str) -> None:
    """No subject shares a domain with another pod of `avoided`."""
    among = set(avoided)
    inside, outside = (
        [pod_class for pod_class in subjects if pod_class in among],
        [pod_class for pod_class in subjects if pod_class not in among],
    )
    for pod_classes, most in ((inside, 1), (outside, 0)):
        if not pod_classes or sum(len(pod_class.pods) for pod_class in avoided) <= most:
            continue
        occupied = builder.count_pod_classes(pod_classes, key)
        beside: Counter[str] = Counter()
        for pod_class in avoided:
            counts = builder.count_pod_class(pod_class, key)
            for domain in counts.keys() & occupied.keys():
                beside[domain] += counts[domain]
        members: dict[str, Collection[PodClass]] = {"of": avoided}
        if not most or len(pod_classes) < len(avoided):
            members["beside"] = pod_classes
        _add_limit(builder, key, members, most, [domain for domain, count in beside.items() if count > most])


def add_anti_collocation(builder: ProblemBuilder) -> None:
    for pod_group in builder.task.groups:
        if (rule := pod_group.anti_collocation) is None:
            continue
        pod_classes, others = builder.members(pod_group)
        key = NODE if rule.topology_key == HOSTNAME else rule.topology_key
        for pod_class in pod_classes:
            pod_class.only.add((key, None))
        # A surge pod may come beside an outgoing one, so no bound can count on this rule during a rolling update.
        if not pod_classes or (builder.task.relaxed and pod_group.outgoing):
            continue
        staying = builder.count(others, key)
        staying = Counter({domain: count for domain, count in staying.items() if domain in builder.domains(key)})
        total = builder.count_pod_classes(pod_classes, key)
        total.update(staying)
        broken = [domain for domain, count in total.items() if count > rule.max_per_domain]
        _add_limit(builder, key, {"of": pod_classes + builder.placeholder(key, staying)}, rule.max_per_domain, broken)


def _add_limit(
    builder: ProblemBuilder, key: str, members: dict[str, Collection[PodClass]], most: int, broken: list[str]
) -> None:
    builder.add_rule("limits", key, members, broken, most=most)
    if not builder.task.relaxed:
        for pod_classes in members.values():
            builder.close(pod_classes, key, broken)
