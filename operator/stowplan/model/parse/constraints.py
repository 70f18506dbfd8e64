"""Reads a pod's placement constraints."""

from collections.abc import Iterator

from stowplan.model.constraints import HostPort, PodClaim, PodConstraints, PodTerm, Preferences, Spread, SpreadScope
from stowplan.model.frozen import Labels, Resources
from stowplan.model.parse import metadata, storage, wire
from stowplan.model.selectors import EVERYTHING, NOTHING, NodeFilter, Requirement, Selector, Toleration, selector_of
from stowplan_optimizer.errors import InputError

_ANY_TAINT = (Toleration(operator="Exists"),)


def constraints(
    spec: wire.PodSpec, namespace: str, labels: Labels, requests: Resources, unmodelled: tuple[str, ...]
) -> PodConstraints:
    affinity = spec.affinity or wire.Affinity()
    nodes = _node_filter(spec, affinity.node_affinity or wire.NodeAffinity())
    return PodConstraints(
        requests=requests,
        nodes=nodes,
        affinity=_required(affinity.pod_affinity, "podAffinity", namespace, labels),
        anti_affinity=_required(affinity.pod_anti_affinity, "podAntiAffinity", namespace, labels),
        spread=_spread(spec, nodes, namespace, labels, soft=False),
        ports=tuple(_host_ports(spec)),
        preferences=_preferences(affinity, _spread(spec, nodes, namespace, labels, soft=True), namespace, labels),
        operating_system=(spec.os.name or "") if spec.os else "",
        unmodelled=unmodelled,
        device_claims=tuple(
            PodClaim(each.name, each.resource_claim_name or "", each.resource_claim_template_name or "")
            for each in spec.resource_claims or ()
        ),
        inline_disks=storage.inline_disks(spec.volumes or ()),
    )


def _node_filter(spec: wire.PodSpec, affinity: wire.NodeAffinity) -> NodeFilter:
    tolerations = tuple(
        Toleration(each.key or "", each.operator or "Equal", each.value or "", each.effect or "")
        for each in spec.tolerations or ()
    )
    return NodeFilter(selector_of(spec.node_selector or {}), metadata.node_selector(affinity.required), tolerations)


def _with_own_labels(selector: Selector, operator: str, keys: list[str] | None, labels: Labels) -> Selector:
    """Apply `matchLabelKeys` or `mismatchLabelKeys`, unless the API server did when it created the pod."""
    if not keys or selector == NOTHING:
        return selector
    merged = {(each.key, each.operator) for each in selector.requirements if len(each.values) == 1}
    wanted = [key for key in keys if key in labels and (key, operator) not in merged]
    own = tuple(Requirement(key, operator, frozenset([labels[key]])) for key in wanted)
    return Selector(selector.requirements + own)


def _pod_term(source: wire.PodAffinityTerm, namespace: str, labels: Labels) -> PodTerm:
    selector = _with_own_labels(metadata.selector(source.label_selector), "In", source.match_label_keys, labels)
    selector = _with_own_labels(selector, "NotIn", source.mismatch_label_keys, labels)
    if source.namespace_selector is None:
        return PodTerm(selector, source.topology_key, frozenset(source.namespaces or [namespace]))
    namespace_selector = metadata.selector(source.namespace_selector)
    return PodTerm(selector, source.topology_key, frozenset(source.namespaces or ()), namespace_selector)


def _required(source: wire.PodAffinity | None, field: str, namespace: str, labels: Labels) -> tuple[PodTerm, ...]:
    if source is None or not source.required:
        return ()
    if not all(term.topology_key for term in source.required):
        raise InputError(f"spec.affinity.{field}: a required term has no topologyKey")
    return tuple(_pod_term(term, namespace, labels) for term in source.required)


def _spread(spec: wire.PodSpec, nodes: NodeFilter, namespace: str, labels: Labels, *, soft: bool) -> tuple[Spread, ...]:
    sources = spec.topology_spread_constraints or []
    sources = [each for each in sources if (each.when_unsatisfiable == "ScheduleAnyway") == soft]
    keys = frozenset(each.topology_key for each in sources)
    result = []
    for each in sources:
        selector = _with_own_labels(metadata.selector(each.label_selector), "In", each.match_label_keys, labels)
        # Unlike everywhere else, kube-scheduler counts no pod for an empty selector here.
        term = PodTerm(NOTHING if selector == EVERYTHING else selector, each.topology_key, frozenset([namespace]))
        chosen = NodeFilter() if each.node_affinity_policy == "Ignore" else nodes
        tolerations = nodes.tolerations if each.node_taints_policy == "Honor" else _ANY_TAINT
        scope = SpreadScope(keys, NodeFilter(chosen.selector, chosen.affinity, tolerations))
        result.append(Spread(term, scope, each.max_skew, each.min_domains or 1))
    return tuple(result)


def _host_ports(spec: wire.PodSpec) -> Iterator[HostPort]:
    sidecars = [each for each in spec.init_containers or () if each.restart_policy == "Always"]
    for container in sidecars + (spec.containers or []):
        for port in container.ports or ():
            if number := port.host_port or (port.container_port if spec.host_network else None):
                yield HostPort(number, port.protocol or "TCP", port.host_ip or "0.0.0.0")


def _preferences(
    affinity: wire.Affinity, spread: tuple[Spread, ...], namespace: str, labels: Labels
) -> Preferences | None:
    preferred_nodes = (affinity.node_affinity.preferred if affinity.node_affinity else None) or ()
    nodes = tuple((each.weight, metadata.node_term(each.preference)) for each in preferred_nodes)
    pods = tuple(
        (sign * each.weight, _pod_term(each.pod_affinity_term, namespace, labels))
        for sign, source in ((1, affinity.pod_affinity), (-1, affinity.pod_anti_affinity))
        if source is not None
        for each in source.preferred or ()
    )
    return Preferences(nodes, pods, spread) if nodes or pods or spread else None
