"""Why a pod or a gang waits although GPUs are free."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from stowplan.model.devices import GpuCounts
from stowplan.model.objects import Pod
from stowplan.model.words import counted, first_of
from stowplan.planning.context import PlanningContext
from stowplan.rules.gang_topology import GangTopologyRule
from stowplan.state.free_gpus import amount, gpu_nodes, gpus_are, total

_MOST_NODES_TRIED, _MOST_SEARCHES = 3, 20


class GpuReasons:
    """Describes the context's trial as it is. Make a new one when pods have moved."""

    def __init__(self, context: PlanningContext) -> None:
        self._context, self._state, self._searches = context, context.trial.state, 0

    @cached_property
    def counts(self) -> dict[str, GpuCounts]:
        return {name: self._state.devices.gpus(name) for name in gpu_nodes(self._state)}

    def why_apart(self, pods: Sequence[Pod]) -> str:
        """For pods that start together. Empty if they ask for no GPU, or none is free on a node that they may use."""
        state = self._state
        if not (users := [pod for pod in pods if state.devices.uses_gpus(pod)]):
            return ""
        pod = max(users, key=self._context.trial.bulk)
        eligible = state.eligible_nodes(pod)
        free = {name: each for name, each in self.counts.items() if each.free > 0 and name in eligible}
        if not free:
            return ""
        counts, roomiest = total(free.values()), sorted(free, key=lambda name: -free[name].free)
        text = gpus_are(counts.free, "free") + " on the nodes that it may use" * (not eligible >= self.counts.keys())
        if levels := [each.level for each in state.rule(GangTopologyRule).constraints_of(pod) if each.required]:
            by_domain: dict[str | None, float] = defaultdict(float)
            for name, each in free.items():
                by_domain[state.catalog.domains.of(state.nodes[name], levels[-1])] += each.free
            by_domain[None] = 0
            text += f", at most {amount(max(by_domain.values()))} in one {levels[-1]}"
        elif len(free) > 1:
            text += f", at most {amount(free[roomiest[0]].free)} on one node"
        text += f", {amount(counts.stranded)} stranded" if counts.stranded else ""
        return "; ".join(filter(None, [text, self._in_the_way(pod, roomiest)]))

    def _in_the_way(self, pod: Pod, roomiest: list[str]) -> str:
        """What keeps the pod off the node that is nearest to taking it. Nodes that take it already are passed over."""
        self._searches += 1
        if self._searches > _MOST_SEARCHES:
            return ""
        refusing = [name for name in roomiest if self._state.why_not(pod, name)][:_MOST_NODES_TRIED]
        options = [(name, found) for name in refusing if (found := self._blockers(pod, name))]
        if not options:
            return ""
        why_stay = self._context.why_stay
        node, blockers = min(options, key=lambda option: (any(map(why_stay, option[1])), len(option[1])))
        text = f"{node} would have room without {counted(len(blockers), 'pod')}"
        if pinned := [each for each in blockers if why_stay(each)]:
            return f"{text}, but {first_of([each.key for each in pinned])} may not move: {why_stay(pinned[0])}"
        return f"{text} that may move, such as {blockers[0].key}"

    def _blockers(self, pod: Pod, node: str) -> list[Pod]:
        """Pods without which the node would take this one, none of them needless. Those that may not move go last."""
        state, trial = self._state, self._context.trial

        def is_enough(gone: list[Pod]) -> bool:
            with state.without(*gone):
                return not state.why_not(pod, node)

        blockers = trial.largest_first(node)
        if not is_enough(blockers):
            return []
        for spared in sorted(blockers, key=lambda each: (not self._context.why_stay(each), trial.bulk(each))):
            if is_enough(rest := [each for each in blockers if each is not spared]):
                blockers = rest
        return blockers
