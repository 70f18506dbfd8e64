"""Works out which of a gang's pods may be bound now, from what its workloads ask for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

from stowplan.api import ElasticService
from stowplan.api.plan import DETACHED_FROM
from stowplan.groups.definitions import Definition, GroupPart
from stowplan.groups.demand import WorkloadDemand
from stowplan.groups.leaders import MOST_PLACEHOLDERS
from stowplan.groups.pod_group import AFTER_REPLACEMENTS, Hold, PodGroup
from stowplan.model.objects import Pod

_POD_LISTS = ("required", "future", "extras", "bound", "spare", "outgoing")


@dataclass(slots=True)
class Members:
    """The pods of one part of a gang."""

    part: GroupPart
    demands: list[WorkloadDemand] = field(default_factory=list)
    followers: list[Pod] = field(default_factory=list)
    """Placeholders for workers whose workload is created only once their leader has a node."""
    reserved: int = 0
    """How many pods that are yet to be created have their room already, as placeholders on nodes."""
    succeeded: int = 0
    accounted_for: bool = False
    """Whether workloads say how many pods there will be, so that no more are to be expected."""
    unseen_owners: set[str] = field(default_factory=set)
    """The keys of the workloads whose pods have been seen before them."""


def form(definition: Definition, parts: Sequence[Members]) -> PodGroup:
    """A `Whole` service that has lost pods first returns to the size that last ran whole, and only then grows."""
    asked = _form(definition, parts)
    if not (definition.whole and definition.service):
        return asked
    sizes = _last_whole(definition.service, parts, whole=asked.whole)
    last_whole = tuple(sorted((name, size) for name, size in sizes.items() if size))
    if asked.whole or not last_whole:
        return replace(asked, last_whole=last_whole)
    former = _form(definition, [_at_size(members, sizes) for members in parts])
    if former.whole:
        return replace(asked, last_whole=last_whole, intact=len(asked.bound) <= sum(sizes.values()))
    rest = {pod.key for pod in asked.required + asked.extras} - former.placeable
    held = {key: hold for key, hold in asked.held.items() if key not in former.placeable}
    held |= dict.fromkeys(sorted(rest), AFTER_REPLACEMENTS) | dict(former.held)
    replacements: dict[str, Any] = {name: getattr(former, name) for name in ("required", "future", "extras")}
    return replace(asked, held=held, last_whole=last_whole, **replacements)


def _last_whole(service: ElasticService, parts: Sequence[Members], *, whole: bool) -> dict[str, int]:
    """By workload. The status remembers it, so that it outlasts the operator and is in a dump."""
    recorded = {each.workload: each.pods for each in service.status.last_whole or ()}
    # A service that has been available has run whole, even if an older release kept no record of its size.
    as_it_runs = whole or (service.status.sla is not None and service.status.last_whole is None)
    sizes = {}
    for demand in (demand for members in parts for demand in members.demands):
        size = max(recorded.get(demand.name, 0), len(demand.bound) * as_it_runs)
        sizes[demand.name] = size if demand.loose and demand.asked and not whole else min(size, demand.asked)
    return sizes


def _at_size(members: Members, sizes: Mapping[str, int]) -> Members:
    """The part as it would be if its workloads asked for these sizes."""
    minimum, demands = 0 if members.accounted_for else members.part.minimum - members.succeeded, []
    for demand in members.demands:
        size = min(sizes[demand.name], max(demand.asked, minimum))
        demands.append(replace(demand, asked=size, waiting=demand.waiting[: max(0, size - len(demand.bound))]))
    return replace(members, part=replace(members.part, minimum=0), demands=demands)


def _form(definition: Definition, parts: Sequence[Members]) -> PodGroup:
    started = any(demand.bound for members in parts for demand in members.demands)
    shares = [_share(definition, members, started=started) for members in parts]
    pods: dict[str, Any] = {name: sum((getattr(each, name) for each, _ in shares), ()) for name in _POD_LISTS}
    held = {key: hold for each, _ in shares for key, hold in each.held.items()}
    if incomplete := next((part for _, part in shares if part), None):
        early = pods["required"] + (() if started else pods["extras"])
        held |= dict.fromkeys((pod.key for pod in early), _incomplete(definition, incomplete))
        pods |= {"required": (), "future": (), "extras": pods["extras"] if started else ()}
    whole, available = all(each.whole for each, _ in shares), all(each.available for each, _ in shares)
    desired = sum(each.desired for each, _ in shares)
    return PodGroup(definition.key, held=held, desired=desired, whole=whole, intact=whole, available=available, **pods)


def _share(definition: Definition, members: Members, *, started: bool) -> tuple[PodGroup, GroupPart | None]:
    """One part as a gang of its own, and the part again if some of the pods that it needs do not exist."""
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
    placeholders = chain(members.followers, *(demand.placeholders() for demand in demands))
    future = list(islice(placeholders, min(missing - len(required), MOST_PLACEHOLDERS)))
    complete = len(required) + len(future) == missing and not members.unseen_owners

    surplus = [pod for demand in demands for pod in demand.surplus]
    optional = [pod for demand in demands for pod in demand.updating] + waiting[missing:]
    extras, over = _within_maximum(members, optional if definition.whole else optional + surplus, missing)
    at_maximum = Hold("OverMaximum", f"component {part.name} of {definition.title} is at its maxReplicas")
    held = dict.fromkeys((pod.key for pod in over), at_maximum)
    if definition.whole:
        held |= dict.fromkeys((pod.key for pod in surplus), _SURPLUS)
    held |= dict.fromkeys((pod.key for demand in demands for pod in demand.superseded), _SUPERSEDED)
    bound = tuple(pod for demand in demands for pod in demand.bound)
    share = PodGroup(
        definition.key,
        tuple(required),
        tuple(future[members.reserved :]),
        tuple(extras),
        held,
        bound,
        spare=bound[needed:],
        outgoing=tuple(pod for demand in demands if demand.updating for pod in _outgoing(demand)),
        desired=desired,
        whole=not missing,
        available=sum(demand.ready for demand in demands) >= needed,
    )
    return share, None if complete else part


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


_SURPLUS = Hold("NotAskedFor", "its workload does not ask for this many pods")
_SUPERSEDED = Hold("Superseded", "a newer revision of its Deployment starts in its place")


def _incomplete(definition: Definition, part: GroupPart) -> Hold:
    lacking = f"the pods of component {part.name}" if definition.service else "its pods"
    return Hold("SetIncomplete", f"{definition.title} starts together, and some of {lacking} are missing or gated")
