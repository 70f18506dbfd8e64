"""No node takes a pod that has a scheduling gate, or a hard constraint that nobody checks."""

from stowplan.model.objects import Pod
from stowplan.model.refusals import Refusal
from stowplan.rules.base import PlacementRule


def unmodelled(pod: Pod) -> Refusal | None:
    return only_kube_scheduler(pod.constraints.unmodelled[0]) if pod.constraints.unmodelled else None


def only_kube_scheduler(feature: str) -> Refusal:
    text = f"it uses {feature}, which only kube-scheduler can place"
    return Refusal("unmodelled", text, advice="leave it to kube-scheduler, or bind it through the extender")


class SchedulableRule(PlacementRule):
    def prefilter(self, pod: Pod) -> Refusal | None:
        if pod.gates:
            gate = pod.gates[0]
            advice = f"let whatever set the gate {gate} remove it"
            return Refusal("scheduling-gate", f"it waits for the scheduling gate {gate}", gate, advice=advice)
        return None if self.scheduler_checks else unmodelled(pod)
