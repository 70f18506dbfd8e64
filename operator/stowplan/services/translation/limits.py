"""The rules that keep pods apart: anti-affinity, host ports and anti-collocation."""

from collections import Counter, defaultdict
from collections.abc import Collection

from stowplan.cluster.constraints import HOSTNAME, HostPort, PodTerm
from stowplan.cluster.indexes import SelectorIndex
from stowplan.cluster.layout import scope_of
from stowplan.services.translation.scene import NODE, Kind, Scene


def add_anti_affinity(scene: Scene) -> None:
    holders: dict[PodTerm, list[Kind]] = defaultdict(list)
    for kind in scene.kinds:
        for term in dict.fromkeys(kind.sample.needs.anti_affinity):
            holders[term].append(kind)
    # A namespace whose labels we lack may match, which is safe for a plan; a bound must assume that it does not.
    if_unknown = not scene.task.relaxed
    for term, kinds in holders.items():
        _keep_apart(scene, kinds, scene.matching(term, if_unknown=if_unknown), term.topology_key)
    _avoid_staying_pods(scene, holders, if_unknown)
    if len(scene.nodes) < len(scene.state.nodes):
        for kind in scene.kinds:
            kind.closed |= scene.state.barred_domains(kind.sample)


def _avoid_staying_pods(scene: Scene, holders: dict[PodTerm, list[Kind]], if_unknown: bool) -> None:
    index: SelectorIndex[PodTerm] = SelectorIndex()
    for term in holders:
        index.add(term, term.selector, scope_of(term))
    avoided: dict[PodTerm, set[str]] = defaultdict(set)
    guarded: dict[PodTerm, set[str]] = defaultdict(set)
    for pod, node in scene.fixed:
        for term in index.candidates(pod):
            if scene.state.matches(term, pod, if_unknown=if_unknown):
                avoided[term].add(node)
        for term in pod.needs.anti_affinity:
            guarded[term].add(node)
    barred = [(term, holders[term], nodes) for term, nodes in avoided.items()]
    barred += [(term, scene.matching(term, if_unknown=if_unknown), nodes) for term, nodes in guarded.items()]
    for term, kinds, nodes in barred:
        domains = (scene.domain(node, term.topology_key) for node in nodes)
        scene.close(kinds, term.topology_key, [domain for domain in domains if domain is not None])


def add_host_ports(scene: Scene) -> None:
    users: dict[int, dict[HostPort, list[Kind]]] = defaultdict(lambda: defaultdict(list))
    for kind in scene.kinds:
        for port in dict.fromkeys(kind.sample.needs.ports):
            users[port.port][port].append(kind)
    if not users:
        return

    def clashing(port: HostPort) -> list[Kind]:
        others = users.get(port.port, {})
        return list(dict.fromkeys(kind for other in others if port.clashes(other) for kind in others[other]))

    for same_number in users.values():
        for port, kinds in same_number.items():
            _keep_apart(scene, kinds, clashing(port), NODE)
    for port, node in {(port, node) for pod, node in scene.fixed for port in pod.needs.ports}:
        scene.close(clashing(port), NODE, [node])


def _keep_apart(scene: Scene, subjects: list[Kind], avoided: list[Kind], key: str) -> None:
    """No subject shares a domain with another pod of `avoided`."""
    among = set(avoided)
    inside, outside = [kind for kind in subjects if kind in among], [kind for kind in subjects if kind not in among]
    for kinds, most in ((inside, 1), (outside, 0)):
        if not kinds or sum(len(kind.pods) for kind in avoided) <= most:
            continue
        occupied = scene.count_kinds(kinds, key)
        beside: Counter[str] = Counter()
        for kind in avoided:
            counts = scene.count_kind(kind, key)
            for domain in counts.keys() & occupied.keys():
                beside[domain] += counts[domain]
        members: dict[str, Collection[Kind]] = {"of": avoided}
        if not most or len(kinds) < len(avoided):
            members["beside"] = kinds
        _add_limit(scene, key, members, most, [domain for domain, count in beside.items() if count > most])


def add_anti_collocation(scene: Scene) -> None:
    for pod_set in scene.task.sets:
        if (rule := pod_set.anti_collocation) is None:
            continue
        kinds, others = scene.members(pod_set)
        key = NODE if rule.topology_key == HOSTNAME else rule.topology_key
        for kind in kinds:
            kind.only.add((key, None))
        # A surge pod may come beside an outgoing one, so no bound can count on this rule during a rolling update.
        if not kinds or (scene.task.relaxed and pod_set.outgoing):
            continue
        staying = scene.count(others, key)
        staying = Counter({domain: count for domain, count in staying.items() if domain in scene.domains(key)})
        total = scene.count_kinds(kinds, key)
        total.update(staying)
        broken = [domain for domain, count in total.items() if count > rule.max_per_domain]
        _add_limit(scene, key, {"of": kinds + scene.stand_in(key, staying)}, rule.max_per_domain, broken)


def _add_limit(scene: Scene, key: str, members: dict[str, Collection[Kind]], most: int, broken: list[str]) -> None:
    scene.add_rule("limits", key, members, broken, most=most)
    if not scene.task.relaxed:
        for kinds in members.values():
            scene.close(kinds, key, broken)
