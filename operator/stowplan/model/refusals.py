"""Why a pod cannot go on a node, in words that stay the same while the cause does."""

from collections import Counter
from collections.abc import Iterable
from enum import StrEnum

from stowplan.model.frozen import Value


class Cause(StrEnum):
    GATED = "scheduling-gate"
    UNMODELLED = "unmodelled"
    CLAIM = "claim"
    NO_NODE = "no-node"
    NOT_READY = "not-ready"
    CORDONED = "cordoned"
    TAINT = "taint"
    NODE_SELECTOR = "node-selector"
    NODE_AFFINITY = "node-affinity"
    VOLUME_REACH = "volume-reach"
    RESOURCES = "resources"
    DAY_CURVE = "day-curve"
    HOST_PORT = "host-port"
    VOLUME_IN_USE = "volume-in-use"
    ATTACH_LIMIT = "attach-limit"
    POD_AFFINITY = "pod-affinity"
    ANTI_AFFINITY = "pod-anti-affinity"
    SPREAD = "spread"


class Refusal(Value, frozen=True):
    """`text` names no node and no changing amount. `subject` is the resource, claim or other pod in the way."""

    rule: Cause
    text: str
    subject: str = ""

    def __str__(self) -> str:
        return self.text


def summarise(refusals: Iterable[Refusal], most: int = 4) -> str:
    """One line for the refusals of many nodes, such as `not enough cpu (3 nodes); the node is cordoned (1 node)`."""
    counts = sorted(Counter(refusal.text for refusal in refusals).items(), key=lambda pair: (-pair[1], pair[0]))
    if len(counts) > most:
        counts[most - 1 :] = [("other reasons", sum(count for _, count in counts[most - 1 :]))]
    return "; ".join(f"{text} ({n} node{'s' * (n != 1)})" for text, n in counts) or "the cluster has no nodes"
