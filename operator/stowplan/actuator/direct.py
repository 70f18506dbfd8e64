"""Binds admitted pods without kube-scheduler."""

import asyncio

from stowplan.actuator.binder import CONNECTIONS, Binder
from stowplan.planner.arrivals import Admission


class DirectBinding:
    def __init__(self, binder: Binder) -> None:
        self._binder = binder
        self._queue: asyncio.Queue[Admission] = asyncio.Queue()

    def admitted(self, admission: Admission) -> None:
        if admission.after is None:
            self._queue.put_nowait(admission)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            for _ in range(CONNECTIONS):
                group.create_task(self._serve())

    async def _serve(self) -> None:
        while True:
            admission = await self._queue.get()
            if await self._binder.bind(admission, admission.promises):
                for dependant in admission.dependants:
                    self._queue.put_nowait(dependant)
