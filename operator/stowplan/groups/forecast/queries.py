"""The PromQL that asks for what some pods use, from the kubelets' cAdvisor metrics."""

import json
import re
from collections.abc import Iterable, Sequence

from stowplan.model.objects import Pod
from stowplan_optimizer.errors import InputError

# The API server ends a generated name with five of these letters, after cutting the rest to 58 characters.
_RANDOM = "[bcdfghjklmnpqrstvwxz2456789]"
_LONGEST_BASE = 58
_SHORTEST_HASH = 6
# The labels by which shared stores tell clusters and tenants apart. Every query keeps them, so that a mix is noticed.
BY_CLUSTER = (
    "cluster, cluster_id, cluster_name, k8s_cluster, k8s_cluster_name, kubernetes_cluster, tenant_id, __tenant_id__"
)
_MATCHER = re.compile(r"""\s*([a-zA-Z_]\w*)\s*(=~|!~|!=|=)\s*("(?:[^"\\]|\\["\\])*"|[^\s"',={}]+)\s*""", re.ASCII)


class SeveralClustersError(OSError):
    """The series come from more than one cluster. The message says which matcher to add."""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def matcher(text: str) -> str:
    """One label matcher, as PromQL. Its value may lack the quotes, which a shell removes."""
    if not (found := _MATCHER.fullmatch(text)):
        raise InputError(f"expected one label matcher for Prometheus, as in cluster=prod, not {text!r}")
    label, operator, value = found.groups()
    return label + operator + _quoted(json.loads(value, strict=False) if value[0] == '"' else value)


def _literal(text: str) -> str:
    """Text as a regular expression that RE2 reads too, which refuses some of the escapes of `re.escape`."""
    return "".join(f"\\{letter}" if letter in r"\.+*?()|[]{}^$" else letter for letter in text)


def _names_like(pod: Pod) -> str:
    """A pattern for the names of the pod and of those that its workload ran before, in earlier rollouts too."""
    if pod.owner is None or not pod.name.startswith(f"{pod.owner.name}-"[:_LONGEST_BASE]):
        return _literal(pod.name)
    if pod.owner.kind == "StatefulSet":
        return f"{_literal(pod.owner.name)}-[0-9]+"
    stem, _, suffix = pod.owner.name.rpartition("-")
    if pod.owner.kind == "ReplicaSet" and suffix == pod.labels.get("pod-template-hash"):
        middle = _RANDOM
    elif pod.owner.kind == "Job" and suffix.isdecimal() and len(suffix) >= 8:  # a CronJob's, named after the minute
        middle = "[0-9]"
    else:
        return f"{_literal(f'{pod.owner.name}-'[:_LONGEST_BASE])}([0-9]+-)?{_RANDOM}{{5}}"
    base = f"{stem}-"[:_LONGEST_BASE]
    return f"{_literal(base)}{middle}{{{min(_SHORTEST_HASH, _LONGEST_BASE - len(base))},10}}-?{_RANDOM}{{5}}"


def _series(metric: str, namespace: str, pods: Iterable[Pod], matchers: Iterable[str]) -> str:
    # A custom controller may name its pods in any way.
    names = {like if re.fullmatch(like := _names_like(pod), pod.name) else _literal(pod.name) for pod in pods}
    pattern = "|".join(sorted(names))
    own = f'namespace={_quoted(namespace)},pod=~{_quoted(pattern)},container!="",container!="POD"'
    return f"{metric}{{{','.join([own, *matchers])}}}"


def _counters(namespace: str, pods: Iterable[Pod], matchers: Iterable[str]) -> str:
    return _series("container_cpu_usage_seconds_total", namespace, pods, matchers)


def cpu_query(namespace: str, pods: Sequence[Pod], window: int, matchers: Iterable[str]) -> str:
    """For each container, the cores that it uses in the busiest pod.

    The first minutes of a container are left out, since its start would pass for its peak. A job may have no others.
    """
    counters = _counters(namespace, pods, matchers)
    started = "" if any(pod.one_shot for pod in pods) else f" and {counters} offset {2 * window}s"
    return f"max by ({BY_CLUSTER}, container) (rate({counters}[{window}s]){started})"


def memory_query(namespace: str, pods: Iterable[Pod], window: int, matchers: Iterable[str]) -> str:
    """For each container, its largest working set in any pod. The kubelet evicts by that measure."""
    return _highest(_series("container_memory_working_set_bytes", namespace, pods, matchers), window)


def oom_query(namespace: str, pods: Iterable[Pod], window: int, matchers: Iterable[str]) -> str:
    """From kube-state-metrics: 1 for each container whose last run, in any pod, ended in an OOM kill."""
    metric = "kube_pod_container_status_last_terminated_reason"
    return _highest(_series(metric, namespace, pods, ['reason="OOMKilled"', *matchers]), window)


def _highest(series: str, window: int) -> str:
    return f"max by ({BY_CLUSTER}, container) (max_over_time({series}[{window}s]))"


def use_query(namespace: str, pods: Iterable[Pod], window: int, matchers: Iterable[str] = ()) -> str:
    """The mean over pods, in cores. `max` counts a container once when two jobs scrape it."""
    containers = f"max by ({BY_CLUSTER}, pod, container) (rate({_counters(namespace, pods, matchers)}[{window}s]))"
    return f"avg by ({BY_CLUSTER}) (sum by ({BY_CLUSTER}, pod) ({containers}))"


def resets_query(namespace: str, pods: Iterable[Pod], window: int, matchers: Iterable[str] = ()) -> str:
    """Has a value only where a counter fell."""
    return f"sum(resets({_counters(namespace, pods, matchers)}[{window}s])) > 0"
