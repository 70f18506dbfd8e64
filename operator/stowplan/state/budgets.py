"""What a PodDisruptionBudget allows, as the Eviction API decides it."""

from stowplan.model.frozen import Value
from stowplan.model.objects import DisruptionBudget, Pod
from stowplan.state.cluster_state import ClusterState


class Allowance(Value, frozen=True):
    disruptions: int
    healthy: int
    desired: int


def scaled_amount(value: int | str, total: int) -> int:
    return -(-int(value[:-1]) * total // 100) if isinstance(value, str) and value.endswith("%") else int(value)


def allowance(state: ClusterState, budget: DisruptionBudget) -> Allowance:
    """The budget's status or, where it has none that is current, what the disruption controller would write."""
    if budget.disruptions_allowed is not None:
        return Allowance(budget.disruptions_allowed, budget.current_healthy or 0, budget.desired_healthy or 0)
    pods = [pod for pod in state.pods_selected(budget.namespace, budget.selector) if not pod.finished]
    healthy = sum(pod.ready and not pod.terminating for pod in pods)
    if budget.max_unavailable is not None:
        expected = _expected(state, pods)
        desired = max(0, expected - scaled_amount(budget.max_unavailable, expected))
    elif budget.min_available is not None:
        desired = scaled_amount(budget.min_available, _expected(state, pods))
    else:
        return Allowance(0, healthy, 0)
    return Allowance(max(0, healthy - desired), healthy, desired)


def _expected(state: ClusterState, pods: list[Pod]) -> int:
    """The replicas that the pods' workloads ask for. A pod whose workload we lack stands for itself."""
    workloads = [state.objects.workload_of(pod) for pod in pods]
    return sum({each.key: each.replicas for each in workloads if each}.values()) + workloads.count(None)


def spends_budget(pod: Pod, budget: DisruptionBudget, allowed: Allowance) -> bool:
    """Whether evicting the pod takes one of the budget's disruptions."""
    if pod.phase == "Pending" or pod.finished or pod.terminating:
        return False
    return pod.ready or not (budget.always_evict_unhealthy or allowed.healthy >= allowed.desired > 0)
