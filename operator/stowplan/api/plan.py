"""The MigrationPlan resource."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from stowplan.api.base import Condition, Count, Model, Resource, Timestamp, keyed_by, server_rules

MOST_STEPS = 5000
# On a pod that was taken from its ReplicaSet so that its replacement starts first: that ReplicaSet's name.
DETACHED_FROM = "stowplan.dev/detached-from"

PodKey = Annotated[str, Field(pattern=r"^[-a-z0-9]+/[-a-z0-9.]+$", max_length=317)]
NodeName = Annotated[str, Field(pattern=r"^[-a-z0-9.]+$", max_length=253)]
LabelValue = Annotated[str, Field(pattern=r"^[-\w.]*$", max_length=63)]
Phase = Literal["Proposed", "Running", "Succeeded", "Failed", "Stale"]

_FIELDS = {"move": ("pod", "source", "to"), "bind": ("pod", "to"), "evict": ("pod", "source"), "release": ("node",)}
_FIELDS["launch"] = ("node", "instance_type")
_STEP_CEL = (
    "self.action == 'launch' ? has(self.node) && has(self.instanceType) :"
    " self.action == 'release' ? has(self.node) : has(self.pod)"
    " && (self.action == 'bind' || has(self.from)) && (self.action == 'evict' || has(self.to))"
)
_STEP_RULE = (
    "a move needs pod, from and to; a bind pod and to; an evict pod and from; a release node;"
    " a launch node and instanceType"
)


class StepSpec(Model):
    """One step, as `stowplan plan` prints it."""

    model_config = server_rules({_STEP_CEL: _STEP_RULE})

    action: Literal["move", "bind", "evict", "release", "launch"]
    """move replaces a pod on another node; bind places a waiting pod; evict removes a victim of preemption; release
    gives back an emptied node; launch buys one."""
    pod: PodKey | None = None
    """The pod, as namespace/name."""
    source: NodeName | None = Field(default=None, alias="from")
    """The node that the pod leaves."""
    to: NodeName | None = None
    """The node that the pod goes to."""
    node: NodeName | None = None
    """The node that is released, or the name by which the other steps call the one that is launched."""
    instance_type: LabelValue | None = None
    """Of the node that is launched."""
    zone: LabelValue | None = None
    """Of the node that is launched."""
    capacity_type: Literal["on-demand", "spot"] | None = None
    """Of the node that is launched. on-demand by default."""
    node_pool: NodeName | None = None
    """The NodePool to launch it in. By default the one of the highest weight that allows it."""
    stateful: bool | None = Field(default=None, strict=True)
    """Set on the move of a StatefulSet's pod, which is down until its replacement is Ready."""

    @model_validator(mode="after")
    def _has_what_its_action_needs(self) -> Self:
        if not all(getattr(self, name) for name in _FIELDS[self.action]):
            raise ValueError(_STEP_RULE)
        return self


class Cost(Model):
    """The hourly cost of the nodes in use."""

    before: float | None = None
    """When the plan was made."""
    after: float | None = None
    """Once every step is taken."""
    lower_bound: float | None = None
    """No plan that places the same pods costs less."""
    currency: str | None = Field(default=None, pattern="^[A-Z]{3}$")
    """The ISO 4217 code of these sums."""

    @property
    def saving(self) -> float:
        return 0.0 if self.before is None or self.after is None else round(self.before - self.after, 6)


class Scope(Model):
    """What an approval covers. The operator repairs its own plans, and an approval holds for repairs within this."""

    workloads: list[str] = Field(default=[], max_length=MOST_STEPS)
    """The workloads whose pods may be moved."""
    moves: Count = 0
    """The most moves."""


class MigrationPlanSpec(Model):
    """The plan's steps, and whether they are approved."""

    model_config = server_rules(
        {"self.steps == oldSelf.steps || self.revision > oldSelf.revision": "the steps of a plan cannot be changed"}
    )

    approved: bool = Field(default=False, strict=True)
    """Set this to have the plan carried out. Unset it to pause the plan once the moves under way are done."""
    steps: list[StepSpec] = Field(default=[], max_length=MOST_STEPS)
    """The steps, in an order in which each is valid. Independent ones run in parallel."""
    cost: Cost = Field(default_factory=Cost)
    scope: Scope | None = None
    """Set by the operator on its own plans. A plan without it is never repaired."""
    revision: Count = 0
    """How often the operator has repaired the plan. Only the operator should change it."""


class MoveRecord(Model):
    """A step under way, with all that another replica of the operator needs to finish it."""

    step: Count
    """Its position in spec.steps, from 0."""
    pod: PodKey
    """The pod that leaves."""
    uid: str
    """That pod's UID."""
    owner: str = ""
    """Its controller, as Kind/name."""
    surge: bool = False
    """Whether the replacement starts before the pod is evicted."""
    stage: Literal["Reserved", "Replacing", "Starting"] = "Reserved"
    """Reserved: the target holds a reservation. Replacing: no replacement yet. Starting: it is not yet Ready."""
    present: list[str] = Field(default=[])
    """The UIDs of that controller's pods that were already on the target, and so are not the replacement."""
    replacement: PodKey | None = None
    """The pod that takes its place."""
    started: Timestamp
    """When the step began."""


class LaunchRecord(Model):
    """A launch that has begun. It is saved before its NodeClaim is created."""

    node: NodeName
    """What the steps call the node."""
    claim: NodeName
    """Its NodeClaim."""
    offering: str
    """What that asks for, as instanceType/zone/capacityType."""
    refused: list[str] = Field(default=[])
    """The offerings that were tried before, and gave no node."""
    node_name: NodeName | None = None
    """The node's real name, once it is Ready."""


class Failure(Model):
    """A step that was given up."""

    step: Count
    """Its position in spec.steps, from 0."""
    pod: str
    """The pod that it was about, or for a launch the node."""
    owner: str = ""
    """That pod's controller, as Kind/name. Its pods are left alone for a while."""
    message: str
    """What went wrong."""
    disrupted: Timestamp | None = None
    """When the step was given up, if its pod had already been evicted or detached. Several such pause migration."""

    @property
    def controller(self) -> str:
        """As namespace/Kind/name."""
        return f"{self.pod.partition('/')[0]}/{self.owner}"


class NamespaceSaving(Model):
    """What adopting one more namespace would add."""

    name: str
    """The namespace."""
    pods: Count
    """Its running pods that Stowplan may not move today, and then could."""
    hourly_saving: float | None = None
    """Absent if there was no time to work it out."""


class Adoption(Model):
    """Estimates, from short searches, of what plans can save as more namespaces are adopted."""

    hourly_saving: float
    """With the namespaces that are adopted today."""
    all_namespaces: float
    """What adopting all the others would add. Namespaces share nodes, so it can exceed the sum of their figures."""
    namespaces: list[NamespaceSaving] = Field(default=[])
    """What each would add alone, the greatest first. At most 100."""


class MigrationPlanStatus(Model):
    """How far the plan has come."""

    phase: Phase = "Proposed"
    """Proposed until it is approved and starts; then Running; at last Succeeded, Failed, or Stale if the cluster has
    changed so that the plan no longer holds and cannot be repaired."""
    message: str = ""
    """What the plan is doing or waiting for, or why it ended."""
    saving: float | None = None
    """The hourly saving: spec.cost.before less spec.cost.after."""
    nodes_freed: int | None = None
    """How many nodes the plan releases."""
    adoption: Adoption | None = None
    """While only some namespaces are adopted, what the others would add."""
    revision: Count = 0
    """The spec.revision that the positions below refer to."""
    progress: str = ""
    """The steps that are done, out of all."""
    done: str = Field(default="", pattern=r"^([0-9]{1,4}(-[0-9]{1,4})?(,|$))*$")
    """The positions of the steps that are done, as in 0-4,7."""
    moves: list[MoveRecord] = Field(default=[])
    """The steps under way."""
    launches: list[LaunchRecord] = Field(default=[])
    """The nodes that are being launched, or have been."""
    failures: list[Failure] = Field(default=[])
    """The steps that were given up. Steps that depend on them are not taken."""
    renamed: dict[str, str] = Field(default={})
    """For a pod that moves twice, the replacement that will take its second step."""
    recent_moves: dict[str, int] = Field(default={})
    """How many moves began in each minute of the last hour, for maxMovesPerHour."""
    finished: Timestamp | None = None
    """When the plan ended."""
    conditions: list[Condition] = Field(default=[], json_schema_extra=keyed_by("type"))
    """Finished: the plan has ended, for the reason that its phase gives."""


class MigrationPlan(Resource):
    """Steps that free nodes or make room for waiting pods. The operator writes it; deleting it stops it."""

    plural: ClassVar[str] = "migrationplans"

    spec: MigrationPlanSpec
    status: MigrationPlanStatus = Field(default_factory=MigrationPlanStatus)
