"""Gives assumed pods the devices that the rules chose, checks them before binding, and frees those of waiting pods."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress
from functools import partial

from stowplan.actuator.allocations import Choice, extended_claim_record
from stowplan.actuator.assumed_claims import AssumedClaims
from stowplan.actuator.claim_writer import ClaimError, ClaimWriter
from stowplan.actuator.events import Events
from stowplan.actuator.other_allocators import LONGEST_WAIT, NOTICED_WITHIN, OtherAllocators
from stowplan.actuator.partial_gangs import evict
from stowplan.groups.pod_group import lone_pod
from stowplan.kube.client import Api, ApiError
from stowplan.model.dra.objects import ResourceClaim
from stowplan.model.dra.requests import DraDevice, DraRequest, alternatives_of
from stowplan.model.dra.source import EXTENDED
from stowplan.model.objects import Pod
from stowplan.scheduling import Arrivals, AssumedPod, GangBinding

log = logging.getLogger(__name__)

_WRITERS = 16
_POLL = 0.02
_SEEN_WITHIN = 10.0
_FREED_WITHIN = 3.0
_JUST_BOUND = 120.0
_PAUSES_OF_A_GANG = 60.0, 600.0


async def _until(done: Callable[[], object], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            return False
        await asyncio.sleep(_POLL)
    return True


class Allocator:
    """Writes as soon as a whole gang is assumed, since kube-scheduler keeps only an allocation older than its cycle.

    kube-scheduler insists on making the claim for extended resources itself, so we do that only in `direct` mode.
    """

    def __init__(
        self,
        api: Api,
        arrivals: Arrivals,
        events: Events,
        spawn: Callable[[Coroutine[None, None, None]], asyncio.Task[None]],
    ) -> None:
        self._api, self._arrivals, self._cache, self._events, self._spawn = api, arrivals, arrivals.cache, events, spawn
        self._state = self._cache.state
        self._source = self._state.dra
        self._claims = self._state.objects.resource_claims
        self._writer = ClaimWriter(api, self._state.objects)
        self._assumed = AssumedClaims(self._cache)
        self._writers = asyncio.Semaphore(_WRITERS)
        self._writes: dict[AssumedPod, asyncio.Task[None]] = {}
        self._written_at: dict[AssumedPod, float] = {}
        self._cleared_at: dict[str, float] = {}  # by UID: when a pod's devices passed the last check

    def admitted(self, gang: GangBinding) -> None:
        if self._state.objects.device_classes:
            for assumed in gang.assumed_pods:
                assumed.has_claims = self._source.concerns(assumed.pod)
            self.allocate(gang.assumed_pods)

    def is_allocated(self, assumed: AssumedPod) -> bool:
        """Whether nothing is left for us to write, for the pod's present node."""
        return not assumed.has_claims or not (assumed in self._writes or self._lacking(assumed))

    def writes_for(self, assumed: AssumedPod) -> bool:
        """Whether we, and not kube-scheduler, allocate the claims in the pod's spec."""
        pod = assumed.pod
        return assumed.has_claims and bool(pod.constraints.device_claims) and not self._source.needs(pod).unmodelled

    def allocate(self, pods: Iterable[AssumedPod]) -> None:
        """Starts the writes. If one fails, the gang is revoked."""
        if pods := [each for each in pods if each not in self._writes and not self.is_allocated(each)]:
            self._writes |= dict.fromkeys(pods, self._spawn(self._allocate(pods)))

    async def clear(self, pods: Sequence[AssumedPod]) -> bool:
        """Whether these pods of one gang have their devices, and nobody else has. If not, the gang is revoked."""
        if not (pods := [each for each in pods if each.pod.constraints.device_claims or self._served(each)]):
            return True
        if not self._cache.scheduler_checks:
            self.allocate(pods)
        for task in {self._writes[each] for each in pods if each in self._writes}:
            await asyncio.shield(task)
        return not pods[0].gang.revoked and await self._for_each(self._check, pods)

    def observe(self, claim: ResourceClaim) -> None:
        self._assumed.observe(claim)
        if self._cleared_at and claim.allocation and claim.key in self._claims:
            self._give_way_to(claim)

    def close(self) -> None:
        self._assumed.clear()

    async def sweep(self) -> None:
        """Frees the devices of pods that must wait: after a crash, a revoked gang, or a refusal of kube-scheduler's."""
        cache, now = self._cache, time.monotonic()
        self._written_at = {each: at for each, at in self._written_at.items() if not (each.bound or each.gang.revoked)}
        self._cleared_at = {uid: at for uid, at in self._cleared_at.items() if now - at < _JUST_BOUND}
        waiting = [cache.pending[key] for key in self._source.waiting if key in cache.pending] if self._claims else []
        holding = [
            (pod, each)
            for pod in waiting
            if self._waits(pod)
            for each in self._source.claims.all_claims(pod)
            if _is_freeable(each)
        ]
        for pod, claim in holding:
            if not self._may_release(claim, set(claim.reserved_for), self._waits):
                continue
            key = cache.catalog.key_of(pod)
            if cache.scheduler_checks and not lone_pod(key) and self._source.needs(pod).unmodelled:
                # Freeing wakes the member that found no device, and the gang would take them all again.
                cause = "kube-scheduler could not give every pod of the set its devices"
                self._arrivals.backoff.binding_failed(key, cause, now, _PAUSES_OF_A_GANG)
            with suppress(ApiError, ClaimError):
                await self._release(claim, self._waits)

    # Writing

    async def _allocate(self, pods: list[AssumedPod]) -> None:
        keys: list[str] = []
        try:
            stale = [each for each in pods if any(map(_is_freeable, self._own_claims(each)))]
            if stale and not await self._for_each(self._start_afresh, stale):
                return
            live = [each for each in pods if self._cache.assumed_pods.get(each.pod.key) is each]
            choices = [choice for each in live for choice in self._choices(each)]
            for claim, choice in choices:
                keys.append(claim.key)
                self._assumed.assume(claim, choice)
            await self._for_each(self._write, live)
        finally:
            for key in keys:
                self._assumed.forget(key)
            for each in pods:
                del self._writes[each]

    async def _start_afresh(self, assumed: AssumedPod) -> None:
        """An allocation cannot be edited, so one for another node, or half of one, goes first."""
        for claim in filter(_is_freeable, self._own_claims(assumed)):
            await self._release(claim, lambda pod: pod.uid == assumed.pod.uid)
        if not await _until(lambda: not any(map(_is_freeable, self._own_claims(assumed))), _FREED_WITHIN):
            raise ClaimError("its earlier devices could not be freed")

    def _choices(self, assumed: AssumedPod) -> list[tuple[ResourceClaim, Choice]]:
        pod, node = assumed.pod, assumed.node
        requests = {each.name: each for first in self._source.requests(pod) for each in alternatives_of(first)}
        devices = {each.name: each for each in self._source.inventory.devices(node)}
        chosen: dict[str, list[tuple[DraRequest, DraDevice]]] = {}
        for each in self._state.devices.given(pod):
            if each.request in requests and each.device in devices:
                chosen.setdefault(each.request.partition(":")[0], []).append(
                    (requests[each.request], devices[each.device])
                )
        claims = {
            use.name: use.claim
            for use in self._source.claims.uses(pod)
            if use.claim and not use.claim.allocation and (use.name in chosen or not use.claim.spec.requests)
        }
        if EXTENDED in chosen and not self._cache.scheduler_checks:
            claims[EXTENDED] = extended_claim_record(pod)
        if not claims or not self._cache.holds(assumed):
            return []
        return [(claim, Choice(node, tuple(chosen.get(name, ())))) for name, claim in claims.items()]

    async def _write(self, assumed: AssumedPod) -> None:
        for claim in self._source.claims.all_claims(assumed.pod):
            # The device of a pod that has just ended counts as free a moment before its claim says so.
            if not await _until(partial(self._stands, claim), _FREED_WITHIN):
                raise ClaimError(self._conflict(claim))
            choice = self._assumed.choices.get(claim.key)
            async with self._writers:
                if assumed.gang.revoked:
                    return
                if claim.extended and choice:
                    version = await self._writer.create_extended(claim, assumed.pod, choice)
                else:
                    version = await self._writer.reserve(claim, assumed.pod, choice)
            await self._seen(claim, version)
        self._written_at[assumed] = time.monotonic()

    # Checking

    async def _check(self, assumed: AssumedPod) -> None:
        """A watch is ordered, so once it shows the pod's claims it has shown every allocation written before them."""
        pod = assumed.pod
        if self._served(assumed) and not await _until(lambda: self._source.claims.extended_claim(pod), _SEEN_WITHIN):
            raise ClaimError("it has no ResourceClaim for its extended resources")
        ours = not self._source.needs(pod).unmodelled
        for claim in self._source.claims.all_claims(pod):
            async with self._writers:
                version = await (self._writer.reserve(claim, pod) if ours else self._writer.version(claim))
            await self._seen(claim, version)
        own_choice = ours and not (self._cache.scheduler_checks and self._served(assumed))
        await self._outwait_others(assumed, self._written_at.get(assumed) if own_choice else None)
        node = self._state.nodes.get(assumed.node)
        for claim in self._source.claims.all_claims(assumed.pod):
            if node is None or not claim.is_on(node):
                raise ClaimError(f"the ResourceClaim {claim.key} has no devices on node {assumed.node}")
            if self._source.rivals(claim):
                conflict = self._conflict(claim)
                await self._release(claim, lambda user: user.key in self._cache.pending)
                raise ClaimError(conflict)
        self._cleared_at[pod.uid] = time.monotonic()

    async def _outwait_others(self, assumed: AssumedPod, written_at: float | None) -> None:
        since = written_at or time.monotonic()
        await asyncio.sleep(since + NOTICED_WITHIN - time.monotonic())
        others = OtherAllocators(self._cache, assumed.node)
        await _until(lambda: not others.busy_with(time.monotonic() - since), since + LONGEST_WAIT - time.monotonic())
        if other := others.busy_with(time.monotonic() - since):
            raise ClaimError(f"another scheduler is giving pod {other.key} devices of node {assumed.node}")

    def _give_way_to(self, claim: ResourceClaim) -> None:
        """The last resort, for another scheduler's write that comes later than we waited for it."""
        if any(map(self._cache.catalog.is_ours, self._source.claims.users(claim))):
            return
        for rival in self._source.rivals(claim):
            for pod in self._source.claims.users(rival):
                if self._cleared_at.pop(pod.uid, None):
                    self._spawn(self._give_up(pod, f"its device has also been given to the ResourceClaim {claim.key}"))
                    return

    async def _give_up(self, pod: Pod, why: str) -> None:
        log.warning("A device has been given twice", extra={"pod": pod.key, "cause": why})
        self._events.about(pod, "DeviceConflict", why, warning=True)
        if pod.owner:
            with suppress(ApiError):
                await evict(self._api, pod)

    # Helpers

    async def _for_each(
        self, work: Callable[[AssumedPod], Coroutine[None, None, None]], pods: Sequence[AssumedPod]
    ) -> bool:
        async def attempt(assumed: AssumedPod) -> bool:
            try:
                await work(assumed)
            except (ApiError, ClaimError) as error:
                log.warning("Cannot allocate devices", extra={"pod": assumed.pod.key, "error": str(error)})
                if not assumed.gang.revoked:
                    self._arrivals.backoff.binding_failed(assumed.gang.group_key, str(error)[:300], time.monotonic())
                    self._cache.revoke(assumed.gang)
                return False
            return True

        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(attempt(each)) for each in pods]
        return all(task.result() for task in tasks)

    async def _seen(self, claim: ResourceClaim, version: int) -> None:
        def shown() -> bool:
            return int(self._claims.get(claim.key, claim).resource_version or 0) >= version

        if not await _until(shown, _SEEN_WITHIN):
            raise ClaimError(f"the watch has not shown the ResourceClaim {claim.key}")

    async def _release(self, claim: ResourceClaim, may_lose: Callable[[Pod], bool]) -> None:
        await self._writer.release(claim, lambda uids: self._may_release(claim, uids, may_lose))

    def _may_release(self, claim: ResourceClaim, reserved_for: set[str], may_lose: Callable[[Pod], bool]) -> bool:
        users = self._source.claims.users(claim)
        return all(map(may_lose, users)) and reserved_for <= {pod.uid for pod in users}

    def _waits(self, pod: Pod) -> bool:
        return pod.key in self._cache.pending and self._arrivals.why_waiting(pod) is not None

    def _served(self, assumed: AssumedPod) -> bool:
        return bool(self._source.served(assumed.pod, self._state.nodes.get(assumed.node)))

    def _own_claims(self, assumed: AssumedPod) -> list[ResourceClaim]:
        return self._source.claims.own_claims(assumed.pod)

    def _lacking(self, assumed: AssumedPod) -> bool:
        pod, node = assumed.pod, self._state.nodes.get(assumed.node)
        if node is None or self._source.needs(pod).unmodelled:
            return False
        claims = [use.claim for use in self._source.claims.uses(pod)]
        if not self._cache.scheduler_checks and self._served(assumed):
            claims.append(self._source.claims.extended_claim(pod))
        return not all(claim and claim.is_on(node) for claim in claims)

    def _stands(self, claim: ResourceClaim) -> bool:
        return not self._source.rivals(claim)

    def _conflict(self, claim: ResourceClaim) -> str:
        rivals = ", ".join(each.key for each in self._source.rivals(claim)[:3])
        return f"a device of the ResourceClaim {claim.key} has gone to {rivals}"


def _is_freeable(claim: ResourceClaim) -> bool:
    """Without the finalizer, no scheduler allocated it, and its devices were meant to stay."""
    return claim.extended or (claim.allocation is not None and claim.protected)
