"""Asks cluster-autoscaler for all of a waiting gang's nodes at once, where it serves the ProvisioningRequest API.

Each round compares the gangs that wait with the requests that exist, so a new leader has nothing to recover.
"""

import asyncio
import logging
import time
from collections.abc import Hashable
from contextlib import suppress
from hashlib import sha256
from http import HTTPStatus

from stowplan.actuator.anti_collocation import SERVICE_LABEL, spread_constraint
from stowplan.actuator.hooks import Operator
from stowplan.api.base import epoch
from stowplan.groups.pod_group import lone_pod
from stowplan.kube.client import PODS, ApiError, Json, Kind
from stowplan.model.objects import Pod
from stowplan.scheduling.waiting import UNSCHEDULABLE, Waiting

log = logging.getLogger(__name__)

REQUESTS = Kind("autoscaling.x-k8s.io/v1", "ProvisioningRequest", "provisioningrequests")
TEMPLATES = Kind("v1", "PodTemplate", "podtemplates")
# cluster-autoscaler buys nothing for a pod with these, since the request stands for it.
CONSUMES, CLASS = "autoscaling.x-k8s.io/consume-provisioning-request", "autoscaling.x-k8s.io/provisioning-class-name"
_ATOMIC = "best-effort-atomic-scale-up.autoscaling.x-k8s.io"
_PREFIX, _OURS = "stowplan-gang-", {"app.kubernetes.io/managed-by": "stowplan"}
_MOST_POD_SETS = 32  # the API's limit
_EVERY, _UNSERVED_EVERY, _ACCEPTED_WITHIN = 2.0, 60.0, 120.0
# Environments and commands may be secret, and place nothing.
_CONTAINER_FIELDS = ("name", "image", "resources", "ports", "restartPolicy")
_POD_FIELDS = (
    *("affinity", "nodeSelector", "tolerations", "topologySpreadConstraints", "hostNetwork", "os", "resources"),
    *("overhead", "priority", "priorityClassName", "runtimeClassName"),
)

_Key = tuple[str, str]  # a request's namespace and name


class ProvisioningRequests:
    def __init__(self, operator: Operator) -> None:
        self._operator, self._api = operator, operator.api
        self._unwanted: set[_Key] = set()
        self._any_left = True  # A former leader may have left some.
        self._refused: set[_Key] = set()

    async def run(self) -> None:
        while True:
            await asyncio.sleep(_EVERY)
            try:
                if self._operator.is_current():
                    await self.reconcile()
            except ApiError as error:
                if error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN):
                    self._any_left = False
                    await asyncio.sleep(_UNSERVED_EVERY)

    async def reconcile(self) -> None:
        gangs = filter(self._needs_nodes, self._operator.arrivals.parked.values())
        wanted = {_key(gang): gang for gang in gangs}
        if not (wanted or self._any_left):
            return
        selector = ",".join(f"{key}={value}" for key, value in _OURS.items())
        listed = (await self._api.get(REQUESTS.path(), {"labelSelector": selector}))["items"]
        found = {(each["metadata"]["namespace"], each["metadata"]["name"]): each for each in listed}
        self._any_left, self._refused = bool(wanted or found), self._refused & wanted.keys()
        for key in wanted.keys() - found.keys() - self._refused:
            if request := await self._create(key, wanted[key]):
                found[key] = request
        active = (key for key in wanted.keys() & found.keys() if _is_promising(found[key]))
        names = {pod.key: key[1] for key in active for pod in wanted[key].pod_group.required}
        # A gang is not parked while a cycle looks at it, so a request goes only when it is unwanted twice running.
        doubtful, self._unwanted = self._unwanted, found.keys() - wanted.keys()
        spared = {name for _, name in self._unwanted - doubtful}
        for pod in list(self._operator.cache.pending.values()):
            shown, name = pod.annotations.get(CONSUMES, ""), names.get(pod.key)
            if shown != name and (name or (shown.startswith(_PREFIX) and shown not in spared)):
                await self._annotate(pod, name)
        for key in self._unwanted & doubtful:
            await self._delete(found[key])

    def _needs_nodes(self, gang: Waiting) -> bool:
        """Karpenter would buy for the pods as well. A template cannot say where a bound volume is."""
        operator, pods = self._operator, gang.pod_group.required
        if lone_pod(gang.key) or not pods or len(gang.core) < 2 or operator.state.objects.node_pools:
            return False
        why, claims = operator.arrivals.why_waiting(pods[0]), operator.state.objects.claims
        has_volume = any(key in claims and claims[key].bound for pod in gang.core for key in pod.claims)
        has_own = any(not pod.annotations.get(CONSUMES, _PREFIX).startswith(_PREFIX) for pod in pods)
        return why is not None and why.reason == UNSCHEDULABLE and not (has_volume or has_own)

    async def _create(self, key: _Key, gang: Waiting) -> Json | None:
        (namespace, name), sets, first = key, _pod_sets(gang), gang.pod_group.required[0]
        # If no operator is left to delete them, they go with the gang's pods.
        owner = {"apiVersion": "v1", "kind": "Pod", "name": first.name, "uid": first.uid}
        metadata = {"namespace": namespace, "labels": _OURS, "ownerReferences": [owner]}
        try:
            templates = [await self._template(pod) for pod, _ in sets] if len(sets) <= _MOST_POD_SETS else [None]
            if not all(templates):
                self._refused.add(key)
                return None
            for number, template in enumerate(templates):
                body = {"metadata": metadata | {"name": f"{name}-{number}"}, "template": template}
                await self._post(TEMPLATES, body)
            pod_sets = [{"podTemplateRef": {"name": f"{name}-{n}"}, "count": size} for n, (_, size) in enumerate(sets)]
            spec = {"provisioningClassName": _ATOMIC, "podSets": pod_sets}
            request = await self._post(REQUESTS, {"metadata": metadata | {"name": name}, "spec": spec})
        except ApiError as error:
            log.warning("Cannot request nodes for a gang", extra={"set": gang.key, "error": str(error)})
            self._refused |= set() if error.transient else {key}
            return None
        message = f"the ProvisioningRequest {name} asks for room for the {len(gang.core)} pods of its gang"
        self._operator.events.about(first, "NodesRequested", message)
        return request

    async def _post(self, kind: Kind, body: Json) -> Json | None:
        try:
            head = {"apiVersion": kind.api_version, "kind": kind.name}
            return await self._api.post(kind.path(body["metadata"]["namespace"]), head | body)
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT:
                raise
            return None

    async def _template(self, pod: Pod) -> Json | None:
        """None for a pod with device claims, which only real pods have."""
        source = (await self._api.get(PODS.path(pod.namespace, pod.name)))["spec"]
        if source.get("resourceClaims"):
            return None
        labels, spec = dict(pod.labels), _only(source, _POD_FIELDS)
        for field in ("containers", "initContainers"):
            spec[field] = [_only(each, _CONTAINER_FIELDS) for each in source.get(field, ())]
        own = spec.get("topologySpreadConstraints", [])
        if constraint := spread_constraint(self._operator.catalog, pod, own):
            labels[SERVICE_LABEL] = constraint["labelSelector"]["matchLabels"][SERVICE_LABEL]
            spec["topologySpreadConstraints"] = [*own, constraint]
        return {"metadata": {"labels": labels}, "spec": spec}

    async def _annotate(self, pod: Pod, name: str | None) -> None:
        metadata = {"uid": pod.uid, "annotations": {CONSUMES: name, CLASS: name and _ATOMIC}}
        with suppress(ApiError):  # The next round tries again.
            await self._api.patch(PODS.path(pod.namespace, pod.name), {"metadata": metadata})

    async def _delete(self, request: Json) -> None:
        """The request goes last, since only it tells of its templates."""
        namespace, name = request["metadata"]["namespace"], request["metadata"]["name"]
        names = [each["podTemplateRef"]["name"] for each in request["spec"]["podSets"]]
        for path in (*(TEMPLATES.path(namespace, each) for each in names), REQUESTS.path(namespace, name)):
            try:
                await self._api.delete(path)
            except ApiError as error:
                if error.status != HTTPStatus.NOT_FOUND:
                    raise


def _key(gang: Waiting) -> _Key:
    """A request cannot be changed, so a gang with other pods needs another."""
    pods = gang.pod_group.required
    digest = sha256(repr((sorted(pod.uid for pod in pods), len(gang.core))).encode()).hexdigest()
    return pods[0].namespace, _PREFIX + digest[:16]


def _pod_sets(gang: Waiting) -> list[tuple[Pod, int]]:
    """One real pod of each kind, and how many there will be. A future pod counts as its workload's first."""
    sets: dict[Hashable, list[Pod]] = {}
    for pod in sorted(gang.pod_group.required, key=lambda each: each.key):
        sets.setdefault((pod.owner or pod.labels, pod.constraints), []).append(pod)
    by_owner = {pods[0].owner.name: pods for pods in sets.values() if pods[0].owner}
    for pod in gang.pod_group.future:
        by_owner.get(pod.owner.name if pod.owner else "", []).append(pod)
    return [(pods[0], len(pods)) for pods in sets.values()]


def _is_promising(request: Json) -> bool:
    """If not, the request stays as a record of that, and the autoscaler is left to buy for each pod."""
    true = {each["type"] for each in request.get("status", {}).get("conditions", ()) if each["status"] == "True"}
    is_young = time.time() < epoch(request["metadata"]["creationTimestamp"]) + _ACCEPTED_WITHIN
    over = true & {"Failed", "BookingExpired", "CapacityRevoked"}
    return not over and (is_young or bool(true & {"Accepted", "Provisioned"}))


def _only(source: Json, fields: tuple[str, ...]) -> Json:
    return {field: source[field] for field in fields if field in source}
