"""The extender's verbs on a replica that does not lead."""

import asyncio
import time
from collections.abc import Callable, Collection
from typing import TypeVar

import aiohttp
import msgspec

from stowplan.extender.protocol import (
    NO_LEADER,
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

_Reply = TypeVar("_Reply")
_TIMEOUT = aiohttp.ClientTimeout(total=3)
_BIND_TIMEOUT = aiohttp.ClientTimeout(total=28, sock_connect=3)
_WAIT_FOR_LEADER = 3.0
_POLL = 0.05


class Standby(Verbs):
    """Forwards each call to the replica that `leader` returns. `local` returns our own verbs once we lead."""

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
        """Waits a little for a leader, since an error would put the pod in kube-scheduler's back-off queue."""
        deadline = time.monotonic() + _WAIT_FOR_LEADER * self.is_ours(pod)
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
                timeout=_BIND_TIMEOUT if verb == "bind" else _TIMEOUT,
                allow_redirects=False,
                raise_for_status=True,
            ) as response:
                return msgspec.json.decode(await response.read(), type=reply_type)
        except (aiohttp.ClientError, OSError, ValueError, msgspec.DecodeError):
            return None
