"""Binds admitted pods without kube-scheduler."""

import asyncio

from stowplan.actuator.binder import CONNECTIONS, Binder
from stowplan.scheduling import GangBinding


class DirectBinding:
    def __init__(self, binder: Binder) -> None:
        self._binder = binder
        self._queue: asyncio.Queue[GangBinding] = asyncio.Queue()

    def admitted(self, gang: GangBinding) -> None:
        if gang.after is None:
            self._queue.put_nowait(gang)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(CONNECTIONS):
                group.create_task(self._serve())

    async def _serve(self) -> None:
        while True:
            gang = await self._queue.get()
            if await self._binder.bind(gang, gang.assumed_pods):
                for dependant in gang.dependants:
                    self._queue.put_nowait(dependant)
