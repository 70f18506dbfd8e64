"""How the leader answers kube-scheduler: from the ledger."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Collection

from stowplan.actuator.binder import post_binding
from stowplan.cluster.api import PODS, Api, ApiError, FencedError
from stowplan.cluster.objects import Pod
from stowplan.extender.barrier import Barrier
from stowplan.extender.herding import Herding
from stowplan.extender.protocol import (
    BindArgs,
    BindResult,
    FilterResult,
    HostPriority,
    MetaVictims,
    PodRef,
    PreemptResult,
)
from stowplan.extender.standby import Leaderless
from stowplan.planner.arrivals import Arrivals, Promise, Verdict
from stowplan.planner.arrivals.waiting import UNSCHEDULABLE

_LONGEST_WAIT = 1.0  # The scheduler takes one pod at a time, so all others wait meanwhile.
_UNDECIDED = Verdict(UNSCHEDULABLE, "Stowplan has not chosen its node yet")
_MOST_STRANGERS = 50_000
_TOP_SCORE = 10


class Leading(Leaderless):
    """`next_change` returns when the watch of pods or the cycle has got further, and `settled` when a cycle has seen
    everything that came before the call."""

    def __init__(
        self,
        api: Api,
        arrivals: Arrivals,
        barrier: Barrier,
        herding: Herding,
        *,
        next_change: Callable[[], Awaitable[None]],
        settled: Callable[[], Awaitable[None]],
    ) -> None:
        super().__init__(arrivals.ledger.scheduler_name)
        self._api = api
        self._arrivals, self._ledger = arrivals, arrivals.ledger
        self._barrier = barrier
        self._herding = herding
        self._next_change = next_change
        self._settled = settled
        self._strangers: dict[str, str] = {}  # Other schedulers' pods that /filter has let through: keys by UID.

    async def filter(self, pod: PodRef, nodes: Collection[str]) -> FilterResult:
        if not self.is_ours(pod):
            self._strangers[pod.metadata.uid] = pod.key
            if len(self._strangers) > _MOST_STRANGERS:
                del self._strangers[next(iter(self._strangers))]
            return FilterResult(node_names=list(nodes))
        if (promise := self._offered_promise(pod, nodes)) is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LONGEST_WAIT):
                    await self._decide(pod, nodes)
            promise = self._offered_promise(pod, nodes)
        if promise:
            self._herding.passed(promise)
            return FilterResult(node_names=[promise.node])
        known = self._pending(pod)
        verdict = (known and self._arrivals.verdict(known)) or _UNDECIDED
        self._herding.turned_away(pod.key, verdict)
        if verdict.reason != UNSCHEDULABLE:  # A rejection would read Unschedulable, and an autoscaler would act.
            return FilterResult(error=verdict.message)
        return FilterResult(node_names=[], failed_and_unresolvable_nodes=dict.fromkeys(nodes, verdict.message))

    async def prioritize(self, pod: PodRef, nodes: Collection[str]) -> list[HostPriority]:
        promise = self._promise(pod.key, pod.metadata.uid)
        return [HostPriority(node, _TOP_SCORE if promise and node == promise.node else 0) for node in nodes]

    async def preempt(self, pod: PodRef, candidates: dict[str, MetaVictims]) -> PreemptResult:
        """The scheduler's preemption knows nothing of sets. It may go on only for a lone pod that lacks room."""
        if not self.is_ours(pod):
            return PreemptResult(candidates)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_LONGEST_WAIT):
                await self._seen(pod)
                await self._settled()
        known = self._pending(pod)
        if known is None or f"Pod/{pod.key}" not in self._arrivals.parked or known.key in self._ledger.promises:
            return PreemptResult()
        if self._ledger.catalog.policy.preemption == "Allowed":  # Then we choose the victims ourselves.
            return PreemptResult()
        return PreemptResult({node: each for node, each in candidates.items() if self._makes_room(known, node, each)})

    async def bind(self, args: BindArgs) -> BindResult:
        if self._strangers.get(args.pod_uid) == args.key:
            return await self._bind_stranger(args)
        promise = self._promise(args.key, args.pod_uid)
        if promise is None or promise.node != args.node:
            pod = self._ledger.state.pods.get(args.key)
            if pod and (pod.uid, pod.node_name) == (args.pod_uid, args.node):
                return BindResult()
            return BindResult("Stowplan has not planned this binding")
        try:
            return BindResult(await self._barrier.wait(promise))
        finally:
            if not promise.sent:
                promise.passed_at, promise.let_go_at = None, time.monotonic()

    async def _decide(self, pod: PodRef, nodes: Collection[str]) -> None:
        # A nominated node is tried first and alone, which says nothing of the others.
        trial = len(nodes) == 1 and pod.status.nominated_node_name in nodes and len(self._ledger.state.nodes) > 1
        await self._seen(pod)
        if (known := self._pending(pod)) is None:
            return
        if not trial:
            self._arrivals.setbacks.asked_about(known, nodes, time.monotonic())
        if known.key not in self._ledger.promises:
            await self._settled()
        promise = self._promise(pod.key, pod.metadata.uid)
        if promise and not promise.sent and promise.node not in nodes and not self._spare_trial(promise, trial):
            self._arrivals.redirect(promise, frozenset(nodes))
            await self._settled()

    def _spare_trial(self, promise: Promise, trial: bool) -> bool:
        """The first time, turn the nominated node down: the full search follows at once, and may offer ours."""
        promise.trials += trial
        return trial and promise.trials == 1

    async def _seen(self, pod: PodRef) -> None:
        """The scheduler's watch may be a moment ahead of ours."""
        while (known := self._ledger.state.pods.get(pod.key)) is None or known.uid != pod.metadata.uid or known.gates:
            await self._next_change()

    def _pending(self, pod: PodRef) -> Pod | None:
        known = self._ledger.pending.get(pod.key)
        return known if known and known.uid == pod.metadata.uid else None

    def _promise(self, key: str, uid: str) -> Promise | None:
        promise = self._ledger.promises.get(key)
        return promise if promise and promise.pod.uid == uid else None

    def _offered_promise(self, pod: PodRef, nodes: Collection[str]) -> Promise | None:
        promise = self._promise(pod.key, pod.metadata.uid)
        return promise if promise and promise.node in nodes else None

    def _makes_room(self, pod: Pod, node: str, victims: MetaVictims) -> bool:
        """Whether the pod would fit beside our promises once the victims have gone, with no set left in part."""
        state, catalog = self._ledger.state, self._ledger.catalog
        uids = {victim.uid for victim in victims.pods or ()}
        pods = [each for each in state.pods_on(node) if each.uid in uids and each.node_name]
        if not pods or len(pods) < len(uids):
            return False
        keys = [catalog.key_of(each) for each in pods if not each.terminating]
        if any(not key.startswith("Pod/") and len(catalog.get(key).spare) < keys.count(key) for key in keys):
            return False
        with state.without(*pods):
            return state.why_not(pod, node) is None

    async def _bind_stranger(self, args: BindArgs) -> BindResult:
        """A scheduler leaves all of its bindings to the extender, those of its other profiles too."""
        del self._strangers[args.pod_uid]
        try:
            pod = self._ledger.state.pods.get(args.key)
            if pod is None or pod.uid != args.pod_uid:
                found = await self._api.get(PODS.path(args.pod_namespace, args.pod_name))
                scheduler_name = found["spec"].get("schedulerName")
            else:
                scheduler_name = pod.scheduler_name
            if scheduler_name == self._ledger.scheduler_name:
                return BindResult("Stowplan has not planned this binding")
            await post_binding(self._api, args.pod_namespace, args.pod_name, args.pod_uid, args.node)
        except (ApiError, FencedError) as error:
            return BindResult(str(error) or "this replica of Stowplan no longer leads")
        return BindResult()
