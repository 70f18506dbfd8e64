"""Follows Stowplan's own resources with kopf, on a thread and loop of its own, since kopf cancels every task on exit.

kopf tells its handlers neither when a list has ended nor what was deleted while its watch was broken. So whenever it
opens a watch after a list, we list too, and merge the two sources by resource version.
"""

import asyncio
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import aclosing
from http import HTTPStatus
from typing import Any

import aiohttp
import kopf

from stowplan.cluster.api import Api, ApiError, Json, Kind
from stowplan.cluster.credentials import Credentials
from stowplan.cluster.watch import ObjectName, guarded

log = logging.getLogger(__name__)


class CustomWatch:
    """What is known of one kind. It has the face of a `Watch`, and lives on the main loop."""

    def __init__(
        self, api: Api, kind: Kind, *, changed: Callable[[Json], None], deleted: Callable[[ObjectName], None]
    ) -> None:
        self.kind = kind
        self.listed = asyncio.Event()
        self.heard_at = time.monotonic()
        self._api = api
        self._changed, self._deleted = guarded(kind, changed), guarded(kind, deleted)
        self._present: set[ObjectName] = set()
        self._versions: dict[ObjectName, int] = {}  # Of events since the last list, deletions too.
        self._list_version = 0
        self._relisted = self._watching = self._listing = False
        self._list_wanted = asyncio.Event()

    @property
    def current(self) -> bool:
        return self._watching and not self._listing and not self._list_wanted.is_set()

    def on_request(self, watching: bool, succeeded: bool) -> None:
        self._watching = watching and succeeded
        if succeeded:
            self.heard_at = time.monotonic()
            if watching and self._relisted:
                self._list_wanted.set()
            self._relisted = not watching

    def on_event(self, item: Json, gone: bool) -> None:
        self.heard_at = time.monotonic()
        name, version = _name(item), int(item["metadata"]["resourceVersion"])
        if version > self._versions.get(name, self._list_version):
            self._versions[name] = version
            self._set(name, None if gone else item)

    async def run(self) -> None:
        while True:
            await self._list_wanted.wait()
            self._list_wanted.clear()
            self._listing = True
            try:
                await self._list()
                self._listing = False
            except ApiError as error:
                log.warning("Cannot list", extra={"resource": self.kind.plural, "error": str(error)})
                self._list_wanted.set()
                await asyncio.sleep(1)

    async def _list(self) -> None:
        found: dict[ObjectName, Json] = {}
        async with aclosing(self._api.pages(self.kind)) as pages:
            async for items, version in pages:
                found |= {_name(item): item for item in items}
                list_version = int(version)
        self._list_version = list_version
        self._versions = {name: version for name, version in self._versions.items() if version > list_version}
        for name in (self._present | found.keys()) - self._versions.keys():
            self._set(name, found.get(name))
        self.listed.set()

    def _set(self, name: ObjectName, item: Json | None) -> None:
        if item is not None:
            self._present.add(name)
            self._changed(item | {"apiVersion": self.kind.api_version, "kind": self.kind.name})
        elif name in self._present:
            self._present.remove(name)
            self._deleted(name)


def _name(item: Json) -> ObjectName:
    return item["metadata"].get("namespace", ""), item["metadata"]["name"]


class KopfThread:
    """Runs kopf, which only reads: all writes go through the client that the Lease fences."""

    def __init__(self, credentials: Credentials, watches: Sequence[CustomWatch]) -> None:
        self._credentials = credentials
        self._watches = {watch.kind.path(): watch for watch in watches}
        self._main_loop = asyncio.get_running_loop()
        self._stop = threading.Event()

    async def run(self) -> None:
        thread = threading.Thread(target=self._keep_running, name="kopf", daemon=True)
        thread.start()
        try:
            await asyncio.Future()
        finally:
            self._stop.set()
            await asyncio.to_thread(thread.join, 2)

    def _keep_running(self) -> None:
        while not self._stop.is_set():
            try:
                asyncio.run(self._operate())
            except Exception as error:  # kopf gives up on a lasting API error, and we do not.
                log.warning("kopf stopped, and starts again", extra={"error": repr(error)})
            self._stop.wait(1)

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
        # kopf's own wait on a threading.Event would keep its loop from closing after a failure.
        stop = asyncio.Event()
        relay = asyncio.create_task(self._relay_stop(stop))
        try:
            await kopf.operator(registry=registry, settings=settings, standalone=True, clusterwide=True, stop_flag=stop)
        finally:
            relay.cancel()
            for watch in self._watches.values():
                self._hand_over(watch.on_request, True, False)

    async def _relay_stop(self, stop: asyncio.Event) -> None:
        while not self._stop.is_set():
            await asyncio.sleep(0.2)
        stop.set()

    async def _login(self, **_: Any) -> kopf.AiohttpSession:
        session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=self._credentials.tls(), limit=0),
            proxy=self._credentials.proxy,
            middlewares=[self._send],
        )
        return kopf.AiohttpSession(aiohttp_session=session, server=self._credentials.server)

    async def _send(self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
        request.server_hostname = self._credentials.server_name
        if authorization := self._credentials.authorization():
            request.headers["Authorization"] = authorization
        watch = next((watch for path, watch in self._watches.items() if request.url.path.endswith(path)), None)
        succeeded = False
        try:
            response = await send(request)
            succeeded = response.status == HTTPStatus.OK
            return response
        finally:
            if watch:
                self._hand_over(watch.on_request, "watch" in request.url.query, succeeded)

    async def _event(self, *, event: kopf.RawEvent, param: Any = None, **_: Any) -> None:
        self._hand_over(param.on_event, event["object"], event["type"] == "DELETED")

    def _hand_over(self, callback: Callable[..., None], *arguments: object) -> None:
        if not self._stop.is_set():
            self._main_loop.call_soon_threadsafe(callback, *arguments)
