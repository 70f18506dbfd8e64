"""Gives assumed pods the devices that the rules chose, checks them before binding, and frees those of waiting pods."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterable, Sequence
from contextlib import suppress

from stowplan.actuator.allocations import Choice, extended_claim_record
from stowplan.actuator.assumed_claims import AssumedClaims
from stowplan.actuator.claim_writer import ClaimError, ClaimWriter
from stowplan.actuator.events import Events
from stowplan.actuator.other_allocators import LONGEST_WAIT, NOTICED_WITHIN, OtherAllocators, is_being_bound
from stowplan.actuator.partial_gangs import evict
from stowplan.groups.pod_group import lone_pod
from stowplan.kube.client import Api, ApiError
from stowplan.model.dra.objects import ResourceClaim
from stowplan.model.dra.requests import DraDevice, DraRequest, alternatives_of
from stowplan.model.dra.source import EXTENDED
from stowplan.model.objects import Pod, Record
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
        self._others = OtherAllocators(self._cache)
        self._writers = asyncio.Semaphore(_WRITERS)
        self._writes: dict[AssumedPod, asyncio.Task[None]] = {}
        self._written_at: dict[AssumedPod, float] = {}
        self._delegated: set[AssumedPod] = set()  # Our own kube-scheduler has been told to allocate for these.
        self._cleared_at: dict[str, float] = {}  # by UID: when a pod's devices passed the last check

    def admitted(self, gang: GangBinding) -> None:
        for assumed in gang.assumed_pods:
            assumed.has_claims = self._source.concerns(assumed.pod)
        self.allocate(gang.assumed_pods)

    def is_allocated(self, assumed: AssumedPod) -> bool:
        """Whether nothing is left for us to write, for the pod's present node."""
        return not assumed.has_claims or not (assumed in self._writes or self._lacking(assumed))

    def why_not_yet(self, assumed: AssumedPod, *, was_allocated: bool) -> str:
        """Why kube-scheduler must try the pod again. It `was_allocated` if that held when kube-scheduler asked."""
        if not (assumed.has_claims and self._state.objects.device_classes):
            return ""
        ours = not self._source.needs(assumed.pod).unmodelled
        if ours and assumed.pod.constraints.device_claims and not was_allocated:
            self.allocate([assumed])  # In this cycle, kube-scheduler would try to write an allocation of its own.
            return "Stowplan is allocating its devices"
        if not self._served(assumed) and (ours or not assumed.pod.constraints.device_claims):
            return ""
        if not self._still_fits(assumed):
            self._cache.revoke(assumed.gang)
            return "its devices have gone to another pod"
        lately = (each for each, at in self._written_at.items() if time.monotonic() - at < NOTICED_WITHIN)
        if any(each.node == assumed.node for each in (*self._writes, *lately)) or self._others.busy_with(assumed.node):
            return "other devices of its node are being allocated"
        self._delegated.add(assumed)
        return ""

    def allocate(self, pods: Iterable[AssumedPod]) -> None:
        """Starts the writes. If one fails, the gang is revoked."""
        if pods := [each for each in pods if each not in self._writes and not self.is_allocated(each)]:
            self._writes |= dict.fromkeys(pods, self._spawn(self._allocate(pods)))

    async def clear(self, pods: Sequence[AssumedPod]) -> bool:
        """Whether these pods of one gang have their devices, and nobody else has. If not, the gang is revoked."""
        pods = [each for each in pods if each.pod.constraints.device_claims or self._served(each)]
        if not (pods and self._state.objects.device_classes):
            return True
        if not self._cache.scheduler_checks:
            self.allocate(pods)
        for task in {self._writes[each] for each in pods if each in self._writes}:
            await asyncio.shield(task)
        return not pods[0].gang.revoked and await self._for_each(self._check, pods)

    def observe(self, record: Record) -> None:
        self._others.observe(record)
        if isinstance(record, ResourceClaim):
            self._assumed.observe(record)
            if self._cleared_at and record.allocation and record.key in self._claims:
                self._give_way_to(record)

    def close(self) -> None:
        self._assumed.clear()

    async def sweep(self) -> None:
        """Frees the devices of pods that must wait: after a crash, a revoked gang, or a refusal of kube-scheduler's."""
        cache, now = self._cache, time.monotonic()
        self._others.tidy()
        self._delegated = {each for each in self._delegated if not (each.bound or each.gang.revoked)}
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
        if not self._still_fits(assumed):
            return []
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
        return [(claim, Choice(node, tuple(chosen.get(name, ())))) for name, claim in claims.items()]

    async def _write(self, assumed: AssumedPod) -> None:
        claims = self._source.claims.all_claims(assumed.pod)
        await _until(lambda: assumed.gang.revoked or not self._hindrance(assumed.node, claims), LONGEST_WAIT)
        for claim in claims:
            async with self._writers:
                if assumed.gang.revoked:
                    return
                self._refuse_if_being_bound(assumed.node)
                if self._source.rivals(claim):
                    raise ClaimError(self._conflict(claim))
                choice = self._assumed.choices.get(claim.key)
                if claim.extended and choice:
                    version = await self._writer.create_extended(claim, assumed.pod, choice)
                else:
                    version = await self._writer.reserve(claim, assumed.pod, choice)
            await self._seen(claim, version)
        self._written_at[assumed] = time.monotonic()

    def _hindrance(self, node: str, claims: list[ResourceClaim]) -> bool:
        """Whether waiting may help. The device of a pod that has ended counts as free before its claim says so."""
        rivals = [rival for claim in claims for rival in self._source.rivals(claim)]
        if any(self._source.claims.users(each) or not each.owner for each in rivals):
            return False
        passed = (each.pod for each in self._delegated if each.node == node and each.passed_at is not None)
        return bool(
            rivals or self._others.busy_with(node) or any(self._others.lacks_devices(pod, node) for pod in passed)
        )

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
                self._events.about(pod, "DeviceConflict", conflict, warning=True)
                await self._release(claim, lambda user: user.key in self._cache.pending)
                raise ClaimError(conflict)
        self._cleared_at[pod.uid] = time.monotonic()

    async def _outwait_others(self, assumed: AssumedPod, written_at: float | None) -> None:
        since = written_at or time.monotonic()
        await asyncio.sleep(since + NOTICED_WITHIN - time.monotonic())
        pods = self._others.pods(assumed.node)  # Later ones are placed in the knowledge of our allocation.
        await _until(lambda: not self._others.busy_with(assumed.node, pods, since), LONGEST_WAIT)
        self._refuse_if_being_bound(assumed.node, pods)

    def _refuse_if_being_bound(self, node: str, among: list[Pod] | None = None) -> None:
        if (other := self._others.busy_with(node, among)) and is_being_bound(other, node):
            raise ClaimError(f"another scheduler is giving pod {other.key} devices of node {node}")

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

    def _still_fits(self, assumed: AssumedPod) -> bool:
        """If the devices that were chosen for it have gone, it is given others of the node."""
        if self._cache.holds(assumed):
            return True
        self._state.devices.release(assumed.pod)
        return self._cache.holds(assumed)

    def _conflict(self, claim: ResourceClaim) -> str:
        rivals = ", ".join(each.key for each in self._source.rivals(claim)[:3])
        return f"a device of the ResourceClaim {claim.key} has gone to {rivals}"


def _is_freeable(claim: ResourceClaim) -> bool:
    """Without the finalizer, no scheduler allocated it, and its devices were meant to stay."""
    return claim.extended or (claim.allocation is not None and claim.protected)
