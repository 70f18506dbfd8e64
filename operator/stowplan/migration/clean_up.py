"""Undoes what migration has done to pods and nodes, for when no operator will go on with it."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from http import HTTPStatus
from itertools import count

from stowplan.actuator.partial_gangs import evict
from stowplan.groups.adoption import ADOPTED
from stowplan.kube.client import Api, ApiError
from stowplan.kube.credentials import Credentials
from stowplan.kube.live import KINDS, list_kind
from stowplan.migration import deletion_cost, node_claims, surge
from stowplan.migration.nodes import Marks, marks_of, write_marks
from stowplan.migration.writes import pause_after
from stowplan.model.snapshot import Snapshot
from stowplan_optimizer.errors import InputError

_TRIES = 3
_WRITES_AT_A_TIME = 20


@dataclass
class Outcome:
    """The keys of the objects that were mended, and what is left, each with the reason."""

    pods: list[str] = field(default_factory=list)
    nodes: list[str] = field(default_factory=list)
    deletion_costs: list[str] = field(default_factory=list)
    still_needed: list[str] = field(default_factory=list)
    unscheduled: list[str] = field(default_factory=list)
    stranded: list[str] = field(default_factory=list)
    node_claims: list[str] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)


def has_marks(objects: Snapshot) -> bool:
    marked = (marks_of(node) != Marks() for node in objects.nodes.values())
    return any(marked) or any(map(surge.is_orphan, objects.pods.values()))


async def clean_up(api: Api, objects: Snapshot, *, for_good: bool = False) -> Outcome:
    """Hands back the detached pods and lifts our taints. One write that fails stops no other.

    If the operator has gone `for_good`, adopted pods that still wait for it are evicted, to be created again.
    """
    outcome, turns = Outcome(), asyncio.Semaphore(_WRITES_AT_A_TIME)

    async def mend(key: str, write: Callable[[], Awaitable[bool | None]], mended: list[str]) -> None:
        for tries in count(1):
            try:
                async with turns:
                    (outcome.still_needed if await write() is False else mended).append(key)
                return
            except ApiError as error:
                if error.status == HTTPStatus.NOT_FOUND:
                    return
                if tries == _TRIES:
                    outcome.errors[key] = str(error)
                    return
            await asyncio.sleep(pause_after(tries))

    pods = objects.pods.values()
    async with asyncio.TaskGroup() as group:
        for pod in filter(surge.is_orphan, pods):
            group.create_task(mend(pod.key, partial(surge.hand_back, api, objects, pod), outcome.pods))
        for name, node in objects.nodes.items():
            if marks_of(node) != Marks():
                group.create_task(mend(name, partial(write_marks, api, name, Marks()), outcome.nodes))
        for pod in filter(deletion_cost.has_ours, pods if for_good else ()):
            group.create_task(mend(pod.key, partial(deletion_cost.remove, api, pod), outcome.deletion_costs))
        for pod in (each for each in pods if for_good and each.pending and ADOPTED in each.annotations):
            if pod.owner:
                group.create_task(mend(pod.key, partial(evict, api, pod), outcome.unscheduled))
            else:
                outcome.stranded.append(pod.key)
        for claim in filter(node_claims.is_ours, objects.node_claims.values() if for_good else ()):
            in_use = any(pod.node_name == claim.node_name and pod.keeps_node for pod in pods if pod.node_name)
            settle = partial(node_claims.settle, api, claim, in_use=in_use)
            group.create_task(mend(claim.key, settle, [] if in_use else outcome.node_claims))
    return outcome


async def clean_up_cluster(credentials: Credentials) -> Outcome:
    """As `clean_up`, for a process that has no informers."""
    objects = Snapshot()
    async with Api(credentials) as api:
        for kind in (each for each in KINDS if each.name in ("Node", "Pod", "Deployment", "ReplicaSet", "NodeClaim")):
            try:
                for record in await list_kind(api, kind):
                    objects.add(record)
            except ApiError as error:
                if kind.name == "NodeClaim" and error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN):
                    continue
                raise InputError(f"cannot list {kind.plural}: {error}") from None
        return await clean_up(api, objects, for_good=True)
