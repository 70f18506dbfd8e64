"""How a replica answers while it does not lead: it passes each call on to the leader."""

import asyncio
import time
from collections.abc import Callable, Collection
from typing import TypeVar

import aiohttp
import msgspec

from stowplan.extender.protocol import (
    Args,
    BindArgs,
    BindResult,
    FilterResult,
    HostPriority,
    MetaVictims,
    PodRef,
    PreemptArgs,
    PreemptResult,
    Verbs,
)
from stowplan.kube.lease import Leader

PEER_PREFIX = "/peer"
NO_LEADER = "no replica of Stowplan is ready to place pods"

_Reply = TypeVar("_Reply")
_QUICK = aiohttp.ClientTimeout(total=3)
_HELD = aiohttp.ClientTimeout(total=28, sock_connect=3)
_PATIENCE = 3.0
_POLL = 0.05


class Leaderless:
    """With no leader, our pods wait and are tried again. Other schedulers' pods are let through."""

    def __init__(self, scheduler_name: str) -> None:
        self._scheduler_name = scheduler_name

    def is_ours(self, pod: PodRef) -> bool:
        return pod.spec.scheduler_name == self._scheduler_name

    async def filter(self, pod: PodRef, nodes: Collection[str]) -> FilterResult:
        return FilterResult(error=NO_LEADER) if self.is_ours(pod) else FilterResult(node_names=list(nodes))

    async def prioritize(self, pod: PodRef, nodes: Collection[str]) -> list[HostPriority]:
        return [HostPriority(node, 0) for node in nodes]

    async def preempt(self, pod: PodRef, candidates: dict[str, MetaVictims]) -> PreemptResult:
        return PreemptResult({} if self.is_ours(pod) else candidates)

    async def bind(self, args: BindArgs) -> BindResult:
        return BindResult(NO_LEADER)


class Standby(Leaderless):
    """`local` gives this replica's own verbs once it leads, and `leader` the replica that leads instead."""

    def __init__(
        self,
        scheduler_name: str,
        session: aiohttp.ClientSession,
        *,
        local: Callable[[], Verbs | None],
        leader: Callable[[], Leader | None],
    ) -> None:
        super().__init__(scheduler_name)
        self._session = session
        self._local = local
        self._leader = leader

    async def filter(self, pod: PodRef, nodes: Collection[str]) -> FilterResult:
        """It waits a little for a leader, since an error would put the pod in the scheduler's back-off."""
        deadline = time.monotonic() + _PATIENCE * self.is_ours(pod)
        while True:
            if local := self._local():
                return await local.filter(pod, nodes)
            reply = await self._ask("filter", Args.of(pod, nodes), FilterResult)
            if reply and reply.error != NO_LEADER:
                return reply
            if time.monotonic() >= deadline:
                return await super().filter(pod, nodes)
            await asyncio.sleep(_POLL)

    async def prioritize(self, pod: PodRef, nodes: Collection[str]) -> list[HostPriority]:
        args = Args.of(pod, nodes)
        reply = await self._ask("prioritize", args, list[HostPriority]) if self.is_ours(pod) else None
        return reply or await super().prioritize(pod, nodes)

    async def preempt(self, pod: PodRef, candidates: dict[str, MetaVictims]) -> PreemptResult:
        args = PreemptArgs(pod, node_name_to_meta_victims=candidates)
        reply = await self._ask("preempt", args, PreemptResult) if self.is_ours(pod) else None
        return reply or await super().preempt(pod, candidates)

    async def bind(self, args: BindArgs) -> BindResult:
        return await self._ask("bind", args, BindResult) or await super().bind(args)

    async def _ask(self, verb: str, args: object, reply_type: type[_Reply]) -> _Reply | None:
        if (leader := self._leader()) is None:
            return None
        try:
            async with self._session.post(
                f"http://{leader.address}{PEER_PREFIX}/{verb}",
                data=msgspec.json.encode(args),
                headers={"Authorization": f"Bearer {leader.token}", "Content-Type": "application/json"},
                timeout=_HELD if verb == "bind" else _QUICK,
                allow_redirects=False,
                raise_for_status=True,
            ) as response:
                return msgspec.json.decode(await response.read(), type=reply_type)
        except (aiohttp.ClientError, OSError, ValueError, msgspec.DecodeError):
            return None
