"""Follows a custom kind, from what kopf sees.

kopf tells its handlers neither when a list has ended nor what was deleted while its watch was broken. So whenever it
opens a watch after a list, we list too, and merge the two sources by resource version.
"""

import asyncio
import logging
import time
from contextlib import aclosing

import msgspec

from stowplan.kube.client import Api, ApiError, Kind
from stowplan.kube.watch import ObjectName, Sink, identify

log = logging.getLogger(__name__)


class CustomWatch:
    """What is known of one kind. It has the face of a `Watch`, and lives on the main loop."""

    def __init__(self, api: Api, kind: Kind, sink: Sink) -> None:
        self.kind = kind
        self.listed = asyncio.Event()
        self.heard_at = time.monotonic()
        self._api = api
        self._sink = sink
        self._present: set[ObjectName] = set()
        self._versions: dict[ObjectName, int] = {}  # Of events since the last list, deletions too.
        self._list_version = 0
        self._relisted = self.watching = self._listing = False
        self._list_wanted = asyncio.Event()

    @property
    def current(self) -> bool:
        return self.watching and not self._listing and not self._list_wanted.is_set()

    def on_request(self, watching: bool, succeeded: bool) -> None:
        self.watching = watching and succeeded
        if succeeded:
            self.heard_at = time.monotonic()
            if watching and self._relisted:
                self._list_wanted.set()
            self._relisted = not watching

    def on_event(self, item: msgspec.Raw, gone: bool) -> None:
        self.heard_at = time.monotonic()
        name, text = identify(item)
        if (version := int(text)) > self._versions.get(name, self._list_version):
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
        found: dict[ObjectName, msgspec.Raw] = {}
        async with aclosing(self._api.raw_pages(self.kind)) as pages:
            async for items, version in pages:
                found |= {identify(item)[0]: item for item in items}
                list_version = int(version)
        self._list_version = list_version
        self._versions = {name: version for name, version in self._versions.items() if version > list_version}
        for name in (self._present | found.keys()) - self._versions.keys():
            self._set(name, found.get(name))
        self.listed.set()

    def _set(self, name: ObjectName, item: msgspec.Raw | None) -> None:
        if item is None:
            self._present.discard(name)
        else:
            self._present.add(name)
        self._sink(name, item)
