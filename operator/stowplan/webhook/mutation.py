"""What the webhook changes in a new pod."""

from collections.abc import Awaitable, Callable
from typing import NamedTuple

from stowplan.actuator.anti_collocation import SERVICE_LABEL, spread_constraint
from stowplan.groups.adoption import ADOPTED, DEFAULT_SCHEDULER
from stowplan.kube.client import Json
from stowplan.migration.workloads import NewPod, owner_name
from stowplan.model.objects import Pod
from stowplan.model.parse import parse_pod
from stowplan.scheduling import SchedulerCache
from stowplan.scheduling.backoff import why_not_directly


class LeaderAnswer(NamedTuple):
    ready: bool
    """Whether pods that name Stowplan are being placed."""
    expected: bool = False
    """Whether a move awaits this pod as a replacement."""


AskLeader = Callable[[NewPod], Awaitable[LeaderAnswer]]


async def mutation(cache: SchedulerCache, body: Json, ask_leader: AskLeader) -> Json:
    """A merge patch, which is empty for a pod that is none of Stowplan's business."""
    name = body["metadata"].get("name") or ""  # Most pods are named only after admission.
    pod = parse_pod(body | {"metadata": body["metadata"] | {"name": name or "unnamed"}})
    metadata: Json = {}
    spec: Json = {}
    if pod.node_name:
        return {}
    if pod.scheduler_name != cache.scheduler_name:
        level = cache.catalog.adopted.get(pod.namespace)
        if pod.scheduler_name != DEFAULT_SCHEDULER or not level:
            return {}
        leader = await ask_leader(NewPod(pod.namespace, owner_name(pod), name))
        if not (leader.ready and (leader.expected or (level == "all" and _can_bind(cache, pod)))):
            return {}
        metadata["annotations"], spec["schedulerName"] = {ADOPTED: "true"}, cache.scheduler_name
    own = body["spec"].get("topologySpreadConstraints") or []
    if constraint := spread_constraint(cache.catalog, pod, own):
        metadata["labels"] = {SERVICE_LABEL: constraint["labelSelector"]["matchLabels"][SERVICE_LABEL]}
        spec["topologySpreadConstraints"] = [*own, constraint]
    return {"metadata": metadata, "spec": spec} if spec else {}


def _can_bind(cache: SchedulerCache, pod: Pod) -> bool:
    """Without kube-scheduler, a pod would wait for ever for its volumes or devices. A new claim may be unseen yet."""
    claims_known = all(key in cache.state.objects.claims for key in pod.claims)
    return cache.scheduler_checks or (claims_known and not why_not_directly(cache.state, pod))
