"""Gang scheduling through the extender: no pod of a group is bound until all have passed the filters."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field

from stowplan.actuator.binder import Binder
from stowplan.scheduling import AssumedPod, GangBinding

LONGEST_HOLD = 25.0
"""How long a /bind call is held. It must be shorter than kube-scheduler's `httpTimeout`."""

_REVOKED = "the plan for the pod's set has changed, and it will be placed again"
_TIMED_OUT = "the rest of the pod's set has not passed the scheduler's filters"


@dataclass(slots=True)
class _Gate:
    """The held /bind calls of one gang."""

    missing: set[AssumedPod]
    """The pods that have yet to call. Those with affinity to other members cannot, and are left out."""
    calls: dict[AssumedPod, asyncio.Future[str]] = field(default_factory=dict)
    opened: bool = False
    """Whether binding has started."""
    passed: bool = False
    """Whether the pods that were waited for are bound."""


def _is_ready(assumed: AssumedPod) -> bool:
    """Whether the pod can be bound without a call being held. kube-scheduler takes back devices when a call fails."""
    return assumed.cleared and not (assumed.has_claims or assumed.pod.constraints.needs_set_up)


def _missing(gang: GangBinding) -> set[AssumedPod]:
    return {each for each in gang.assumed_pods if not (each.follows or each.bound or each.cleared)}


class Barrier:
    """Holds each /bind call until every pod of its gang has made one, and then binds them together.

    A call cannot be held for ever, and a large gang may take longer to pass. So a pod whose call has ended still
    counts as passed, and is bound with the others.
    """

    def __init__(self, binder: Binder, spawn: Callable[[Coroutine[None, None, None]], object]) -> None:
        self._binder = binder
        self._spawn = spawn
        self._gates: dict[GangBinding, _Gate] = {}

    def holds(self, assumed: AssumedPod) -> bool:
        """Whether the pod waits only for the rest of its gang, so that kube-scheduler need not ask about it again."""
        gate = self._gates.get(assumed.gang)
        return gate is not None and (assumed in gate.calls or (_is_ready(assumed) if gate.opened else assumed.cleared))

    async def wait(self, assumed: AssumedPod) -> str:
        """Returns an empty string once the pod is bound, or else the error for kube-scheduler."""
        gang = assumed.gang
        if assumed.bound or gang.revoked:
            return "" if assumed.bound else _REVOKED
        gate = self._gates.get(gang)
        if gate is None:
            gate = self._gates[gang] = _Gate(_missing(gang))
        call = gate.calls.get(assumed)
        if call is None:
            call = gate.calls[assumed] = asyncio.get_running_loop().create_future()
            assumed.cleared = True
            gate.missing.discard(assumed)
            self._open_if_complete(gang)
        try:
            async with asyncio.timeout(LONGEST_HOLD):
                return await asyncio.shield(call)
        except TimeoutError:
            return _TIMED_OUT
        finally:
            if not gate.opened:
                gate.calls.pop(assumed, None)

    def release(self, gang: GangBinding) -> None:
        """Fails the calls of a revoked gang. A call whose binding was already sent is answered when that returns."""
        gate = self._gates.pop(gang, None)
        for assumed, call in gate.calls.items() if gate else ():
            if not assumed.sent and not call.done():
                call.set_result(_REVOKED)

    def close(self) -> None:
        for gate in self._gates.values():
            for call in gate.calls.values():
                if not call.done():
                    call.set_result(_REVOKED)
        self._gates.clear()

    def tidy(self) -> None:
        """Stops waiting for pods that someone else has bound, and forgets finished gangs."""
        for gang, gate in list(self._gates.items()):
            if not gate.opened:
                gate.missing = _missing(gang)
                self._open_if_complete(gang)
            elif gang.done and gate.passed:
                del self._gates[gang]

    def _open_if_complete(self, gang: GangBinding) -> None:
        gate = self._gates.get(gang)
        if gate is None or gate.missing or (gang.after and not gang.after.done):
            return
        if not gate.opened and (redirected := _missing(gang)):
            gate.missing = redirected
            return
        if gate.passed or not gate.opened:
            gate.opened, gate.passed = True, False
            calls = {assumed: call for assumed, call in gate.calls.items() if not call.done()}
            self._spawn(self._bind(gang, gate, calls))

    async def _bind(self, gang: GangBinding, gate: _Gate, calls: dict[AssumedPod, asyncio.Future[str]]) -> None:
        try:
            await self._binder.bind(gang, [each for each in gang.assumed_pods if each in calls or _is_ready(each)])
        finally:
            for assumed, call in calls.items():
                if not call.done():
                    call.set_result("" if assumed.bound else _REVOKED)
        gate.passed = True
        if gang.done:
            self._gates.pop(gang, None)
            for dependant in gang.dependants:
                self._open_if_complete(dependant)
        if any(not call.done() for call in gate.calls.values()):
            self._open_if_complete(gang)
