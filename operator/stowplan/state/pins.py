"""A pin is one reason why a pod or a node must stay. Its `Ban` is the kind of reason."""

from enum import StrEnum

from stowplan.model.frozen import Value


class Ban(StrEnum):
    DAEMON = "daemon"
    TERMINATING = "terminating"
    MARKED = "marked"
    NODE_MARKED = "node-marked"
    NO_CONTROLLER = "no-controller"
    NODE_KEPT = "node-kept"
    VIRTUAL_NODE = "virtual-node"
    ONE_SHOT = "one-shot"
    GANG = "gang"
    GATED = "gated"
    FIXED_NODE = "fixed-node"
    SCRATCH = "scratch"
    LOCAL_STORAGE = "local-storage"
    SYSTEM = "kube-system"
    SHARED_VOLUME = "shared-volume"
    UNMODELLED = "unmodelled"
    MISSING = "missing"
    SEVERAL_BUDGETS = "several-budgets"
    BUDGET = "budget"
    FAILED_BUDGET = "failed-budget"
    NOT_READY = "not-ready"
    ONLY_POD = "only-pod"
    ENDING = "ending"
    AT_RISK = "at-risk"


class Pin(Value, frozen=True):
    """`remedy` says what would lift it, and `subject` names the cause."""

    ban: Ban
    text: str
    remedy: str = ""
    subject: str = ""

    def __str__(self) -> str:
        return f"{self.text}; {self.remedy}" if self.remedy else self.text
