"""Says why a gang's pods found no node. The messages have no counts, so they seldom change."""

from stowplan.model.objects import Pod
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.scheduling.fitting import Fitter
from stowplan.scheduling.waiting import SET_INCOMPLETE, UNSCHEDULABLE, Waiting, WaitReason


class WaitReasons:
    """For one batch, in which equal pods have equal reasons."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._causes: dict[object, str] = {}

    def of(self, waiting: Waiting) -> dict[str, WaitReason]:
        pod_group = waiting.pod_group
        causes = {pod.key: self._cause(pod) for pod in waiting.pods}
        texts = {key: f"no node can take it: {cause or 'other pods come first'}" for key, cause in causes.items()}
        for_others: set[str] = set()
        if len(waiting.core) > 1:
            rule = self._fitter.state.rule(GangTopologyRule)
            levels = [each.level for each in rule.constraints_of(waiting.core[0]) if each.required]
            why = "there is no room for them all" + (f" in one {levels[-1]}" if levels else "")
            why += " while it keeps them apart" if pod_group.anti_collocation else ""
            if stuck := next((pod for pod in waiting.core if causes[pod.key]), None):
                why = f"no node can take {stuck.name}: {causes[stuck.key]}"
                if not stuck.placeholder:  # An autoscaler sees only real pods, so one of them has to ask for the node.
                    for_others = {pod.key for pod in waiting.core if not causes[pod.key]}
            together = f"{pod_group.title} needs its pods together, and {why}"
            texts |= dict.fromkeys((pod.key for pod in waiting.core), together)
        if waiting.reserved:
            texts = {key: f"{text}; {waiting.reserved}" for key, text in texts.items()}
        real = (pod.key for pod in waiting.pods if not pod.placeholder)
        return {key: WaitReason(SET_INCOMPLETE if key in for_others else UNSCHEDULABLE, texts[key]) for key in real}

    def _cause(self, pod: Pod) -> str:
        kind = (pod.shape, self._fitter.state.variant(pod), pod.key in self._fitter.limits.offered and pod.key)
        if kind not in self._causes:
            self._causes[kind] = self._fitter.explain(pod)
        return self._causes[kind]
