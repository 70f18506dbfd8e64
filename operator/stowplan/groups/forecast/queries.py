"""The PromQL that asks for a component's CPU use, from the kubelets' cAdvisor metrics."""

import json
from collections.abc import Iterable

from stowplan.model.objects import Pod

# The API server ends a generated name with five of these letters, after cutting the rest to 58 characters.
_RANDOM = "[bcdfghjklmnpqrstvwxz2456789]"
_LONGEST_BASE = 58
_SHORTEST_HASH = 6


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


def _counters(namespace: str, pods: Iterable[Pod]) -> str:
    pattern = "|".join(sorted({_names_like(pod) for pod in pods}))
    namespace, pattern = (json.dumps(text, ensure_ascii=False) for text in (namespace, pattern))
    return f'container_cpu_usage_seconds_total{{namespace={namespace},pod=~{pattern},container!="",container!="POD"}}'


def use_query(namespace: str, pods: Iterable[Pod], window: int) -> str:
    """The mean over pods, in cores. `max` counts a container once when two jobs scrape it."""
    return f"avg(sum by (pod) (max by (pod, container) (rate({_counters(namespace, pods)}[{window}s]))))"


def resets_query(namespace: str, pods: Iterable[Pod], window: int) -> str:
    """Has a value only where a counter fell."""
    return f"sum(resets({_counters(namespace, pods)}[{window}s])) > 0"
