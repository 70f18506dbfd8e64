"""What went wrong with earlier plans, so that the next one differs or waits."""

from collections.abc import Collection
from dataclasses import dataclass

from stowplan.cluster.objects import Pod
from stowplan.planner.arrivals.ledger import Ledger
from stowplan.planner.arrivals.waiting import UNSCHEDULABLE, Verdict
from stowplan.services.sets import PodSet

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 30.0
_OFFER_LIFE = 10.0


@dataclass(slots=True)
class _Pause:
    verdict: Verdict
    until: float
    length: float
    over: bool = False


class Setbacks:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.offered: dict[str, frozenset[str]] = {}
        """For a pod that kube-scheduler refused on our choice of node: the nodes that it would accept."""
        self._offered_at: dict[str, float] = {}
        self._refused: dict[str, str] = {}
        self._pauses: dict[str, _Pause] = {}

    def restrict(self, pod: Pod, nodes: Collection[str], now: float) -> None:
        if self.offered.get(pod.key) != (offered := frozenset(nodes)):
            self.offered[pod.key], self._offered_at[pod.key] = offered, now
            self._look_again(pod)

    def refused_everywhere(self, pod: Pod) -> None:
        """kube-scheduler never asked about the pod, so its filters left no node. It will ask when that changes."""
        self._refused[pod.key] = pod.uid

    def asked_about(self, pod: Pod, nodes: Collection[str], now: float) -> None:
        if self._refused.pop(pod.key, None) is not None:
            self._look_again(pod)
        if pod.key in self.offered:
            self.restrict(pod, nodes, now)

    def binding_failed(self, set_key: str, cause: str, now: float) -> None:
        earlier = self._pauses.get(set_key)
        length = min(2 * earlier.length, _LONGEST_PAUSE) if earlier else _FIRST_PAUSE
        self._pauses[set_key] = _Pause(Verdict("SchedulerError", f"binding failed: {cause}"), now + length, length)

    def against(self, pod: Pod, pod_set: PodSet) -> Verdict | None:
        """Why the pod may not be planned now."""
        if (pause := self._pauses.get(pod_set.key)) and not pause.over:
            return pause.verdict
        if self._refused.get(pod.key) == pod.uid:
            return Verdict(UNSCHEDULABLE, f"kube-scheduler finds no node for pod {pod.name}")
        if not self._ledger.scheduler_checks and (refusal := self._ledger.state.why_not_directly(pod)):
            return Verdict("NeedsScheduler", f"pod {pod.name} cannot be bound directly: {refusal.text}")
        return None

    def tick(self, now: float) -> None:
        pending = self._ledger.pending
        self._refused = {key: uid for key, uid in self._refused.items() if key in pending}
        for key, since in list(self._offered_at.items()):
            if key not in pending or (now - since > _OFFER_LIFE and key not in self._ledger.promises):
                del self.offered[key], self._offered_at[key]
                if key in pending:
                    self._look_again(pending[key])
        for key, pause in list(self._pauses.items()):
            if not pause.over and now >= pause.until:
                pause.over = True
                self._ledger.changes.sets.add(key)
            elif now > pause.until + 2 * _LONGEST_PAUSE:
                del self._pauses[key]

    def _look_again(self, pod: Pod) -> None:
        self._ledger.changes.sets.add(self._ledger.catalog.key_of(pod))
