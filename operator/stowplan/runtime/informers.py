"""Keeps the ledger in step with the cluster. Every replica does, so that a standby can take over at once."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection

import msgspec

from stowplan.kube.client import PLANS, PODS, POLICIES, SERVICES, Api, ApiError, Kind, decoded
from stowplan.kube.confirming import ConfirmingWatch
from stowplan.kube.credentials import Credentials
from stowplan.kube.custom import CustomWatch
from stowplan.kube.kopf_thread import Kopf
from stowplan.kube.live import KINDS
from stowplan.kube.watch import ObjectName, Sink, Watch
from stowplan.model.objects import Pod, Record
from stowplan.model.parse import parse_object
from stowplan.runtime.unreadable import placeholder_for_unreadable
from stowplan.scheduling import SchedulerCache
from stowplan.scheduling.cache import Changes
from stowplan_optimizer.errors import InputError

log = logging.getLogger(__name__)

STALE_AFTER = 150.0
"""A quiet watch is renewed every minute, so one that has been silent this long is stuck."""


def _read(kind: Kind, item: msgspec.Raw, earlier: Record | None) -> Record | None:
    try:
        return parse_object(item, kind.name, kind.api_version)
    except InputError as error:
        log.warning("Cannot read an object", extra={"error": str(error)})
        return placeholder_for_unreadable(kind, decoded(kind, item), earlier)


class Informers:
    def __init__(self, api: Api, credentials: Credentials, cache: SchedulerCache) -> None:
        self._cache = cache
        self.listener: Callable[[Record, Collection[str]], None] | None = None
        """Told of each change after the ledger, with the keys of the sets that it touches."""
        self.first_seen: dict[str, float] = {}
        """When each pending pod was first seen."""
        self._plain = [
            Watch(api, kind, self._sink(kind), optional=kind.name == "PodGroup")
            for kind in (*KINDS, PLANS)
            if kind not in (SERVICES, POLICIES)
        ]
        # kopf gets only the policies. It does not keep the order of events, which `confirm_services` needs, and each
        # change of a long plan's status would have it hold the interpreter for many milliseconds.
        self._policies = CustomWatch(api, POLICIES, self._sink(POLICIES))
        self._services = ConfirmingWatch(api, SERVICES, self._sink(SERVICES))
        self.watches: list[Watch | CustomWatch] = [*self._plain, self._services, self._policies]
        self._kopf = Kopf(credentials, [self._policies])

    @property
    def unlisted(self) -> list[str]:
        return [watch.kind.plural for watch in self.watches if not watch.listed.is_set()]

    @property
    def stuck(self) -> list[str]:
        return [watch.kind.plural for watch in self.watches if time.monotonic() - watch.heard_at > STALE_AFTER]

    def is_current(self) -> bool:
        return all(watch.current for watch in self.watches)

    async def listed(self) -> None:
        for watch in self.watches:
            await watch.listed.wait()

    async def confirm_services(self, namespaces: Collection[str]) -> None:
        """Returns once the ledger has the ElasticServices that the API server shows there now. Raises `ApiError`."""
        await self._services.confirm(namespaces)

    async def catch_up(self) -> None:
        """Returns once the ledger shows all that a former leader wrote about pods."""
        pods = next(watch for watch in self._plain if watch.kind == PODS)
        while True:
            try:
                return await pods.catch_up()
            except ApiError:
                await asyncio.sleep(1)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._kopf.run())
            for watch in self.watches:
                group.create_task(watch.run())

    def _sink(self, kind: Kind) -> Sink:
        records: dict[ObjectName, Record] = {}

        def take(name: ObjectName, item: msgspec.Raw | None) -> None:
            try:
                if item is None:
                    if record := records.pop(name, None):
                        self._tell(record, self._cache.remove(record))
                elif record := _read(kind, item, records.get(name)):
                    records[name] = record
                    self._tell(record, self._cache.put(record))
            except Exception:  # One odd object must not stop the others.
                log.exception("Cannot take in a change", extra={"kind": kind.name, "object": "/".join(name)})

        return take

    def _tell(self, record: Record, keys: set[str]) -> None:
        if self.listener:
            self.listener(record, keys)
        else:
            self._cache.changes = Changes()  # A new leader looks at every waiting set anyway.
        if not isinstance(record, Pod):
            return
        if record.key not in self._cache.pending:
            self.first_seen.pop(record.key, None)
            return
        self.first_seen.setdefault(record.key, time.monotonic())
        if any(key.startswith("PodGroup/") for key in keys):
            for watch in self._plain:
                watch.look_again()
