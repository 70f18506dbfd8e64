"""Adoption: a namespace hands its pods to Stowplan with a label, and no workload is edited."""

from dataclasses import dataclass
from typing import Literal

from stowplan.model.objects import Namespace, Pod

ADOPT = "stowplan.dev/adopt"
# On a pod that has our schedulerName from the webhook, and not from its author.
ADOPTED = "stowplan.dev/adopted"
DEFAULT_SCHEDULER = "default-scheduler"
SYSTEM_PREFIXES = ("kube-", "openshift-", "gke-")  # The chart's webhook.yaml repeats these.

AdoptionMode = Literal["none", "labelled", "moves", "all"]


@dataclass(frozen=True, slots=True)
class AdoptionScope:
    """`--adopt`. With `moves` or `all`, that is also the level of the namespaces that have no label."""

    mode: AdoptionMode = "none"
    own_namespace: str = ""

    def level(self, namespace: Namespace) -> str:
        """`moves`, `all`, or empty. A label with any other value keeps a namespace out."""
        if self.mode == "none" or namespace.key == self.own_namespace:
            return ""
        level = namespace.labels.get(ADOPT, "" if is_system(namespace.key) else self.mode)
        return level if level in ("moves", "all") else ""


def is_system(namespace: str) -> bool:
    return namespace.startswith(SYSTEM_PREFIXES)


def is_adoptable(pod: Pod) -> bool:
    """Whether to advise adopting its namespace: not the system's, nor Stowplan's own."""
    return not is_system(pod.namespace) and pod.labels.get("app.kubernetes.io/name") != "stowplan"


def scheduler_asked_for(pod: Pod) -> str:
    """The scheduler that its controller will name in the next such pod."""
    return DEFAULT_SCHEDULER if ADOPTED in pod.annotations else pod.scheduler_name
