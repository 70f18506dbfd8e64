"""Leader election through a Lease.

Kubernetes does not stop a former leader from writing, so we do: `held` turns false by the local clock alone, well
before another replica may take the Lease. A process that was frozen thus knows on waking that it no longer leads.
"""

import asyncio
import logging
import secrets
import socket
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from http import HTTPStatus

from stowplan.kube.client import Api, ApiError, Json, Kind

log = logging.getLogger(__name__)

LEASES = Kind("coordination.k8s.io/v1", "Lease", "leases")
_ADDRESS = "stowplan.dev/leader-address"
_TOKEN = "stowplan.dev/leader-token"


def _now() -> float:
    """A clock that also runs while the machine is suspended, where there is one."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


@dataclass(frozen=True, slots=True)
class Leader:
    """Where the leader takes calls from other replicas, and the bearer token that they must send."""

    address: str
    token: str


class Lease:
    """Acquires and renews the Lease. Its annotations tell a standby how to reach the leader, which is `other`."""

    def __init__(self, api: Api, *, namespace: str, name: str, address: str, duration: int) -> None:
        self.identity = f"{socket.gethostname()}_{secrets.token_hex(4)}"
        self.own = Leader(address, secrets.token_urlsafe(24))
        self.other: Leader | None = None
        self.won = asyncio.Event()
        self.tried = asyncio.Event()
        self._api = api
        self._namespace, self._name = namespace, name
        self._path = LEASES.path(namespace, name)
        self._duration = duration
        self._period = duration / 15
        self._good_until = 0.0
        self._record: Json = {}
        self._record_seen_at = 0.0
        self._written: Json | None = None

    def held(self) -> bool:
        return self.won.is_set() and _now() < self._good_until

    async def lost(self) -> None:
        while self.held():
            await asyncio.sleep(self._period / 4)

    def stand_down(self) -> None:
        """Ends the leader session. Its decisions are void even if we win the Lease again."""
        self.won.clear()

    async def run(self) -> None:
        while True:
            try:
                async with asyncio.timeout(self._duration / 3):
                    await self._contend()
            except (ApiError, TimeoutError) as error:
                if getattr(error, "status", None) != HTTPStatus.CONFLICT:
                    log.warning("Cannot reach the Lease", extra={"error": str(error) or "timed out"})
            self.tried.set()
            # A leader renews as often as client-go does. A retry, or a standby's read, comes twice as soon.
            await asyncio.sleep(self._period * (2 if self._written and self.held() else 1))

    async def release(self) -> None:
        """Let a standby take over now. Call this once `run` and all writing have stopped."""
        self.stand_down()
        try:
            async with asyncio.timeout(3):
                record = await self._api.get(self._path)
                if record.get("spec", {}).get("holderIdentity") == self.identity:
                    record["spec"] |= {"holderIdentity": "", "leaseDurationSeconds": 1}
                    await self._api.put(self._path, record)
        except (ApiError, TimeoutError) as error:
            log.warning("Cannot release the Lease", extra={"error": str(error) or "timed out"})

    async def _contend(self) -> None:
        asked_at = _now()
        # If the Lease ran out meanwhile, the old leader session has to end before a new one may begin.
        if (await self._renew() or await self._acquire()) and (self.held() or not self.won.is_set()):
            self._good_until = asked_at + self._duration * 2 / 3
            self.won.set()

    async def _renew(self) -> bool:
        """Needs no read: the update conflicts if anyone has changed the Lease since our last write."""
        written, self._written = self._written, None
        if written is None:
            return False
        try:
            await self._write(written)
        except ApiError as error:
            if error.status not in (HTTPStatus.CONFLICT, HTTPStatus.NOT_FOUND):
                raise
            return False
        return True

    async def _acquire(self) -> bool:
        record = await self._read()
        spec = record.get("spec") or {}
        holder = spec.get("holderIdentity")
        if holder and holder != self.identity:
            self._good_until = 0.0
            notes = record["metadata"].get("annotations") or {}
            self.other = Leader(notes[_ADDRESS], notes.get(_TOKEN, "")) if _ADDRESS in notes else None
            if _now() - self._record_seen_at < (spec.get("leaseDurationSeconds") or self._duration):
                return False
        self.other = None
        await self._write(record)
        return True

    async def _read(self) -> Json:
        try:
            record = await self._api.get(self._path)
        except ApiError as error:
            if error.status != HTTPStatus.NOT_FOUND:
                raise
            # If someone deleted the Lease, its holder may still be at work: wait it out as if it had not changed.
            return {"metadata": {"name": self._name}, "spec": self._record.get("spec")}
        if record.get("spec") != self._record.get("spec"):
            self._record, self._record_seen_at = record, _now()
        return record

    async def _write(self, record: Json) -> None:
        stamp = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        spec = dict(record.get("spec") or {})
        if spec.get("holderIdentity") != self.identity:
            spec |= {"acquireTime": stamp, "leaseTransitions": spec.get("leaseTransitions", -1) + 1}
        spec |= {"holderIdentity": self.identity, "leaseDurationSeconds": self._duration, "renewTime": stamp}
        notes = (record["metadata"].get("annotations") or {}) | {_ADDRESS: self.own.address, _TOKEN: self.own.token}
        metadata = record["metadata"] | {"annotations": notes}
        body = {"apiVersion": LEASES.api_version, "kind": LEASES.name, "metadata": metadata, "spec": spec}
        if "resourceVersion" in metadata:
            self._written = await self._api.put(self._path, body)
        else:
            self._written = await self._api.post(LEASES.path(self._namespace), body)
        self._record = self._written
