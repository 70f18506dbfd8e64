"""Keeps each workload's use in the cache up to date. Each source has its own task, and placement waits for none."""

import asyncio
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from http import HTTPStatus
from typing import Any

from stowplan.api import seconds
from stowplan.groups.forecast import history
from stowplan.groups.forecast.sources import Sources, use_key
from stowplan.kube.client import Api, ApiError, Kind
from stowplan.kube.live import POD_METRICS, VERTICAL_AUTOSCALERS
from stowplan.kube.prometheus import Prometheus
from stowplan.kube.slices import at_leisure
from stowplan.model.objects import Pod
from stowplan.model.parse import parse_object
from stowplan.scheduling import SchedulerCache
from stowplan_optimizer.errors import InputError

log = logging.getLogger(__name__)

_PERIOD, _PERIOD_A_POD = 15.0, 0.004  # metrics-server reads the kubelets every 15 s, and cannot list in pages
_UNSERVED_FOR, _SOONEST_AGAIN = 60.0, 300.0
_READINGS_KEPT, _OTHERS_KEPT = 3600.0, 3 * 86_400.0  # while their source fails
_MOST_FAILURES = 3  # in a row, after which Prometheus is left alone until the next round


class UseLearner:
    def __init__(self, api: Api, cache: SchedulerCache, prometheus: Prometheus | None) -> None:
        self._api, self._cache, self._prometheus = api, cache, prometheus
        self._objects = cache.state.objects
        self._sources = Sources(self._objects)
        self._listed: dict[Kind, float] = {}
        self._failing: set[Kind] = set()
        self._learned: dict[str, float] = {}  # when each workload's history was last read
        self._due: dict[str, float] = {}
        self._told: set[str] = set()

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for job in (self.read_pod_metrics, self.read_autoscalers, self.read_history):
                group.create_task(self._repeat(job))

    async def _repeat(self, job: Callable[[], Awaitable[float | None]]) -> None:
        """A job may return a longer pause than the usual one."""
        while True:
            pause = None
            try:
                if self._cache.catalog.policy.demand.use == "Count":
                    pause = await job()
                if pause is None or (self._objects.uses and not self._sources):
                    await self.publish()
            except Exception:  # Use is an extra, and must not end the leader session.
                log.exception("Cannot learn what pods use")
            await asyncio.sleep(max(pause or 0, _PERIOD, _PERIOD_A_POD * len(self._objects.pods)))

    async def read_pod_metrics(self) -> float | None:
        if (found := await self._list(POD_METRICS, _READINGS_KEPT)) is not None:
            self._sources.readings = found
        return _UNSERVED_FOR if POD_METRICS in self._failing else None

    async def read_autoscalers(self) -> float | None:
        if (found := await self._list(VERTICAL_AUTOSCALERS, _OTHERS_KEPT)) is not None:
            self._sources.set_autoscalers(found.values())
        return _UNSERVED_FOR if VERTICAL_AUTOSCALERS in self._failing else None

    async def _list(self, kind: Kind, kept_for: float) -> dict[str, Any] | None:
        """None if it fails, for as long as the last list may stand."""
        found = {}
        try:
            async with aclosing(self._api.raw_pages(kind)) as pages:
                async for items, _ in pages:
                    async for item in at_leisure(items):
                        if record := parse_object(item, kind.name, kind.api_version):
                            found[record.key] = record
        except (ApiError, InputError) as error:
            if kind not in self._failing and getattr(error, "status", None) != HTTPStatus.NOT_FOUND:
                log.warning("Cannot read a source of use", extra={"kind": kind.name, "error": str(error)})
            self._failing.add(kind)
            return None if time.time() < self._listed.get(kind, 0) + kept_for else {}
        self._failing.discard(kind)
        self._listed[kind] = time.time()
        return found

    async def read_history(self) -> float | None:
        if self._prometheus is None:
            return _UNSERVED_FOR
        workloads, failures, known = await self._workloads(), 0, self._sources.history
        for key in [key for key, at in self._learned.items() if time.time() > at + _OTHERS_KEPT]:
            del self._learned[key]
            known.pop(key, None)
        self._due = {key: self._due.get(key, 0) for key in workloads}
        large = history.large_burst(self._objects.nodes.values())
        async for key in at_leisure(sorted(workloads, key=self._due.__getitem__) if self._objects.nodes else ()):
            if (now := time.time()) < self._due[key] or failures >= _MOST_FAILURES:
                break
            policy, pods = self._cache.catalog.policy.demand, workloads[key]
            try:
                found = await history.measure(pods, self._prometheus, policy, now, large)
            except OSError as error:
                log.warning("Cannot learn a workload's use", extra={"workload": key, "error": str(error)})
                failures, self._due[key] = failures + 1, now + _UNSERVED_FOR
                continue
            # A young workload's history grows fast, so it is read again sooner.
            age = now - min(pod.created or 0 for pod in pods)
            soon = seconds(policy.interval) if found and found.long_history else max(_SOONEST_AGAIN, age / 2)
            failures, self._due[key] = 0, now + min(seconds(policy.interval), soon)
            if found:
                known[key], self._learned[key] = found, now
                self._put(key, pods)
        return None

    async def publish(self) -> None:
        counts = self._sources and self._cache.catalog.policy.demand.use == "Count"
        workloads = await self._workloads() if counts else {}
        async for key in at_leisure([*workloads, *(self._objects.uses.keys() - workloads.keys())]):
            self._put(key, workloads.get(key, []))
        pods = Counter[str]()
        for use in self._objects.uses.values():
            pods[use.source] += len(use.pods)
        if pods.keys() != self._told:
            self._told = set(pods)
            log.info("The sources of use have changed", extra={"pods": dict(pods)})

    def _put(self, key: str, pods: list[Pod]) -> None:
        old, new = self._objects.uses.get(key), self._sources.use_of(key, pods, time.time()) if pods else None
        if new and new != old:
            self._cache.put(new)
        elif old and not new:
            self._cache.remove(old)

    async def _workloads(self) -> dict[str, list[Pod]]:
        found = defaultdict(list)
        async for pod in at_leisure(list(self._objects.pods.values())):
            if not (pod.finished or pod.placeholder):
                found[use_key(self._objects, pod)].append(pod)
        return found
