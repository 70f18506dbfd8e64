"""Writes why a pod waits, and the status of ElasticServices and PlacementPolicies."""

import asyncio
import time
from http import HTTPStatus

from stowplan.actuator.backlog import Backlog
from stowplan.actuator.events import Events
from stowplan.api import GROUP, POLICY_NAME
from stowplan.api.base import timestamp
from stowplan.groups.catalog import key_of_resource
from stowplan.groups.status import status_patch
from stowplan.kube.client import PODS, POLICIES, SERVICES, STRATEGIC_PATCH, Api, ApiError, Json
from stowplan.model.objects import Condition, Pod
from stowplan.scheduling import Arrivals, WaitReason
from stowplan.scheduling.waiting import UNSCHEDULABLE

_KINDS = {kind.name: kind for kind in (SERVICES, POLICIES)}
_SURVEY_PAUSE = 0.05


class Reports:
    """Where kube-scheduler binds, it writes the conditions and Events itself, from what the extender answers.

    It asks only when its own filters leave a node, though. So we add what it has not said.
    """

    def __init__(self, api: Api, arrivals: Arrivals, events: Events) -> None:
        self._api, self._arrivals, self._cache, self._events = api, arrivals, arrivals.cache, events
        self._told: dict[str, tuple[str, WaitReason]] = {}
        self._paused: str | None = None
        self._pods = Backlog(self._tell_pod, delay=0.5, workers=4)
        self._resources = Backlog(self._write_status, delay=0.3, workers=2)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._pods.run())
            group.create_task(self._resources.run())
            await self._survey()

    def pod_changed(self, key: str) -> None:
        """The pod has changed, or what we have to say of it."""
        if (pod := self._cache.pending.get(key)) is None:
            self._told.pop(key, None)
        elif self._arrivals.why_waiting(pod):
            self._pods.add(key)
            self.group_changed(self._cache.catalog.key_of(pod))

    def group_changed(self, key: str) -> None:
        """The key is `Kind/namespace/name`."""
        if key.partition("/")[0] in _KINDS:
            self._resources.add(key)

    def migration_paused(self, why: str | None) -> None:
        self._paused = why
        self._resources.add(f"PlacementPolicy//{POLICY_NAME}")

    async def _survey(self) -> None:
        """Rewrite each outdated status, slowly: there may be thousands, and new changes must not queue behind them."""
        for key in [key_of_resource(each) for each in self._cache.state.objects.resources.values()]:
            try:
                outdated = key.partition("/")[0] in _KINDS and self._new_status(key) is not None
            except Exception:
                outdated = True  # The backlog reports the fault.
            if outdated:
                self._resources.add(key)
            await asyncio.sleep(_SURVEY_PAUSE if outdated else 0)

    async def _tell_pod(self, key: str) -> None:
        pod = self._cache.pending.get(key)
        if pod is None or (why := self._arrivals.why_waiting(pod)) is None:
            return
        if self._must_write(pod.scheduled, why):
            await self._write_condition(pod, why)
        elif self._cache.scheduler_checks and pod.scheduled and why.message in pod.scheduled.message:
            return
        if self._told.get(key) != (pod.uid, why) and key in self._cache.pending:
            self._told[key] = pod.uid, why
            self._events.about(pod, "FailedScheduling", why.message, warning=True)

    def _must_write(self, shown: Condition | None, why: WaitReason) -> bool:
        if not self._cache.scheduler_checks:
            return shown != Condition("False", *why)
        # Only where the reason would make an autoscaler buy a node in vain, or keep it from buying one.
        if shown is None or shown.reason == "SchedulerError":
            return False
        return (shown.reason == UNSCHEDULABLE) != (why.reason == UNSCHEDULABLE)

    async def _write_condition(self, pod: Pod, why: WaitReason) -> None:
        condition = {"type": "PodScheduled", "status": "False", "reason": why.reason, "message": why.message}
        if pod.scheduled is None:
            condition["lastTransitionTime"] = timestamp(time.time())
        # The version keeps us from calling a pod unscheduled that has just been bound.
        patch = {"metadata": {"resourceVersion": pod.resource_version}, "status": {"conditions": [condition]}}
        await self._api.patch(PODS.path(pod.namespace, pod.name, "status"), patch, STRATEGIC_PATCH)

    async def _write_status(self, key: str) -> None:
        if not (status := self._new_status(key)):
            return
        kind, namespace, name = key.split("/")
        # `lastWhole` builds on the status that we have seen, so it must not replace a newer one.
        version = self._cache.state.objects.resources[f"{GROUP}/{key}"].raw["metadata"].get("resourceVersion")
        patch = {"metadata": {"resourceVersion": version}, "status": status}
        try:
            await self._api.patch(_KINDS[kind].path(namespace, name, "status"), patch)
        except ApiError as error:
            if error.status != HTTPStatus.CONFLICT:  # The newer version's event brings us back here.
                raise

    def _new_status(self, key: str) -> Json | None:
        resource = self._cache.state.objects.resources.get(f"{GROUP}/{key}")
        if resource is None:
            return None
        reasons = self._arrivals.reasons.get(key, {})
        required = self._cache.catalog.get(key).required if reasons else ()
        no_room = next((reasons[pod.key].message for pod in required if pod.key in reasons), "")
        return status_patch(self._cache.catalog, resource, time.time(), no_room=no_room, paused=self._paused)
