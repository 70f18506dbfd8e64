"""A watch that can be asked to make sure of what it shows, at a cost that seldom grows with the number of objects."""

import asyncio
import time
from collections.abc import Collection

from stowplan.kube.client import Api, Event, Kind
from stowplan.kube.watch import ObjectName, Sink, Watch, identify

_FEW_OBJECTS = 20
_FEW_NAMESPACES = 3
_PATIENCE_AN_OBJECT = 0.00004  # A quarter of what it takes to list one.
_POLL = 0.001


class ConfirmingWatch(Watch):
    def __init__(self, api: Api, kind: Kind, sink: Sink) -> None:
        super().__init__(api, kind, sink)
        self._read_ahead: dict[ObjectName, int] = {}  # The versions that were told before the watch showed them.
        self._listed_at: tuple[int, set[str | None]] = 0, set()

    async def confirm(self, namespaces: Collection[str]) -> None:
        """Returns once the objects that the API server now has in these namespaces are told. Raises `ApiError`."""
        scopes: set[str | None] = set(namespaces) if len(namespaces) <= _FEW_NAMESPACES else {None}
        if not scopes or len(self._versions) <= _FEW_OBJECTS:
            await self._list_cached(scopes)
            return
        # Most often the newest version is that of an event, which the watch has shown or is about to.
        newest = await self._api.cached_version(self.kind)
        listed = self._listed_at[1] if self._listed_at[0] == newest else set()
        if scopes <= listed or None in listed or await self._reaches(newest):
            return
        await self._list_cached(scopes - listed)
        self._listed_at = newest, listed | scopes

    @property
    def _position(self) -> int:
        return int(self._resume_from or 0)

    async def _reaches(self, version: int) -> bool:
        deadline = time.monotonic() + _PATIENCE_AN_OBJECT * len(self._versions)
        while self._position < version and time.monotonic() < deadline:
            await asyncio.sleep(_POLL)
        return self._position >= version

    async def _list_cached(self, scopes: Collection[str | None]) -> None:
        for scope in scopes:
            for item in await self._api.cached(self.kind, scope):
                name, version = identify(item)
                if int(version) > max(self._position, self._read_ahead.get(name, 0)):
                    self._read_ahead[name] = int(version)
                    self._apply(name, version, item)

    def _handle(self, event: Event) -> None:
        if self._read_ahead and event.type != "ERROR":
            name, version = identify(event.object)
            if int(version) < self._read_ahead.get(name, 0):
                self._resume_from = version
                return
            self._read_ahead.pop(name, None)
        super()._handle(event)

    def _finish_list(self, seen: set[ObjectName]) -> None:
        self._read_ahead.clear()
        self._listed_at = 0, set()
        super()._finish_list(seen)
