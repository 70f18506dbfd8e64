"""Sends a gang's bindings, after checking once more that its pods fit."""

import asyncio
import logging
import time
from collections.abc import Callable
from http import HTTPStatus

from stowplan.actuator.allocator import Allocator
from stowplan.actuator.partial_gangs import PartialGangs
from stowplan.kube.client import NO_REPLY, PODS, Api, ApiError, Json
from stowplan.scheduling import Arrivals, AssumedPod, GangBinding

log = logging.getLogger(__name__)

CONNECTIONS = 32
_TRIES = 4
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 3.0


async def post_binding(api: Api, namespace: str, name: str, uid: str, node: str, notes: Json | None = None) -> None:
    """`notes` become annotations of the pod."""
    metadata = {"name": name, "uid": uid, "annotations": notes}
    await api.post(PODS.path(namespace, name, "binding"), {"metadata": metadata, "target": {"name": node}})


class Binder:
    """Posts Bindings over a limited number of connections, and finds out what became of one that got no reply."""

    def __init__(
        self,
        api: Api,
        arrivals: Arrivals,
        parts: PartialGangs,
        allocator: Allocator,
        on_bound: Callable[[AssumedPod], None],
    ) -> None:
        self._api, self._arrivals, self._cache = api, arrivals, arrivals.cache
        self._parts, self._on_bound = parts, on_bound
        self._allocator = allocator
        self._connections = asyncio.Semaphore(CONNECTIONS)
        self._failed: set[str] = set()
        self.in_flight = 0
        self.closed = False

    async def bind(self, gang: GangBinding, assumed_pods: list[AssumedPod]) -> bool:
        """Bind these of the gang's pods. On any failure the gang is revoked, so that the rest is placed again."""
        assumed_pods = [assumed for assumed in assumed_pods if not assumed.sent]
        with_claims = [each for each in assumed_pods if each.has_claims]
        if with_claims and not self.closed and not await self._allocator.clear(with_claims):
            return False
        if self.closed or gang.revoked or not all(map(self._cache.holds, assumed_pods)):
            self._cache.revoke(gang)
            return False
        self.in_flight += 1
        try:
            # A pod that was refused before goes first: if it is refused again, the others have not been bound in vain.
            for group in ([each for each in assumed_pods if each.pod.key in self._failed], assumed_pods):
                if unsent := [each for each in group if not each.sent and not gang.revoked]:
                    await (self._send(unsent[0]) if len(unsent) == 1 else asyncio.gather(*map(self._send, unsent)))
        finally:
            self.in_flight -= 1
        return not gang.revoked

    def tidy(self) -> None:
        self._failed = {key for key in self._failed if key in self._cache.pending}

    async def _send(self, assumed: AssumedPod) -> None:
        async with self._connections:
            if assumed.gang.revoked:
                return
            assumed.sent = True
            failure = await self._deliver(assumed)
        if failure is None or assumed.bound:
            self._cache.confirm(assumed)
            self._on_bound(assumed)
            return
        log.warning("A binding failed", extra={"pod": assumed.pod.key, "node": assumed.node, "error": failure})
        assumed.sent = False
        self._failed.add(assumed.pod.key)
        self._arrivals.backoff.binding_failed(assumed.gang.group_key, failure[:300], time.monotonic())
        self._cache.revoke(assumed.gang)

    async def _deliver(self, assumed: AssumedPod) -> str | None:
        """None once the pod is bound, or else why it certainly is not."""
        pod, notes, failure = assumed.pod, self._parts.mark(assumed.gang), ""
        for attempt in range(_TRIES):
            try:
                await post_binding(self._api, pod.namespace, pod.name, pod.uid, assumed.node, notes)
            except ApiError as error:
                failure = error.message
                uncertain = error.status in (NO_REPLY, HTTPStatus.CONFLICT) or error.status >= 500
                if uncertain and await self._is_bound(assumed):
                    return None
                if error.transient:
                    await asyncio.sleep(_FIRST_PAUSE * 2**attempt)
                if not (error.transient and self._cache.holds(assumed)):
                    break
            else:
                return None
        return failure

    async def _is_bound(self, assumed: AssumedPod) -> bool:
        """Ask until there is an answer, since the pod stays assumed for as long as we do not know."""
        pod, pause = assumed.pod, _FIRST_PAUSE
        while not assumed.bound:
            try:
                found = await self._api.get(PODS.path(pod.namespace, pod.name))
            except ApiError as error:
                if not error.transient:
                    return False
                await asyncio.sleep(pause)
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                return found["metadata"]["uid"] == pod.uid and bool(found["spec"].get("nodeName"))
        return True
