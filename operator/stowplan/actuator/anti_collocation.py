"""States an ElasticService's `antiCollocation` as a topology spread constraint, which autoscalers simulate.

With fewer domains than `minDomains`, the emptiest counts as holding no pod, so `maxSkew` caps every domain. Unlike pod
anti-affinity, this can state any `maxPerDomain`, and a running pod's copy never keeps a later pod from a node.
"""

from hashlib import sha256

from stowplan.groups import Catalog
from stowplan.kube.client import Json
from stowplan.model.constraints import UNREACHED_DOMAINS
from stowplan.model.objects import Pod
from stowplan.state.surge import TEMPLATE_HASH

# A constraint has one selector, and a service has one for each component.
SERVICE_LABEL = "stowplan.dev/service"
_LONGEST_LABEL = 63


def spread_constraint(catalog: Catalog, pod: Pod, own: list[Json]) -> Json | None:
    """None also if the pod has a hard constraint of its `own` on that key, since the API server refuses a second."""
    service = catalog.service(key := catalog.key_by_labels(pod))
    if pod.daemon or not (service and (rule := service.spec.anti_collocation)):
        return None
    same_key = {"topologyKey": rule.topology_key, "whenUnsatisfiable": "DoNotSchedule"}
    if any(same_key.items() <= each.items() for each in own):
        return None
    selector: Json = {"matchLabels": {SERVICE_LABEL: _label_value(service.metadata.name)}}
    if outgoing := _other_revisions(catalog, key, pod):
        selector["matchExpressions"] = [{"key": TEMPLATE_HASH, "operator": "NotIn", "values": outgoing}]
    cap = {"maxSkew": rule.max_per_domain, "minDomains": UNREACHED_DOMAINS, "nodeAffinityPolicy": "Ignore"}
    return same_key | cap | {"labelSelector": selector}


def _other_revisions(catalog: Catalog, key: str, pod: Pod) -> list[str]:
    """Of the pod's Deployment. As a last resort, a rolling update's new pod may share a domain with those."""
    if not (pod.owner and TEMPLATE_HASH in pod.labels):
        return []
    deployment = pod.owner.name.rpartition("-")[0]
    siblings = (each for each in catalog.get(key).bound if each.owner and TEMPLATE_HASH in each.labels)
    same = (each for each in siblings if each.owner and each.owner.name.rpartition("-")[0] == deployment)
    return sorted({each.labels[TEMPLATE_HASH] for each in same} - {pod.labels[TEMPLATE_HASH]})


def _label_value(name: str) -> str:
    return name if len(name) <= _LONGEST_LABEL else sha256(name.encode()).hexdigest()[:_LONGEST_LABEL]
