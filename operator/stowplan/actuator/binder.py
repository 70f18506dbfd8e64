"""Sends the bindings of an admission, after a last look at the state."""

import asyncio
import logging
import time
from collections.abc import Callable
from http import HTTPStatus

from stowplan.actuator.parts import Parts
from stowplan.cluster.api import NO_REPLY, PODS, Api, ApiError, Json
from stowplan.planner.arrivals import Admission, Arrivals, Promise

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
    def __init__(self, api: Api, arrivals: Arrivals, parts: Parts, on_bound: Callable[[Promise], None]) -> None:
        self._api = api
        self._arrivals, self._ledger = arrivals, arrivals.ledger
        self._parts = parts
        self._on_bound = on_bound
        self._connections = asyncio.Semaphore(CONNECTIONS)
        self._failed: set[str] = set()
        self.in_flight = 0
        self.closed = False

    async def bind(self, admission: Admission, promises: list[Promise]) -> bool:
        """Bind these of the admission's pods. On any failure it is revoked, so that the rest is planned again."""
        promises = [promise for promise in promises if not promise.sent]
        if self.closed or admission.revoked or not all(map(self._ledger.holds, promises)):
            self._ledger.revoke(admission)
            return False
        self.in_flight += 1
        try:
            # A pod that was refused before goes first: if it is refused again, the others have not been bound in vain.
            for group in ([each for each in promises if each.pod.key in self._failed], promises):
                if unsent := [each for each in group if not each.sent and not admission.revoked]:
                    await (self._send(unsent[0]) if len(unsent) == 1 else asyncio.gather(*map(self._send, unsent)))
        finally:
            self.in_flight -= 1
        return not admission.revoked

    def tidy(self) -> None:
        self._failed = {key for key in self._failed if key in self._ledger.pending}

    async def _send(self, promise: Promise) -> None:
        async with self._connections:
            if promise.admission.revoked:
                return
            promise.sent = True
            failure = await self._deliver(promise)
        if failure is None or promise.bound:
            self._ledger.confirm(promise)
            self._on_bound(promise)
            return
        log.warning("A binding failed", extra={"pod": promise.pod.key, "node": promise.node, "error": failure})
        promise.sent = False
        self._failed.add(promise.pod.key)
        self._arrivals.setbacks.binding_failed(promise.admission.set_key, failure[:300], time.monotonic())
        self._ledger.revoke(promise.admission)

    async def _deliver(self, promise: Promise) -> str | None:
        """None once the pod is bound, or else why it certainly is not."""
        pod, failure = promise.pod, ""
        for attempt in range(_TRIES):
            try:
                notes = self._parts.mark(promise.admission)
                await post_binding(self._api, pod.namespace, pod.name, pod.uid, promise.node, notes)
            except ApiError as error:
                failure = error.message
                uncertain = error.status in (NO_REPLY, HTTPStatus.CONFLICT) or error.status >= 500
                if uncertain and await self._is_bound(promise):
                    return None
                if not error.transient:
                    break
                await asyncio.sleep(_FIRST_PAUSE * 2**attempt)
                if not self._ledger.holds(promise):
                    break
            else:
                return None
        return failure

    async def _is_bound(self, promise: Promise) -> bool:
        """Ask until there is an answer, since the room stays promised for as long as we do not know."""
        pod, pause = promise.pod, _FIRST_PAUSE
        while not promise.bound:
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
