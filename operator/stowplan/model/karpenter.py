"""Karpenter's NodePools and NodeClaims, trimmed to what buying and returning nodes needs."""

from typing import Any

from stowplan.model.frozen import EMPTY, Labels, Resources, Value
from stowplan.model.objects import Record
from stowplan.model.selectors import EVERYTHING, Selector, Taint

API_VERSION = "karpenter.sh/v1"
POOL_LABEL = "karpenter.sh/nodepool"
CAPACITY_TYPE_LABEL = "karpenter.sh/capacity-type"


class NodeBudget(Value, frozen=True):
    """How many of a pool's nodes may be disrupted at a time: always, or for `duration` seconds from each `schedule`."""

    nodes: int | str = "10%"
    reasons: frozenset[str] = frozenset()  # none means all
    schedule: str = ""
    duration: float = 0


class NodePool(Record, frozen=True):
    """`labels` and `taints` are those of its nodes."""

    uid: str = ""
    requirements: Selector = EVERYTHING
    labels: Labels = EMPTY
    taints: tuple[Taint, ...] = ()
    limits: Resources = EMPTY
    used: Resources = EMPTY  # as its status says
    budgets: tuple[NodeBudget, ...] = (NodeBudget(),)
    weight: int = 0
    consolidation_policy: str = "WhenEmptyOrUnderutilized"
    consolidate_after: float | None = 0  # in seconds; None for Never
    ready: bool = True  # it is valid, has its NodeClass, and is not being deleted
    static: bool = False  # it keeps a fixed number of nodes
    claim_annotations: Labels = EMPTY
    claim_spec: dict[str, Any] = {}  # noqa: RUF012 - msgspec copies it


class NodeClaim(Record, frozen=True):
    uid: str = ""
    created: float | None = None
    deleted: float | None = None
    labels: Labels = EMPTY
    annotations: Labels = EMPTY
    capacity: Resources = EMPTY
    node_name: str | None = None
    launched: bool = False  # the cloud has made its instance
    initialized: bool = False  # its node is Ready, with its devices and without its startup taints
    drifted: bool = False  # Karpenter wants to replace it, since its pool or its image has changed
    trouble: str = ""  # why it has not been launched, if Karpenter says

    @property
    def pool(self) -> str:
        return self.labels.get(POOL_LABEL, "")
