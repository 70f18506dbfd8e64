"""Says why a gang's pods found no node. The messages have no counts, so they seldom change."""

from stowplan.model.objects import Pod
from stowplan.scheduling.fitting import Fitter
from stowplan.scheduling.waiting import UNSCHEDULABLE, Waiting, WaitReason


class WaitReasons:
    """For one batch, in which equal pods have equal reasons."""

    def __init__(self, fitter: Fitter) -> None:
        self._fitter = fitter
        self._causes: dict[object, str] = {}

    def of(self, waiting: Waiting) -> dict[str, WaitReason]:
        pod_group = waiting.pod_group
        causes = {pod.key: self._cause(pod) for pod in waiting.pods}
        texts = {key: f"no node can take it: {cause or 'other pods come first'}" for key, cause in causes.items()}
        if len(waiting.core) > 1:
            why = "there is no room for them all" + (" while it keeps them apart" if pod_group.anti_collocation else "")
            if stuck := next((pod for pod in waiting.core if causes[pod.key]), None):
                why = f"no node can take {stuck.name}: {causes[stuck.key]}"
            together = f"{pod_group.title} needs its pods together, and {why}"
            texts |= dict.fromkeys((pod.key for pod in waiting.core), together)
        return {pod.key: WaitReason(UNSCHEDULABLE, texts[pod.key]) for pod in waiting.pods if not pod.placeholder}

    def _cause(self, pod: Pod) -> str:
        kind = (pod.shape, pod.key in self._fitter.limits.offered and pod.key)
        if kind not in self._causes:
            self._causes[kind] = self._fitter.explain(pod)
        return self._causes[kind]
