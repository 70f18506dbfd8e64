"""Holds a set's /bind calls until all of its members have passed kube-scheduler's filters, and then binds them."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field

from stowplan.actuator.binder import Binder
from stowplan.planner.arrivals import Admission, Promise

LONGEST_HOLD = 25.0
"""It must end before the scheduler's `httpTimeout`."""

_REVOKED = "the plan for the pod's set has changed, and it will be placed again"
_TIMED_OUT = "the rest of the pod's set has not passed the scheduler's filters"


@dataclass(slots=True)
class _Gate:
    missing: int
    """How many of the members that are waited for have no call here."""
    calls: dict[Promise, asyncio.Future[str]] = field(default_factory=dict)
    opened: bool = False
    """Whether those members are being bound."""
    passed: bool = False
    """Whether they have been."""


class Barrier:
    def __init__(self, binder: Binder, spawn: Callable[[Coroutine[None, None, None]], object]) -> None:
        self._binder = binder
        self._spawn = spawn
        self._gates: dict[Admission, _Gate] = {}

    def holds(self, promise: Promise) -> bool:
        return promise.admission in self._gates and promise in self._gates[promise.admission].calls

    async def wait(self, promise: Promise) -> str:
        """Empty once the pod is bound, or else why it is not."""
        admission = promise.admission
        if promise.bound or admission.revoked:
            return "" if promise.bound else _REVOKED
        gate = self._gates.get(admission)
        if gate is None:
            gate = self._gates[admission] = _Gate(sum(not (each.follows or each.bound) for each in admission.promises))
        call = gate.calls.get(promise)
        if call is None:
            call = gate.calls[promise] = asyncio.get_running_loop().create_future()
            gate.missing -= not promise.follows
            self._open_if_complete(admission)
        try:
            async with asyncio.timeout(LONGEST_HOLD):
                return await asyncio.shield(call)
        except TimeoutError:
            return _TIMED_OUT
        finally:
            # The scheduler has let go of the pod, so it has to pass again.
            if not gate.opened and gate.calls.pop(promise, None) is not None:
                gate.missing += not promise.follows

    def release(self, admission: Admission) -> None:
        """The admission is revoked. Calls whose bindings are on their way are answered when that is over."""
        gate = self._gates.pop(admission, None)
        for promise, call in gate.calls.items() if gate else ():
            if not promise.sent and not call.done():
                call.set_result(_REVOKED)

    def close(self) -> None:
        for gate in self._gates.values():
            for call in gate.calls.values():
                if not call.done():
                    call.set_result(_REVOKED)
        self._gates.clear()

    def tidy(self) -> None:
        """Catch up with members that someone else has bound."""
        for admission, gate in list(self._gates.items()):
            if not gate.opened:
                gate.missing = sum(not (p.follows or p.bound or p in gate.calls) for p in admission.promises)
                self._open_if_complete(admission)
            elif admission.done and gate.passed:
                del self._gates[admission]

    def _open_if_complete(self, admission: Admission) -> None:
        gate = self._gates.get(admission)
        if gate is None or gate.missing > 0 or (admission.after and not admission.after.done):
            return
        if gate.passed or not gate.opened:
            gate.opened, gate.passed = True, False
            calls = {promise: call for promise, call in gate.calls.items() if not call.done()}
            self._spawn(self._bind(admission, gate, calls))

    async def _bind(self, admission: Admission, gate: _Gate, calls: dict[Promise, asyncio.Future[str]]) -> None:
        try:
            await self._binder.bind(admission, list(calls))
        finally:
            for promise, call in calls.items():
                if not call.done():
                    call.set_result("" if promise.bound else _REVOKED)
        gate.passed = True
        if admission.done:
            self._gates.pop(admission, None)
            for dependant in admission.dependants:
                self._open_if_complete(dependant)
        if any(not call.done() for call in gate.calls.values()):
            self._open_if_complete(admission)
