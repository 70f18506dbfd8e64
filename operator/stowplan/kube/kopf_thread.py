"""Runs kopf on a thread and loop of its own, since it cancels every task of its loop when it exits.

kopf only reads here: all writes go through the client that the Lease fences.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Sequence
from http import HTTPStatus
from typing import Any

import aiohttp
import kopf
import msgspec

from stowplan.kube.credentials import Credentials
from stowplan.kube.custom import CustomWatch

log = logging.getLogger(__name__)

_IDLE_SECONDS = 8.0
_POLL = 0.2


class Kopf:
    def __init__(self, credentials: Credentials, watches: Sequence[CustomWatch]) -> None:
        self._credentials = credentials
        self._watches = watches

    async def run(self) -> None:
        """kopf gives up on a lasting API error, and can hang as it does. So it is judged by its requests."""
        while True:
            run = _Run(self._credentials, self._watches)
            run.start()
            try:
                while run.is_alive() and not (run.is_idle() and self._unwatched()):
                    await asyncio.sleep(_POLL)
            finally:
                run.stop.set()
            log.warning("kopf stopped, and starts again. Are the CRDs installed?", extra={"missing": self._unwatched()})
            for watch in self._watches:
                watch.watching = False
            await asyncio.sleep(1)

    def _unwatched(self) -> list[str]:
        return [watch.kind.plural for watch in self._watches if not watch.watching]


class _Run(threading.Thread):
    def __init__(self, credentials: Credentials, watches: Sequence[CustomWatch]) -> None:
        super().__init__(name="kopf", daemon=True)
        self.stop = threading.Event()
        self._credentials = credentials
        self._watches = {watch.kind.path(): watch for watch in watches}
        self._main_loop = asyncio.get_running_loop()
        self._loop = asyncio.SelectorEventLoop()
        self._sessions: list[aiohttp.ClientSession] = []
        self._requests = 0
        self._answered_at = time.monotonic()

    def is_idle(self) -> bool:
        return not self._requests and time.monotonic() - self._answered_at > _IDLE_SECONDS

    def run(self) -> None:
        try:  # Not asyncio.run, which would wait for ever for a task that hangs.
            self._loop.run_until_complete(self._supervise())
        finally:
            self._loop.close()

    async def _supervise(self) -> None:
        operating = asyncio.create_task(self._operate())
        while not (operating.done() or self.stop.is_set()):
            await asyncio.sleep(_POLL)
        self.stop.set()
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
        for watch in self._watches.values():
            kind = watch.kind
            kopf.on.event(kind.api_version, kind.plural, param=watch, id=kind.plural, registry=registry)(self._event)
        settings = kopf.OperatorSettings()
        settings.posting.enabled = False
        settings.persistence.finalizer = "stowplan.dev/kopf"  # Or kopf would strip other operators' finalizers.
        settings.watching.chunk_size = 500
        settings.watching.server_timeout = 60
        settings.watching.client_timeout = 75
        settings.networking.request_timeout = 30
        settings.networking.error_backoffs = [0.5] + [2.0] * 30
        settings.process.ultimate_exiting_timeout = None  # Or kopf would kill the process some time after a failure.
        await kopf.operator(registry=registry, settings=settings, standalone=True, clusterwide=True)

    async def _login(self, **_: Any) -> kopf.AiohttpSession:
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._credentials.tls(), limit=0),
            proxy=self._credentials.proxy,
            middlewares=[self._send],
        )
        self._sessions = [session, *(each for each in self._sessions if not each.closed)]
        return kopf.AiohttpSession(aiohttp_session=session, server=self._credentials.server)

    async def _send(self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        request.server_hostname = self._credentials.server_name
        if authorization := self._credentials.authorization():
            request.headers["Authorization"] = authorization
        watch = next((watch for path, watch in self._watches.items() if request.url.path.endswith(path)), None)
        succeeded = False
        self._requests += 1
        try:
            response = await send(request)
            succeeded = response.status == HTTPStatus.OK
            return response
        finally:
            self._requests, self._answered_at = self._requests - 1, time.monotonic()
            if watch:
                self._hand_over(watch.on_request, "watch" in request.url.query, succeeded)

    async def _event(self, *, event: kopf.RawEvent, param: Any = None, **_: Any) -> None:
        self._hand_over(param.on_event, msgspec.Raw(msgspec.json.encode(event["object"])), event["type"] == "DELETED")

    def _hand_over(self, callback: Callable[..., None], *arguments: object) -> None:
        if not self.stop.is_set():
            self._main_loop.call_soon_threadsafe(callback, *arguments)
