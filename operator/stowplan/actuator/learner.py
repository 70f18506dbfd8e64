"""Keeps each service's `status.demand`, and Karpenter's prices, up to date. Placement never waits for this."""

import asyncio
import contextlib
import logging
import time

from stowplan.api import ElasticService, seconds
from stowplan.groups.forecast import learning
from stowplan.kube.client import Api, ApiError, FencedError
from stowplan.kube.karpenter_prices import karpenter_prices
from stowplan.kube.prometheus import Prometheus
from stowplan.kube.slices import at_leisure
from stowplan.scheduling import SchedulerCache

log = logging.getLogger(__name__)

_LOOK_EVERY = 2.0
_PRICES_EVERY = 900.0
_RETRY_AFTER = {"NoPods": 10.0, "PrometheusFailed": 60.0, "Fault": 60.0}


class Learner:
    def __init__(self, api: Api, cache: SchedulerCache, prometheus: Prometheus | None) -> None:
        self._api, self._cache, self._prometheus = api, cache, prometheus
        self._done: dict[str, tuple[object, float]] = {}  # what each service was learned for, and until when that holds
        self._prices_due = 0.0
        # The services that have changed, or have a demand. The thousands of others are not looked at again.
        self._of_interest = set(cache.catalog.service_keys())

    def service_changed(self, key: str) -> None:
        self._of_interest.add(key)

    async def run(self) -> None:
        async with self._prometheus or contextlib.nullcontext():
            while True:
                async for key in at_leisure(list(self._of_interest)):
                    service = self._cache.catalog.service(key)
                    if service and (service.status.demand or any(each.demand for each in service.spec.components)):
                        await self._attend(key, service)
                    else:
                        self._of_interest.discard(key)
                        self._done.pop(key, None)
                if self._prometheus and time.monotonic() >= self._prices_due:
                    await self._read_prices(self._prometheus)
                for warning in self._prometheus.take_warnings() if self._prometheus else ():
                    log.warning("What Prometheus gave may be incomplete", extra={"warning": warning})
                await asyncio.sleep(_LOOK_EVERY)

    async def _read_prices(self, prometheus: Prometheus) -> None:
        """If Prometheus fails, or has no prices, the last ones stay."""
        try:
            found = await karpenter_prices(prometheus, time.time())
        except OSError as error:
            log.warning("Cannot read Karpenter's prices", extra={"error": str(error)})
            self._prices_due = time.monotonic() + _RETRY_AFTER["PrometheusFailed"]
            return
        self._prices_due = time.monotonic() + _PRICES_EVERY
        if found.prices:
            self._cache.put(found)

    async def _attend(self, key: str, service: ElasticService) -> None:
        policy = self._cache.catalog.policy.demand
        question = (service.metadata.uid, service.metadata.generation, policy)
        asked, until = self._done.get(key, (None, 0.0))
        if asked == question and time.monotonic() < until:
            return
        try:
            reasons = await self._learn(key, service)
        except FencedError:
            raise
        except Exception as error:  # One service must not stop the others, nor end the leader session.
            details = {"set": key, "error": str(error)}
            log.warning("Cannot record a service's demand", exc_info=not isinstance(error, ApiError), extra=details)
            reasons = ["Fault"]
        waits = [_RETRY_AFTER[reason] for reason in reasons if reason in _RETRY_AFTER]
        self._done[key] = question, time.monotonic() + min([seconds(policy.interval), *waits])

    async def _learn(self, key: str, service: ElasticService) -> list[str]:
        found = self._cache.catalog.get(key)
        pods = [*found.bound, *found.required, *found.extras, *(self._cache.state.pods[each] for each in found.held)]
        demand = await learning.learn(service, pods, self._prometheus, self._cache.catalog.policy.demand, time.time())
        if demand != service.status.demand:
            status = {"demand": [each.to_json() for each in demand]}
            await self._api.patch(
                f"{service.path}/status", {"metadata": {"uid": service.metadata.uid}, "status": status}
            )
        return [each.reason for each in demand if each.reason]
