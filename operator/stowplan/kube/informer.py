"""Informers, as in client-go: each lists one kind of object, watches it, and tells a handler of every change."""

import asyncio
import logging
import random
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import aclosing, suppress
from http import HTTPStatus

import msgspec

from stowplan.kube.client import Api, ApiError, Event, Kind
from stowplan.kube.slices import in_slices

log = logging.getLogger(__name__)

ObjectName = tuple[str, str]  # The namespace (empty if there is none) and the name.

WATCH_SECONDS = 60
_FIRST_RETRY = 0.2
_LAST_RETRY = 3.0
_UNSERVED_RETRY = 30.0

Handler = Callable[[ObjectName, msgspec.Raw | None], None]
"""Is called with each new version of an object, and with None once it is deleted."""


class _Metadata(msgspec.Struct, rename="camel", gc=False):
    resource_version: str
    name: str = ""
    namespace: str = ""


class _Head(msgspec.Struct, gc=False):
    metadata: _Metadata


_head = msgspec.json.Decoder(_Head).decode


def identify(item: msgspec.Raw) -> tuple[ObjectName, str]:
    """The object's name and resource version."""
    metadata = _head(item).metadata
    return (sys.intern(metadata.namespace), metadata.name), metadata.resource_version


class Informer(ABC):
    """Remembers the version of each object, so that a new list reveals what changed or was deleted meanwhile."""

    def __init__(self, api: Api, kind: Kind, handler: Handler) -> None:
        self.kind = kind
        self.listed = asyncio.Event()
        self.current = False  # Whether the watch is open, so that what we know is up to date.
        self.heard_at = time.monotonic()
        self._api = api
        self._handler = handler
        self._versions: dict[ObjectName, str] = {}

    @abstractmethod
    async def run(self) -> None: ...

    def _apply(self, name: ObjectName, version: str, item: msgspec.Raw, *, deleted: bool = False) -> None:
        if self._versions.get(name) != version:
            self._versions[name] = version
            self._handler(name, item)
        if deleted:
            self._remove(name)

    def _finish_list(self, seen: set[ObjectName]) -> None:
        for name in self._versions.keys() - seen:
            self._remove(name)
        self.heard_at = time.monotonic()
        self.listed.set()

    def _remove(self, name: ObjectName) -> None:
        del self._versions[name]
        self._handler(name, None)


class RawInformer(Informer):
    """Lists and watches by itself, and passes objects on as undecoded JSON.

    An `optional` kind may lack its CRD, or be forbidden to us.
    """

    def __init__(self, api: Api, kind: Kind, handler: Handler, *, optional: bool = False) -> None:
        super().__init__(api, kind, handler)
        self._optional = optional
        self._resume_from: str | None = None
        self.maybe_served = asyncio.Event()
        """Set it when something suggests that a missing CRD is installed now."""
        self._interrupt: asyncio.Timeout | None = None
        self._caught_up: asyncio.Event | None = None

    async def catch_up(self) -> None:
        """Returns once every change made before the call is handled, in about a second. One caller at a time."""
        await self._api.get(self.kind.path(), {"limit": "1"})  # A consistent read brings the server's cache up to date.
        self._caught_up = asyncio.Event()
        if self._interrupt and not self._interrupt.expired():
            self._interrupt.reschedule(0)
        await self._caught_up.wait()

    async def run(self) -> None:
        delay = _FIRST_RETRY
        while True:
            started = time.monotonic()
            try:
                self._resume_from = self._resume_from or await self._list()
                await self._follow(self._resume_from)
            except ApiError as error:
                self.current = False
                if self._optional and error.status in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN):
                    await self._wait_until_served()
                    continue
                if error.status == HTTPStatus.GONE or "ResourceVersionTooLarge" in error.causes:
                    self._resume_from = None
                level = logging.INFO if error.status == HTTPStatus.GONE else logging.WARNING
                log.log(level, "The watch broke", extra={"resource": self.kind.plural, "error": str(error)})
            if time.monotonic() - started > (_FIRST_RETRY if self.current else _LAST_RETRY):
                delay = _FIRST_RETRY
            else:
                await asyncio.sleep(delay * random.uniform(0.5, 1))
                delay = min(2 * delay, _LAST_RETRY)

    async def _wait_until_served(self) -> None:
        """The kind's CRD is not installed, or the chart is older than our use of it: we go on without such objects."""
        self._resume_from = None
        self._finish_list(set())
        self.current = True
        self.maybe_served.clear()
        await asyncio.sleep(_FIRST_RETRY)
        with suppress(TimeoutError):
            await asyncio.wait_for(self.maybe_served.wait(), _UNSERVED_RETRY)

    async def _list(self) -> str:
        seen: set[ObjectName] = set()
        version = ""
        async with aclosing(self._api.raw_pages(self.kind)) as pages:
            async for items, version in pages:  # noqa: B007 - every page carries the list's version.
                self.heard_at = time.monotonic()
                async for item in in_slices(items):
                    name, own_version = identify(item)
                    seen.add(name)
                    self._apply(name, own_version, item)
        self._finish_list(seen)
        return version

    async def _follow(self, version: str) -> None:
        if (caught_up := self._caught_up) and not caught_up.is_set():
            await self._stream(version, 1)  # When the server ends a watch normally, it has sent every earlier event.
            caught_up.set()
            return
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as self._interrupt:
                    await self._stream(version, WATCH_SECONDS)
        finally:
            self._interrupt = None

    async def _stream(self, version: str, seconds: int) -> None:
        async with aclosing(self._api.watch(self.kind, version, seconds)) as batches:
            async for events in batches:
                self.current = True
                self.heard_at = time.monotonic()
                async for event in in_slices(events):
                    self._handle(event)
        self.heard_at = time.monotonic()

    def _handle(self, event: Event) -> None:
        if event.type == "ERROR":
            status = msgspec.json.decode(event.object)
            raise ApiError(status.get("code", 500), status.get("message", "the watch failed"), status.get("details"))
        name, version = identify(event.object)
        if event.type != "BOOKMARK":
            self._apply(name, version, event.object, deleted=event.type == "DELETED")
        self._resume_from = version
