"""The informer of a kind whose events come from kopf's handlers."""

import asyncio
import time
from collections.abc import Collection
from contextlib import suppress

from stowplan.kube.client import NO_REPLY, Api, ApiError, Event, Kind
from stowplan.kube.informer import Handler, Informer, ObjectName, identify
from stowplan.kube.slices import in_slices

_FEW_NAMESPACES = 3
_WAIT_PER_OBJECT = 0.00004  # A quarter of what it takes to list one.


class KopfInformer(Informer):
    """Adds what kopf does not tell its handlers: when a list is complete, and what was deleted during a broken watch.

    Both follow from kopf's requests. It opens a watch only after the last page of a list, and an object that was on
    no page is gone.
    """

    def __init__(self, api: Api, kind: Kind, handler: Handler) -> None:
        super().__init__(api, kind, handler)
        self.inbox: asyncio.Queue[list[Event] | dict[str, str] | None] = asyncio.Queue()
        """From kopf, in order: events, the query of each request that succeeded, and None for a failure."""
        self._in_list: set[ObjectName] | None = None  # Not None while kopf is listing.
        self._position = 0  # Every change up to this resource version has been handled.
        self._advanced = asyncio.Event()
        self._synced_at: tuple[int, set[str | None]] = 0, set()

    async def run(self) -> None:
        while True:
            match await self.inbox.get():
                case None:
                    self.current = False
                    continue
                case list(events):
                    async for event in in_slices(events):
                        self._take(event)
                case {"watch": _, "resourceVersion": str(version)}:
                    if self._in_list is not None:
                        self._finish_list(self._in_list)
                        self._in_list, self._position, self._synced_at = None, int(version), (0, set())
                    self.current = True
                case query if "continue" not in query:
                    self._in_list, self.current = set(), False
            self.heard_at = time.monotonic()
            self._advanced.set()

    async def sync(self, namespaces: Collection[str]) -> None:
        """Returns once the objects that the API server now has in these namespaces are handled. Raises `ApiError`.

        It usually costs one empty list, however many objects there are. Only if kopf lags are the namespaces listed.
        """
        if not namespaces:
            return
        scopes: set[str | None] = set(namespaces) if len(namespaces) <= _FEW_NAMESPACES else {None}
        newest = await self._api.cached_version(self.kind)
        synced = self._synced_at[1] if self._synced_at[0] == newest else set()
        if scopes <= synced or None in synced or await self._reaches(newest):
            return
        for scope in scopes - synced:
            items = await self._api.list_cached(self.kind, scope)
            if self._in_list is not None:  # We could not tell which of the two lists is newer.
                raise ApiError(NO_REPLY, f"{self.kind.plural} are being listed again")
            for item in items:
                name, version = identify(item)
                if int(version) > max(self._position, int(self._versions.get(name, 0))):
                    self._apply(name, version, item)
        self._synced_at = newest, synced | scopes

    async def _reaches(self, version: int) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(_WAIT_PER_OBJECT * len(self._versions)):
                while self._position < version:
                    self._advanced.clear()
                    await self._advanced.wait()
        return self._position >= version

    def _take(self, event: Event) -> None:
        name, version = identify(event.object)
        if self._in_list is not None:
            self._in_list.add(name)
        else:
            self._position = max(self._position, int(version))
            if int(version) < int(self._versions.get(name, 0)):  # `sync` has already read a later version.
                return
        self._apply(name, version, event.object, deleted=event.type == "DELETED")
