"""Records Events, when nothing more urgent is being written. In a flood, the oldest are dropped."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable

from stowplan.api.base import timestamp
from stowplan.kube.client import Api, ApiError, Json, Kind
from stowplan.model.objects import Pod

log = logging.getLogger(__name__)

EVENTS = Kind("v1", "Event", "events")
_MOST_QUEUED = 2000
_LONGEST_MESSAGE = 1000
_GATHERING = 0.1


class Events:
    def __init__(self, api: Api, component: str, *, busy: Callable[[], bool]) -> None:
        self._api, self._component, self._busy = api, component, busy
        self._queues: tuple[deque[tuple[Json, str, str, float]], ...] = tuple(deque(maxlen=_MOST_QUEUED) for _ in "wn")
        self._queued = asyncio.Event()

    def about(self, pod: Pod, reason: str, message: str, *, warning: bool = False) -> None:
        subject = {"apiVersion": "v1", "kind": "Pod", "namespace": pod.namespace, "name": pod.name, "uid": pod.uid}
        self.record(subject, reason, message, warning=warning)

    def record(self, subject: Json, reason: str, message: str, *, warning: bool = False) -> None:
        """`subject` is an object reference."""
        self._queues[not warning].append((subject, reason, message[:_LONGEST_MESSAGE], time.time()))
        self._queued.set()

    async def run(self) -> None:
        warnings, notes = self._queues
        while True:
            await self._queued.wait()
            self._queued.clear()
            await asyncio.sleep(_GATHERING)
            while warnings or (notes and not self._busy()):
                await self._post("Warning" if warnings else "Normal", *(warnings or notes).popleft())
            if notes:
                self._queued.set()

    async def _post(self, kind: str, subject: Json, reason: str, message: str, at: float) -> None:
        event = {
            "metadata": {"name": f"{subject['name'][:220].rstrip('.-')}.{time.time_ns():x}"},
            "involvedObject": subject,
            "type": kind,
            "reason": reason,
            "message": message,
            "source": {"component": self._component},
            "reportingComponent": self._component,
            "firstTimestamp": timestamp(at),
            "lastTimestamp": timestamp(at),
            "count": 1,
        }
        try:
            await self._api.post(EVENTS.path(subject.get("namespace") or "default"), event)
        except ApiError as error:
            log.debug("An Event was lost", extra={"error": str(error)})
