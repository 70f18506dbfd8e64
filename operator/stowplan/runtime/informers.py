"""The informers that fill the scheduler cache. Every replica runs them, so that a standby can take over at once."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection

import msgspec

from stowplan.groups.domains import DOMAIN_KINDS
from stowplan.groups.kinds import POD_GROUP, gang_of
from stowplan.kube.client import PLANS, PODS, POLICIES, SERVICES, Api, ApiError, Kind
from stowplan.kube.credentials import Credentials
from stowplan.kube.informer import Handler, Informer, ObjectName, RawInformer
from stowplan.kube.kopf_informer import KopfInformer
from stowplan.kube.kopf_operator import run_kopf
from stowplan.kube.kopf_webhook import KopfWebhook
from stowplan.kube.live import DRA_KINDS, GANG_KINDS, KINDS
from stowplan.model.objects import Pod, Record
from stowplan.model.parse import parse_object
from stowplan.runtime.unreadable import placeholder_for_unreadable
from stowplan.scheduling import SchedulerCache
from stowplan.scheduling.cache import Changes
from stowplan_optimizer.errors import InputError

log = logging.getLogger(__name__)

STALE_AFTER = 150.0
"""A quiet watch is renewed every minute, so one that has been silent this long is stuck."""
_OPTIONAL = {*(kind.name for kind in (*GANG_KINDS, *DRA_KINDS)), "NodePool", "NodeClaim"}


def _read(kind: Kind, item: msgspec.Raw, earlier: Record | None) -> Record | None:
    try:
        return parse_object(item, kind.name, kind.api_version)
    except InputError as error:
        log.warning("Cannot read an object", extra={"error": str(error)})
        return placeholder_for_unreadable(kind, msgspec.json.decode(item), earlier)


class Informers:
    """One informer for each kind. ElasticServices and the policy come through kopf, the rest from raw watches."""

    def __init__(self, api: Api, credentials: Credentials, cache: SchedulerCache) -> None:
        self._credentials, self._cache = credentials, cache
        self.listener: Callable[[Record, Collection[str]], None] | None = None
        """Called after each change to the cache, with the keys of the pod groups that it affects."""
        self.first_seen: dict[str, float] = {}
        """When each pending pod was first seen."""
        self.webhook: KopfWebhook | None = None
        """Set it before `run`, and kopf serves it too."""
        self.services = KopfInformer(api, SERVICES, self._handler(SERVICES))
        self._through_kopf = [self.services, KopfInformer(api, POLICIES, self._handler(POLICIES))]
        # kopf decodes every event whole, which is too slow for pods and nodes, and for the status of a long plan.
        self._raw = {
            kind: RawInformer(api, kind, self._handler(kind), optional=kind.name in _OPTIONAL)
            for kind in (*KINDS, PLANS)
            if kind not in (SERVICES, POLICIES)
        }
        self.all: list[Informer] = [*self._raw.values(), *self._through_kopf]

    @property
    def unlisted(self) -> list[str]:
        return [each.kind.plural for each in self.all if not each.listed.is_set()]

    @property
    def stuck(self) -> list[str]:
        return [each.kind.plural for each in self.all if time.monotonic() - each.heard_at > STALE_AFTER]

    def is_current(self) -> bool:
        return all(each.current for each in self.all)

    async def listed(self) -> None:
        for informer in self.all:
            await informer.listed.wait()

    async def catch_up(self) -> None:
        """Returns once the cache shows everything that a former leader wrote to pods."""
        while True:
            try:
                return await self._raw[PODS].catch_up()
            except ApiError:
                await asyncio.sleep(1)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(run_kopf(self._credentials, self._through_kopf, self.webhook))
            for informer in self.all:
                group.create_task(informer.run())

    def _handler(self, kind: Kind) -> Handler:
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
            self._cache.changes = Changes()  # A new leader looks at every waiting pod group anyway.
        if not isinstance(record, Pod):
            return
        if record.key not in self._cache.pending:
            self.first_seen.pop(record.key, None)
            return
        self.first_seen.setdefault(record.key, time.monotonic())
        if gang := gang_of(record):
            wanted = (*gang.kind.owners, *(("PodGroup", *DOMAIN_KINDS) if gang.kind.name == POD_GROUP else ()))
            for kind in GANG_KINDS:
                if kind.name in wanted:
                    self._raw[kind].maybe_served.set()
