"""The kopf operator: it lists and watches our custom resources, and its handlers update their informers.

It also serves the admission webhook. kopf only reads: every write goes through `Api`, which refuses it unless this
replica holds the Lease.
"""

import asyncio
import logging
import selectors
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import aiohttp
import kopf
import msgspec

from stowplan.kube.client import PAGE_SIZE, Event
from stowplan.kube.credentials import Credentials
from stowplan.kube.informer import WATCH_SECONDS
from stowplan.kube.kopf_informer import KopfInformer
from stowplan.kube.kopf_webhook import KopfWebhook

log = logging.getLogger(__name__)

_GIVEN_UP_AFTER = 8.0
_POLL = 0.2


async def run_kopf(
    credentials: Credentials, informers: Sequence[KopfInformer], webhook: KopfWebhook | None = None
) -> None:
    """Runs kopf, and starts it again whenever it gives up, as it does on a lasting API error."""
    while True:
        thread = _KopfThread(credentials, informers, webhook)
        thread.start()
        try:
            while not thread.stopping.is_set():
                await asyncio.sleep(_POLL)
        finally:
            thread.stopping.set()
        log.warning("kopf stopped, and starts again. Are the CRDs installed?")
        for informer in informers:
            informer.inbox.put_nowait(None)
        await asyncio.sleep(1)


class _NoDiffs(kopf.StatusDiffBaseStorage):
    """Event handlers need no diff. For one, kopf would copy the whole object, which is most of an event's cost."""

    def build(self, **_: Any) -> kopf.BodyEssence:
        return {}


class _IdleSelector(selectors.DefaultSelector):
    """Makes an event loop finish its work before it reads more from the network, and call `on_idle` in between."""

    def __init__(self, on_idle: Callable[[], None]) -> None:
        super().__init__()
        self._on_idle = on_idle

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout == 0:  # The loop has callbacks ready to run.
            return []
        self._on_idle()
        return super().select(timeout)


class _KopfThread(threading.Thread):
    """One run of kopf. It needs an event loop of its own, because it cancels every task of its loop when it exits.

    kopf handles each object in a task of its own, so events of different objects overtake each other. But it waits for
    nothing between reading an event and calling the handler. So whenever its loop is idle, the handlers have seen
    every event read so far, and we pass these on sorted by resource version.
    """

    def __init__(
        self, credentials: Credentials, informers: Sequence[KopfInformer], webhook: KopfWebhook | None
    ) -> None:
        super().__init__(name="kopf", daemon=True)
        self.stopping = threading.Event()
        self._credentials = credentials
        self._informers, self._webhook = informers, webhook
        self._main_loop = asyncio.get_running_loop()
        self._events: defaultdict[KopfInformer, list[tuple[int, Event]]] = defaultdict(list)
        self._sessions: list[aiohttp.ClientSession] = []
        self._responses: dict[KopfInformer, aiohttp.ClientResponse] = {}
        self._requests = 0
        self._working_at = time.monotonic()

    def run(self) -> None:
        loop = asyncio.SelectorEventLoop(_IdleSelector(self._pass_on_events))
        try:  # Not asyncio.run, which would wait for ever for a task that hangs.
            loop.run_until_complete(self._supervise())
        finally:
            self.stopping.set()
            loop.close()

    async def _supervise(self) -> None:
        """kopf can hang as it gives up, so it counts as working only while it makes requests or has all its watches."""
        operating = asyncio.create_task(self._operate())
        while not (operating.done() or self.stopping.is_set() or time.monotonic() - self._working_at > _GIVEN_UP_AFTER):
            await asyncio.sleep(_POLL)
            if self._requests or sum(not each.closed for each in self._responses.values()) == len(self._informers):
                self._working_at = time.monotonic()
        self.stopping.set()
        for _ in range(3):  # kopf's tasks outlast a first cancellation, to tidy up.
            if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=1)
        if operating.done() and not operating.cancelled():
            operating.exception()  # kopf has logged it.
        for session in self._sessions:
            await session.close()

    async def _operate(self) -> None:
        registry = kopf.OperatorRegistry()
        kopf.on.login(registry=registry)(self._login)
        for informer in self._informers:
            version, plural = informer.kind.api_version, informer.kind.plural
            kopf.on.event(version, plural, param=informer, id=plural, registry=registry)(self._on_event)
        settings = kopf.OperatorSettings()
        settings.posting.enabled = False
        settings.persistence.finalizer = "stowplan.dev/kopf"  # Or kopf would strip other operators' finalizers.
        settings.persistence.diffbase_storage = _NoDiffs()
        settings.queueing.idle_timeout = 0.1  # Until then, each object's task keeps its last event in memory.
        settings.watching.chunk_size = PAGE_SIZE
        settings.watching.server_timeout = WATCH_SECONDS
        settings.watching.client_timeout = WATCH_SECONDS + 15
        settings.networking.request_timeout = 30
        settings.networking.error_backoffs = [0.5] + [2.0] * 30
        settings.process.ultimate_exiting_timeout = None  # Or kopf would kill the process some time after a failure.
        if self._webhook:
            self._webhook.register(registry, settings, self._main_loop)
        await kopf.operator(registry=registry, settings=settings, standalone=True, clusterwide=True)

    async def _on_event(self, *, event: kopf.RawEvent, param: Any = None, **_: Any) -> None:
        version, body = int(event["object"]["metadata"]["resourceVersion"]), msgspec.json.encode(event["object"])
        self._events[param].append((version, Event(event["type"] or "ADDED", msgspec.Raw(body))))

    async def _login(self, **_: Any) -> kopf.AiohttpSession:
        session = self._credentials.session(self._observe_request)
        self._sessions = [session, *(each for each in self._sessions if not each.closed)]
        return kopf.AiohttpSession(aiohttp_session=session, server=self._credentials.server)

    async def _observe_request(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> aiohttp.ClientResponse:
        informer = next((each for each in self._informers if request.url.path.endswith(each.kind.path())), None)
        response = None
        self._requests += 1
        try:
            return (response := await send(request))
        finally:
            self._requests, self._working_at = self._requests - 1, time.monotonic()
            if informer and response and response.ok:
                self._responses[informer] = response
                self._pass_on(informer, dict(request.url.query))
            elif informer:
                self._pass_on(informer, None)

    def _pass_on_events(self) -> None:
        while self._events:
            informer, events = self._events.popitem()
            self._pass_on(informer, [event for _, event in sorted(events, key=lambda each: each[0])])

    def _pass_on(self, informer: KopfInformer, message: list[Event] | dict[str, str] | None) -> None:
        if not self.stopping.is_set():
            self._main_loop.call_soon_threadsafe(informer.inbox.put_nowait, message)
