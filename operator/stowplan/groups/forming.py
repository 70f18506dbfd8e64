"""From what a set's workloads ask for to the pods that may be bound now."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from stowplan.api.plan import DETACHED_FROM
from stowplan.groups.definitions import Definition, GroupPart
from stowplan.groups.demand import WorkloadDemand
from stowplan.groups.pod_group import Hold, PodGroup
from stowplan.model.objects import Pod

# Bounds the stand-ins of a StatefulSet with an absurd number of replicas.
_MOST_PLACEHOLDERS = 5000


@dataclass(slots=True)
class Members:
    """The pods of one part of a set."""

    part: GroupPart
    demands: list[WorkloadDemand] = field(default_factory=list)
    succeeded: int = 0
    accounted_for: bool = False
    """Whether workloads say how many pods there will be, so that no more are to be expected."""
    unseen_owners: set[str] = field(default_factory=set)
    """The keys of the workloads whose pods have been seen before them."""


@dataclass(slots=True)
class _Share:
    """One part's share of the set."""

    desired: int
    needed: int
    complete: bool
    required: list[Pod]
    future: list[Pod]
    extras: list[Pod]
    held: dict[str, Hold]


def form(definition: Definition, parts: Sequence[Members]) -> PodGroup:
    demands = [demand for members in parts for demand in members.demands]
    bound = tuple(pod for demand in demands for pod in demand.bound)
    shares = [_share(definition, members, started=bool(bound)) for members in parts]
    required = tuple(pod for share in shares for pod in share.required)
    future = tuple(pod for share in shares for pod in share.future)
    extras = tuple(pod for share in shares for pod in share.extras)
    held = {key: hold for share in shares for key, hold in share.held.items()}
    if incomplete := next((members for members, share in zip(parts, shares, strict=True) if not share.complete), None):
        early = required if bound else required + extras
        held |= dict.fromkeys((pod.key for pod in early), _incomplete(definition, incomplete.part))
        required, future, extras = (), (), extras if bound else ()
    constraints = [(members.demands, share.needed) for members, share in zip(parts, shares, strict=True)]
    return PodGroup(
        definition.key,
        required,
        future,
        extras,
        held,
        bound,
        spare=tuple(pod for each, needed in constraints for pod in _spare(each, needed)),
        outgoing=tuple(pod for demand in demands if demand.updating for pod in _outgoing(demand)),
        desired=sum(share.desired for share in shares),
        whole=all(sum(demand.met for demand in each) >= needed for each, needed in constraints),
        available=all(sum(demand.ready for demand in each) >= needed for each, needed in constraints),
    )


def _share(definition: Definition, members: Members, *, started: bool) -> _Share:
    part, demands = members.part, members.demands
    asked = sum(demand.asked for demand in demands)
    minimum = max(0, part.minimum - members.succeeded)
    if members.accounted_for:
        minimum = min(part.minimum, asked)
    elif started and not asked:
        minimum = 0  # Its workload is gone, such as a finished Job. That must not stall the parts that run.
    desired = max(minimum, asked if part.maximum is None else min(asked, part.maximum))
    needed = desired if definition.whole else minimum

    missing = max(0, needed - sum(demand.met for demand in demands))
    waiting = [pod for demand in demands for pod in demand.waiting]
    required = waiting[:missing]
    placeholders = chain.from_iterable(demand.placeholders() for demand in demands)
    future = list(islice(placeholders, min(missing - len(required), _MOST_PLACEHOLDERS)))
    complete = len(required) + len(future) == missing and not members.unseen_owners

    surplus = [pod for demand in demands for pod in demand.surplus]
    optional = [pod for demand in demands for pod in demand.updating] + waiting[missing:]
    extras, over = _within_maximum(members, optional if definition.whole else optional + surplus, missing)
    held = dict.fromkeys((pod.key for pod in over), _over_maximum(definition, part)) if over else {}
    if definition.whole:
        held |= dict.fromkeys((pod.key for pod in surplus), _SURPLUS)
    held |= dict.fromkeys((pod.key for demand in demands for pod in demand.superseded), _SUPERSEDED)
    return _Share(desired, needed, complete, required, future, extras, held)


def _within_maximum(members: Members, pods: list[Pod], assumed: int) -> tuple[list[Pod], list[Pod]]:
    """Split optional pods into those within maxReplicas and the rest. A surge pod takes an outgoing pod's place."""
    if members.part.maximum is None:
        return pods, []
    rolling = [demand for demand in members.demands if demand.rolling]
    surge = {pod.key for demand in rolling for pod in demand.updating if pod.key not in demand.older}
    outgoing = sum(pod.key in demand.older for demand in rolling for pod in demand.bound)
    taken = assumed + sum(len(demand.bound) for demand in members.demands)
    within: list[Pod] = []
    over: list[Pod] = []
    for pod in pods:
        fits = taken + len(within) - (outgoing if pod.key in surge else 0) < members.part.maximum
        (within if fits else over).append(pod)
    return within, over


def _outgoing(demand: WorkloadDemand) -> list[Pod]:
    """A pod that a move has detached is not among them: if the move fails, it stays."""
    return [pod for pod in demand.bound if pod.key in demand.older and DETACHED_FROM not in pod.annotations]


def _spare(demands: list[WorkloadDemand], needed: int) -> list[Pod]:
    return [pod for demand in demands for pod in demand.bound][needed:]


_SURPLUS = Hold("NotAskedFor", "its workload does not ask for this many pods")
_SUPERSEDED = Hold("Superseded", "a newer revision of its Deployment starts in its place")


def _incomplete(definition: Definition, part: GroupPart) -> Hold:
    lacking = f"the pods of component {part.name}" if definition.service else "its pods"
    return Hold("SetIncomplete", f"{definition.title} starts together, and some of {lacking} are missing or gated")


def _over_maximum(definition: Definition, part: GroupPart) -> Hold:
    return Hold("OverMaximum", f"component {part.name} of {definition.title} is at its maxReplicas")
