"""The extender's verbs on the leader."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Collection

from stowplan.actuator.allocator import Allocator
from stowplan.actuator.binder import post_binding
from stowplan.actuator.partial_gangs import PartialGangs
from stowplan.extender.barrier import Barrier
from stowplan.extender.protocol import (
    BindArgs,
    BindResult,
    FilterResult,
    HostPriority,
    MetaVictims,
    PodRef,
    PreemptResult,
    Verbs,
)
from stowplan.extender.requeuer import Requeuer
from stowplan.kube.client import PODS, Api, ApiError, FencedError
from stowplan.model.objects import Pod
from stowplan.scheduling import Arrivals, AssumedPod, WaitReason
from stowplan.scheduling.victims import judge_victims
from stowplan.scheduling.waiting import SET_INCOMPLETE, UNSCHEDULABLE

_LONGEST_WAIT = 1.0  # The scheduler takes one pod at a time, so all others wait meanwhile.
_LONGEST_WAIT_TO_PREEMPT = 5.0  # If no victim is named, the scheduler may not ask again for five minutes.
_UNDECIDED = WaitReason("SchedulerError", "Stowplan has not chosen its node yet")
_MOST_FOREIGN_PODS = 50_000
_TOP_SCORE = 10
_GANG_PAUSE, _SHARE_OF_PAUSES, _BURST_OF_PAUSES = 0.1, 0.25, 8.0


class Leading(Verbs):
    """Answers kube-scheduler from the scheduler cache: a pod passes /filter only on the node where it is assumed.

    `next_change` returns at the next pod event, and `settled` once a scheduling cycle has seen all earlier events.
    """

    def __init__(
        self,
        api: Api,
        arrivals: Arrivals,
        barrier: Barrier,
        requeuer: Requeuer,
        partial_gangs: PartialGangs,
        allocator: Allocator,
        *,
        next_change: Callable[[], Awaitable[None]],
        settled: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(arrivals.cache.scheduler_name)
        self._api = api
        self._arrivals, self._cache = arrivals, arrivals.cache
        self._barrier = barrier
        self._requeuer = requeuer
        self._partial_gangs = partial_gangs
        self._allocator = allocator
        self._next_change = next_change
        self._settled = settled
        self._foreign_pods: dict[str, str] = {}  # Other schedulers' pods that passed /filter: keys by UID.
        self._paused_until = 0.0  # When the pauses so far will have been made up for.

    async def filter(self, pod: PodRef, nodes: Collection[str]) -> FilterResult:
        if not self.is_ours(pod):
            self._foreign_pods[pod.metadata.uid] = pod.key
            if len(self._foreign_pods) > _MOST_FOREIGN_PODS:
                del self._foreign_pods[next(iter(self._foreign_pods))]
            return await super().filter(pod, nodes)
        earlier = self._assumed(pod.key, pod.metadata.uid)
        allocated_on = earlier.node if earlier and self._allocator.is_allocated(earlier) else None
        if (assumed := self._offered_assumed(pod, nodes)) is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    await self._decide(pod, nodes)
            assumed = self._offered_assumed(pod, nodes)
        if assumed and (later := self._allocator.why_not_yet(assumed, was_allocated=assumed.node == allocated_on)):
            assumed.passed_at, assumed.let_go_at = None, time.monotonic()
            return FilterResult(error=later)
        if assumed:
            self._requeuer.passed(assumed)
            return FilterResult(node_names=[assumed.node])
        known = self._pending(pod)
        why = (known and self._arrivals.why_waiting(known)) or _UNDECIDED
        self._requeuer.rejected(pod.key, why)
        # A rejection reads Unschedulable, and an autoscaler acts on it. It is needed to get past a nominated node.
        if why.reason != UNSCHEDULABLE and not (why is _UNDECIDED and pod.status.nominated_node_name):
            return FilterResult(error=why.message)
        return FilterResult(node_names=[], failed_and_unresolvable_nodes=dict.fromkeys(nodes, why.message))

    async def prioritize(self, pod: PodRef, nodes: Collection[str]) -> list[HostPriority]:
        assumed = self._assumed(pod.key, pod.metadata.uid)
        return [HostPriority(node, _TOP_SCORE if assumed and node == assumed.node else 0) for node in nodes]

    async def preempt(self, pod: PodRef, candidates: dict[str, MetaVictims]) -> PreemptResult:
        """kube-scheduler preempts for one pod on one node, and knows no gangs.

        So it may do so only for a pod that needs no other to start. If every choice takes a pod that a gang needs, it
        is given the cheapest, and we evict the rest of that gang.
        """
        if not self.is_ours(pod):
            return PreemptResult(candidates)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT_TO_PREEMPT):
                await self._seen(pod)
                await self._settled()
        known = self._pending(pod)
        waiting = self._arrivals.parked.get(self._cache.catalog.key_of(known)) if known else None
        if not (known and waiting and waiting.starts_alone(known)) or known.key in self._cache.assumed_pods:
            return PreemptResult()
        if self._cache.catalog.policy.preemption == "Allowed":  # Then we choose the victims ourselves.
            return PreemptResult()
        uids = {node: {victim.uid for victim in each.pods or ()} for node, each in candidates.items()}
        valid = judge_victims(self._cache.state, known, uids)
        if not valid or not all(each.gangs for each in valid.values()):
            return PreemptResult({node: candidates[node] for node, each in valid.items() if not each.gangs})
        node = min(valid, key=lambda node: (candidates[node].violations, valid[node].loss, node))
        for gang in valid[node].gangs:
            self._partial_gangs.expect_preemption(gang, uids[node])
        return PreemptResult({node: candidates[node]})

    async def bind(self, args: BindArgs) -> BindResult:
        if self._foreign_pods.get(args.pod_uid) == args.key:
            return await self._bind_foreign(args)
        assumed = self._assumed(args.key, args.pod_uid)
        if assumed is None or assumed.node != args.node:
            pod = self._cache.state.pods.get(args.key)
            if pod and (pod.uid, pod.node_name) == (args.pod_uid, args.node):
                return BindResult()
            return BindResult("Stowplan has not planned this binding")
        try:
            return BindResult(await self._barrier.wait(assumed))
        finally:
            if not assumed.sent:
                assumed.passed_at, assumed.let_go_at = None, time.monotonic()

    async def _decide(self, pod: PodRef, nodes: Collection[str]) -> None:
        # kube-scheduler first tries a nominated node alone. That does not mean that it rejects the others.
        trial = len(nodes) == 1 and pod.status.nominated_node_name in nodes and len(self._cache.state.nodes) > 1
        await self._seen(pod)
        if (known := self._pending(pod)) is None:
            return
        if not trial:
            self._arrivals.backoff.asked_about(known, nodes, time.monotonic())
        if known.key not in self._cache.assumed_pods:
            await self._settled()
            await self._await_gang(known)
        assumed = self._assumed(pod.key, pod.metadata.uid)
        if assumed and not assumed.sent and assumed.node not in nodes and not self._reject_nominated(assumed, trial):
            self._arrivals.redirect(assumed, frozenset(nodes))
            await self._settled()

    async def _await_gang(self, pod: Pod) -> None:
        """Gives a new pod's gang a moment to be created, since an error would cost the pod a second of back-off.

        Every other pod waits meanwhile, so such pauses may take only a share of the time.
        """
        key, seen = self._cache.catalog.key_of(pod), 0
        while pod.scheduled is None and (why := self._arrivals.why_waiting(pod)) and why.reason == SET_INCOMPLETE:
            now, members = time.monotonic(), len(self._arrivals.reasons[key])
            if members == seen or self._paused_until > now + _BURST_OF_PAUSES:
                return
            seen, self._paused_until = members, max(self._paused_until, now) + _GANG_PAUSE / _SHARE_OF_PAUSES
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_GANG_PAUSE):
                    while self._arrivals.why_waiting(pod) == why:
                        await self._next_change()
                        await self._settled()

    def _reject_nominated(self, assumed: AssumedPod, trial: bool) -> bool:
        """Rejects the nominated node once: kube-scheduler then tries all nodes, and may offer the planned one."""
        assumed.trials += trial
        return trial and assumed.trials == 1

    async def _seen(self, pod: PodRef) -> None:
        """Waits until the cache has the pod, since kube-scheduler's informer may be a moment ahead of ours."""
        while (known := self._cache.state.pods.get(pod.key)) is None or known.uid != pod.metadata.uid or known.gates:
            await self._next_change()

    def _pending(self, pod: PodRef) -> Pod | None:
        known = self._cache.pending.get(pod.key)
        return known if known and known.uid == pod.metadata.uid else None

    def _assumed(self, key: str, uid: str) -> AssumedPod | None:
        assumed = self._cache.assumed_pods.get(key)
        return assumed if assumed and assumed.pod.uid == uid else None

    def _offered_assumed(self, pod: PodRef, nodes: Collection[str]) -> AssumedPod | None:
        assumed = self._assumed(pod.key, pod.metadata.uid)
        return assumed if assumed and assumed.node in nodes else None

    async def _bind_foreign(self, args: BindArgs) -> BindResult:
        """kube-scheduler sends every binding to the extender, even those of its other profiles."""
        del self._foreign_pods[args.pod_uid]
        try:
            pod = self._cache.state.pods.get(args.key)
            if pod is None or pod.uid != args.pod_uid:
                found = await self._api.get(PODS.path(args.pod_namespace, args.pod_name))
                scheduler_name = found["spec"].get("schedulerName")
            else:
                scheduler_name = pod.scheduler_name
            if scheduler_name == self._cache.scheduler_name:
                return BindResult("Stowplan has not planned this binding")
            await post_binding(self._api, args.pod_namespace, args.pod_name, args.pod_uid, args.node)
        except (ApiError, FencedError) as error:
            return BindResult(str(error) or "this replica of Stowplan no longer leads")
        return BindResult()
