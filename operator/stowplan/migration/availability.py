"""Keeps each ElasticService's record of availability in its status, where a successor finds it."""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass

from stowplan.actuator.hooks import Operator
from stowplan.migration.writes import retried_later
from stowplan.services import sla, tiers
from stowplan.services.resources import ElasticService, Tier
from stowplan.services.resources.service import SlaRecord

# A change is written at once. In between, the figures need refreshing only now and then: more often while they worsen.
_REFRESH_WHILE_UP = 300.0
_REFRESH_WHILE_DOWN = 30.0
_ROUND = 0.5
_WRITES_A_ROUND = 50


@dataclass(slots=True)
class Account:
    service: ElasticService
    tier: Tier
    record: SlaRecord
    write_at: float

    def as_of(self, now: float) -> SlaRecord:
        return sla.account(self.record, self.tier, available=self.record.available, now=now) or self.record


class Availability:
    def __init__(self, operator: Operator) -> None:
        self.accounts: dict[str, Account] = {}
        self._operator = operator
        self._changed = set(operator.catalog.service_keys())

    def note(self, keys: Iterable[str]) -> None:
        self._changed.update(key for key in keys if key.startswith("ElasticService/"))

    async def round(self) -> float:
        for _ in range(len(self._changed)):
            self._observe(self._changed.pop(), time.time())
            await asyncio.sleep(0)
        now = time.time()
        due = sorted((each for each in self.accounts.values() if each.write_at <= now), key=lambda each: each.write_at)
        for account in due[:_WRITES_A_ROUND]:
            await self._write(account, time.time())
        return _ROUND

    def _observe(self, key: str, now: float) -> None:
        catalog, old = self._operator.catalog, self.accounts.pop(key, None)
        service = catalog.service(key)
        if service is None or (tier := tiers.tier_of(catalog.policy, service)) is None:
            return
        # Our own record is newer than the status, unless this is another service of the same name.
        known = old if old and old.service.metadata.uid == service.metadata.uid else None
        before = known.record if known else service.status.sla
        if record := sla.account(before, tier, available=catalog.get(key).available, now=now):
            same = known and (known.record.available, known.tier) == (record.available, tier)
            self.accounts[key] = Account(service, tier, record, known.write_at if known and same else now)

    async def _write(self, account: Account, now: float) -> None:
        record = account.record = account.as_of(now)
        account.write_at = now + _REFRESH_WHILE_DOWN / 10
        body = {"metadata": {"uid": account.service.metadata.uid}, "status": {"sla": record.to_json()}}
        with retried_later("availability"):
            await self._operator.api.patch(f"{account.service.path}/status", body)
            account.write_at = now + _time_to_next_write(account.tier, record)


def _time_to_next_write(tier: Tier, record: SlaRecord) -> float:
    """Placement reads the status, so it must show promptly that a service has come to be at risk, or in breach."""
    if record.available:
        return _REFRESH_WHILE_UP
    turns = (sla.downtime_to_spare(tier, record), record.remaining_downtime_seconds)
    return min([_REFRESH_WHILE_DOWN, *(seconds + 0.01 for seconds in turns if seconds > 0)])
