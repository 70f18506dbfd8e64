"""Keeps each ElasticService's record of availability in its status, where the next leader finds it."""

import asyncio
import heapq
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from stowplan.actuator.hooks import Operator
from stowplan.api import ElasticService, Tier
from stowplan.api.service import SlaRecord
from stowplan.groups import sla, tiers
from stowplan.groups.status import sizes_json
from stowplan.migration.writes import retried_later

# A change is written at once. In between, the figures need refreshing only now and then: more often while they worsen.
_REFRESH_WHILE_UP = 300.0
_REFRESH_WHILE_DOWN = 30.0
_PAUSE = 0.2
_URGENT_WRITES_AT_A_TIME = 25
_MANY_SERVICES = 300
_REFRESH_PAUSE_WITH_MANY = 1.0  # Their refreshes come later rather than load the API server.


@dataclass(slots=True)
class Account:
    service: ElasticService
    tier: Tier
    record: SlaRecord
    last_whole: tuple[tuple[str, int], ...] = ()

    def as_of(self, now: float) -> SlaRecord:
        return sla.account(self.record, self.tier, available=self.record.available, now=now) or self.record


class Availability:
    """Counts each service's downtime. Changes are written first, and routine refreshes one at a time."""

    def __init__(self, operator: Operator) -> None:
        self.accounts: dict[str, Account] = {}
        self._operator = operator
        self._changed = set(operator.catalog.service_keys())
        # Heaps of when to write which status. An entry counts only while `_write_at` agrees with it.
        self._urgent: list[tuple[float, str]] = []
        self._routine: list[tuple[float, str]] = []
        self._write_at: dict[str, float] = {}
        self._taking_over = True
        self._refresh_at = 0.0

    def note(self, keys: Iterable[str]) -> None:
        self._changed.update(key for key in keys if key.startswith("ElasticService/"))

    async def reconcile(self) -> float:
        for _ in range(len(self._changed)):
            self._observe(self._changed.pop(), time.time())
            await asyncio.sleep(0)
        self._taking_over = False
        for key in islice(self._due(self._urgent), _URGENT_WRITES_AT_A_TIME):
            await self._write(key, time.time(), urgent=True)
        if time.monotonic() >= self._refresh_at and (routine := next(self._due(self._routine), None)):
            self._refresh_at = time.monotonic() + _REFRESH_PAUSE_WITH_MANY * (len(self.accounts) > _MANY_SERVICES)
            await self._write(routine, time.time(), urgent=False)
        return _PAUSE

    def _due(self, queue: list[tuple[float, str]]) -> Iterator[str]:
        while queue and queue[0][0] <= time.time():
            at, key = heapq.heappop(queue)
            if self._write_at.get(key) == at:
                yield key

    def _write_later(self, key: str, at: float, *, urgent: bool) -> None:
        self._write_at[key] = at
        heapq.heappush(self._urgent if urgent else self._routine, (at, key))

    def _observe(self, key: str, now: float) -> None:
        catalog, old = self._operator.catalog, self.accounts.pop(key, None)
        service = catalog.service(key)
        if service and (tier := tiers.tier_of(catalog.policy, service)):
            # Our own record is newer than the status, unless this is another service of the same name.
            known = old if old and old.service.metadata.uid == service.metadata.uid else None
            before = known.record if known else service.status.sla
            gang = catalog.get(key)
            if record := sla.account(before, tier, available=gang.available, now=now):
                sizes = gang.last_whole or (known.last_whole if known else ())
                self.accounts[key] = Account(service, tier, record, sizes)
                if not known or (known.record.available, known.tier) != (record.available, tier):
                    always_up = record.available and (before is None or before.available)
                    self._write_later(key, now, urgent=not (self._taking_over and always_up))
                return
        self._write_at.pop(key, None)

    async def _write(self, key: str, now: float, *, urgent: bool) -> None:
        account, pause = self.accounts[key], _REFRESH_WHILE_DOWN / 10
        record = account.record = account.as_of(now)
        status: dict[str, object] = {"sla": record.to_json()}
        if account.service.status.last_whole is None:  # A record without it would pass for an older release's.
            status["lastWhole"] = sizes_json(account.last_whole)
        body = {"metadata": {"uid": account.service.metadata.uid}, "status": status}
        try:
            with retried_later("availability"):
                await self._operator.api.patch(f"{account.service.path}/status", body)
                pause, urgent = _time_to_next_write(account.tier, record), not record.available
        finally:
            self._write_later(key, now + pause, urgent=urgent)


def _time_to_next_write(tier: Tier, record: SlaRecord) -> float:
    """Placement reads the status, so it must show promptly that a service has come to be at risk, or in breach."""
    if record.available:
        return _REFRESH_WHILE_UP
    turns = (sla.downtime_to_spare(tier, record), record.remaining_downtime_seconds)
    return min([_REFRESH_WHILE_DOWN, *(seconds + 0.01 for seconds in turns if seconds > 0)])
