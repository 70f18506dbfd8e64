"""Which pods can be moved by starting their replacement first, as a rolling update's surge does."""

from stowplan.model.constraints import HOSTNAME, UNREACHED_DOMAINS
from stowplan.model.objects import Pod
from stowplan.state.cluster_state import ClusterState

TEMPLATE_HASH = "pod-template-hash"


def can_surge(state: ClusterState, pod: Pod) -> bool:
    """Whether it is a Deployment's only pod, and may run beside its replacement."""
    workload, replica_set = state.objects.workload_of(pod), state.objects.owner_of(pod)
    if not (state.catalog.policy.migration.surge and pod.ready and workload and replica_set):
        return False
    domains = {term.topology_key for term in pod.constraints.anti_affinity}
    caps = [spread for spread in pod.constraints.spread if spread.min_domains >= UNREACHED_DOMAINS]
    domains.update(spread.term.topology_key for spread in caps)
    if (service := state.catalog.service_of(pod)) and service.spec.anti_collocation:
        domains.add(service.spec.anti_collocation.topology_key)
    return (
        (workload.kind, workload.replicas, workload.strategy) == ("Deployment", 1, "RollingUpdate")
        and workload.max_surge not in (0, "0%")
        and replica_set.name.endswith(f"-{pod.labels.get(TEMPLATE_HASH)}")
        and not pod.claims
        and len(caps) == len(pod.constraints.spread)
        and domains <= {HOSTNAME}
    )
