"""Follows one kind of object: a paged list, then a watch, and a new list whenever the watch cannot go on."""

import asyncio
import logging
import random
import time
from collections.abc import Callable
from contextlib import aclosing, suppress
from http import HTTPStatus
from typing import TypeVar

from stowplan.cluster.api import Api, ApiError, Json, Kind

log = logging.getLogger(__name__)

ObjectName = tuple[str, str]  # The namespace (empty if there is none) and the name.

_WATCH_SECONDS = 60
_FIRST_RETRY = 0.2
_LAST_RETRY = 3.0
_UNSERVED_RETRY = 30.0
_EVENTS_AT_A_TIME = 32


_Subject = TypeVar("_Subject", Json, ObjectName)


def guarded(kind: Kind, handler: Callable[[_Subject], None]) -> Callable[[_Subject], None]:
    """The handler, with its failures logged, so that one odd object does not stop the others."""

    def handle(subject: _Subject) -> None:
        try:
            handler(subject)
        except Exception:
            name = subject[1] if isinstance(subject, tuple) else subject["metadata"]["name"]
            log.exception("Cannot take in a change", extra={"kind": kind.name, "object": name})

    return handle


class Watch:
    """Tells `changed` of every new version of an object, and `deleted` of every object that has gone.

    That includes objects which went, or were replaced by another of the same name, while the watch was broken.
    """

    def __init__(
        self,
        api: Api,
        kind: Kind,
        *,
        changed: Callable[[Json], None],
        deleted: Callable[[ObjectName], None],
        optional: bool = False,
    ) -> None:
        self.kind = kind
        self.listed = asyncio.Event()
        self.current = False  # Whether events are flowing, so that what we know is up to date.
        self.heard_at = time.monotonic()
        self._api = api
        self._changed, self._deleted = guarded(kind, changed), guarded(kind, deleted)
        self._optional = optional
        self._versions: dict[ObjectName, str] = {}
        self._resume_from: str | None = None
        self._served = asyncio.Event()
        self._interrupt: asyncio.Timeout | None = None
        self._caught_up: list[asyncio.Future[None]] = []

    async def catch_up(self) -> None:
        """Returns once every change made before the call has been told. It takes about a second."""
        await self._api.get(self.kind.path(), {"limit": "1"})  # A consistent read brings the server's cache up to date.
        self._caught_up.append(done := asyncio.get_running_loop().create_future())
        if self._interrupt and not self._interrupt.expired():
            self._interrupt.reschedule(0)
        await done

    async def run(self) -> None:
        delay = _FIRST_RETRY
        while True:
            started = time.monotonic()
            try:
                await self._follow(self._resume_from or await self._list())
            except ApiError as error:
                self.current = False
                if self._optional and error.status == HTTPStatus.NOT_FOUND:
                    await self._wait_until_served()
                    continue
                if error.status == HTTPStatus.GONE or "ResourceVersionTooLarge" in error.causes:
                    self._resume_from = None
                log.warning("The watch broke", extra={"resource": self.kind.plural, "error": str(error)})
            if time.monotonic() - started > (_FIRST_RETRY if self.current else _LAST_RETRY):
                delay = _FIRST_RETRY
            else:
                await asyncio.sleep(delay * random.uniform(0.5, 1))
                delay = min(2 * delay, _LAST_RETRY)

    def look_again(self) -> None:
        """For a kind that was not served: something suggests that it is now."""
        self._served.set()

    async def _wait_until_served(self) -> None:
        """The kind's definition is not installed, so the cluster has no such objects."""
        self._resume_from = None
        self._finish_list(set())
        self.current = True
        self._served.clear()
        await asyncio.sleep(_FIRST_RETRY)
        with suppress(TimeoutError):
            await asyncio.wait_for(self._served.wait(), _UNSERVED_RETRY)

    async def _list(self) -> str:
        seen: set[ObjectName] = set()
        version = ""
        async with aclosing(self._api.pages(self.kind)) as pages:
            async for items, version in pages:  # noqa: B007 - every page carries the list's version.
                self.heard_at = time.monotonic()
                for count, item in enumerate(items, 1):
                    seen.add(self._apply(item))
                    if count % _EVENTS_AT_A_TIME == 0:
                        await asyncio.sleep(0)
        self._finish_list(seen)
        self._resume_from = version
        return version

    def _finish_list(self, seen: set[ObjectName]) -> None:
        for name in self._versions.keys() - seen:
            self._remove(name)
        self.heard_at = time.monotonic()
        self.listed.set()

    async def _follow(self, version: str) -> None:
        if asked := list(self._caught_up):
            # A watch that the server ends in good order has left nothing out.
            await self._stream(version, 1)
            del self._caught_up[: len(asked)]
            for done in asked:
                if not done.done():
                    done.set_result(None)
            return
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(None) as self._interrupt:
                    await self._stream(version, _WATCH_SECONDS)
        finally:
            self._interrupt = None

    async def _stream(self, version: str, seconds: int) -> None:
        async with aclosing(self._api.watch(self.kind, version, seconds)) as batches:
            async for events in batches:
                self.current = True
                self.heard_at = time.monotonic()
                for count, event in enumerate(events, 1):
                    self._handle(event["type"], event["object"])
                    if count % _EVENTS_AT_A_TIME == 0:
                        await asyncio.sleep(0)
        self.heard_at = time.monotonic()

    def _handle(self, what: str, item: Json) -> None:
        if what == "ERROR":
            raise ApiError(item.get("code", 500), item.get("message", "the watch failed"), item.get("details"))
        if what == "DELETED":
            # The last version can say something new, such as that a pod has succeeded.
            self._remove(self._apply(item))
        elif what != "BOOKMARK":
            self._apply(item)
        self._resume_from = item["metadata"]["resourceVersion"]

    def _apply(self, item: Json) -> ObjectName:
        metadata = item["metadata"]
        name = (metadata.get("namespace", ""), metadata["name"])
        version = metadata["resourceVersion"]
        if self._versions.get(name) != version:
            self._versions[name] = version
            self._changed(item)
        return name

    def _remove(self, name: ObjectName) -> None:
        del self._versions[name]
        self._deleted(name)
