"""The scheduling loop: runs a scheduling cycle whenever pods wait and something has changed."""

import asyncio
import contextlib
import time

from stowplan.actuator.solver_process import SolverProcessError
from stowplan.kube.client import ApiError
from stowplan.kube.slices import SLICE
from stowplan.model.objects import Pod
from stowplan.runtime.replica import Replica
from stowplan.scheduling import Arrivals, Solve
from stowplan_optimizer.solution import Solution

_TICK = 0.25
_OVERRUN = 5.0


class Driver:
    """Runs each cycle on the event loop, yielding often to the extender, and sends its solves to a child process."""

    def __init__(self, arrivals: Arrivals, replica: Replica) -> None:
        self._arrivals, self._replica = arrivals, replica
        self._woken = asyncio.Event()
        self._running: asyncio.Event | None = None
        self._next = asyncio.Event()
        self.moved_at = time.monotonic()

    def wake(self) -> None:
        if self._arrivals.due:
            self._woken.set()

    async def settled(self) -> None:
        """Returns when a cycle has seen everything that came before the call."""
        if self._arrivals.due:
            self._woken.set()
            await self._next.wait()
        elif self._running:
            await self._running.wait()

    async def run(self) -> None:
        ticked_at = 0.0
        while True:
            self.moved_at = time.monotonic()
            if self.moved_at - ticked_at >= _TICK:
                ticked_at = self.moved_at
                self._arrivals.tick()
            self._woken.clear()
            self._arrivals.cache.settle_daemons()
            if self._arrivals.due and self._replica.informers.is_current():
                await self._cycle()
            else:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_TICK):
                        await self._woken.wait()

    async def _cycle(self) -> None:
        started = resumed = time.monotonic()
        self._running, self._next = self._next, asyncio.Event()
        try:
            steps, answer = self._arrivals.cycle(postponed=await self._sync_services()), None
            while True:
                request, answer = steps.send(answer), None
                if request is not None:
                    answer = await self._solve(request)
                elif time.monotonic() - resumed > SLICE:
                    await asyncio.sleep(0)
                else:
                    continue
                self.moved_at = resumed = time.monotonic()
        except StopIteration:
            self._replica.metrics.cycle_time.observe(time.monotonic() - started)
        except ApiError:
            await asyncio.sleep(_TICK)
        finally:
            self._running.set()
            self._running = None
        if not self._arrivals.due:  # This cycle has also seen what came while it synced the services.
            self._next.set()
            self._next = asyncio.Event()
        await asyncio.sleep(0)

    async def _sync_services(self) -> set[str]:
        """Syncs the ElasticServices where lone pods wait. Returns the keys of lone pods that came meanwhile.

        Watches of different kinds are not ordered, so a pod can show up before its older ElasticService. It would then
        be bound alone, against the service's rules. The returned pods are left for the next cycle.
        """
        checked = self._lone_pods()
        await self._replica.informers.services.sync({pod.namespace for pod in checked.values()})
        return {key for key, pod in self._lone_pods().items() if key not in checked or checked[key].uid != pod.uid}

    def _lone_pods(self) -> dict[str, Pod]:
        cache = self._arrivals.cache
        found = ((key, cache.pending.get(key.removeprefix("Pod/"))) for key in cache.changes.groups)
        return {key: pod for key, pod in found if pod and not cache.catalog.service(cache.catalog.key_of(pod))}

    async def _solve(self, request: Solve) -> Solution | None:
        """None if the solver is not ready or fails. The cycle then places the pods one by one."""
        solver = self._replica.solver
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(self._replica.solver_wanted_until - time.monotonic()):
                await solver.warm.wait()
        if not solver.warm.is_set():
            return None
        try:
            with self._replica.metrics.solve_time.labels("arrivals").time():
                found = await solver.call(Solve.run, request, timeout=2 * request.time_limit + _OVERRUN)
        except SolverProcessError:
            return None
        if found:
            self._replica.metrics.record_solve("arrivals", found.found_by, found.proved_by)
        return found
