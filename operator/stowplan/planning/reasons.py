"""Why a pod still waits, and what keeps a nearly empty node."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from stowplan.model.money import money
from stowplan.model.objects import Pod
from stowplan.model.words import counted, first_of
from stowplan.plan.step import Bind
from stowplan.planning.binding import bind_pods, likeness
from stowplan.planning.context import PlanningContext
from stowplan.planning.gpu_reasons import GpuReasons
from stowplan.planning.survival import Survival
from stowplan.rules.foreign import ForeignRule
from stowplan.state.node_table import Mask
from stowplan.state.pins import Ban, Pin
from stowplan.state.reasons import Reasons

NEARLY_EMPTY = 0.5  # of every resource
_SPARE_ROOM = "the spare room for the pods of a lost node or zone (--survive none gives that up)"


class PlanReasons:
    """Explains the end of a plan, which the context's trial shows."""

    def __init__(
        self,
        context: PlanningContext,
        moves_left: int | None,
        survival: Survival | None = None,
        has_time: Callable[[], bool] = lambda: True,
    ) -> None:
        self._context, self._trial, self._moves_left = context, context.trial, moves_left
        self._survival, self._has_time = survival, has_time
        self.why_refused = Reasons(context.trial.state).summary

    def unplaced(self) -> Iterator[tuple[str, str]]:
        trial = self._trial
        known: dict[Hashable, str] = {}
        gpus = GpuReasons(self._context)
        for group in self._context.waiting_groups():
            started = trial.where(group.core[0]) is not None
            for pods in [(pod,) for pod in group.extras if not trial.where(pod)] if started else [group.core]:
                if (alike := likeness(trial, pods)) not in known:
                    known[alike] = ". ".join(filter(None, [self._why_left_out(pods), gpus.why_apart(pods)]))
                yield from ((pod.key, known[alike]) for pod in (pods if started else group.pods))

    def _why_left_out(self, pods: Sequence[Pod]) -> str:
        trial = self._trial
        steps, left = bind_pods(trial, pods)
        why = self.why_refused(left[0]) if left else "planning was cut short"
        trial.undo(steps)
        if len(pods) == 1 or not left:
            return why
        title = trial.group_of[pods[0].key].title
        return f"{title} starts whole, and only {len(steps)} of the {len(pods)} pods that it needs fit; the next: {why}"

    def kept(self, *, far: bool = False, but: Mask | None = None) -> dict[str, str]:
        """The nearly empty nodes that are still paid for, the dearest first, and none of those in `but`.

        A plan that is `far` from its bound needs a reason even if there is none, so it names the emptiest node.
        """
        trial = self._trial
        sparse = trial.paid & (trial.free >= (1 - NEARLY_EMPTY) * trial.room)[trial.room.any(axis=1)].all(axis=0)
        if far and not sparse.any():
            fill = (1 - trial.free / trial.room.clip(1)).max(axis=0, where=trial.room > 0, initial=0)
            sparse[np.where(trial.paid, fill, np.inf).argmin()] = True
        if but is not None:
            sparse &= ~but
        nodes = sorted((trial.nodes[position] for position in np.flatnonzero(sparse)), key=lambda n: -trial.prices[n])
        return {node: self.why_kept(node) for node in nodes}

    def why_kept(self, node: str) -> str:
        trial, move_cost, moves_left = self._trial, self._context.move_cost, self._moves_left
        pods = trial.largest_first(node)
        others = np.arange(len(trial.nodes)) != trial.position[node]
        if pinned := [(pod, pin) for pod in pods if (pin := self._context.why_stay(pod))]:
            return f"{first_of([pod.key for pod, _ in pinned])} may not move: {pinned[0][1]}"
        for pod in pods:
            if others.any() and not (trial.eligible(pod) & others).any():
                return f"{pod.key} can run on no other node: {self.why_refused(pod, others)}"
        in_use = others & trial.paid & trial.open
        if not in_use.any():
            return "no other node that takes pods is in use"
        if trial.prices[node] <= self._context.cost_of_moving(pods):
            each = money(move_cost, self._context.catalog.policy.prices.currency)
            return f"it costs no more than moving its {counted(len(pods), 'pod')}, at {each} each"
        if moves_left is not None and len(pods) > moves_left:
            return "the limit on moves leaves too few to empty it"
        return self._why_not_emptied(pods, in_use)

    def _why_not_emptied(self, pods: list[Pod], in_use: Mask) -> str:
        trial = self._trial
        steps, left = trial.move_all(pods, in_use)
        why = "moving its pods would strand another pod's affinity or widen a spread, or planning was cut short"
        if left:
            beside = " beside its neighbours" if steps else ""
            why = f"{left.key} fits{beside} on no other node in use: {self.why_refused(left, in_use)}"
        elif self._survival and not self._has_time():
            why = f"it is probably {_SPARE_ROOM}; there was no time to check"
        elif self._survival and not self._survival.holds():
            why = f"it is {_SPARE_ROOM}"
        trial.undo(steps)
        return why


def not_modelled(context: PlanningContext, unplaced: Iterable[str]) -> Iterator[str]:
    """A note for each feature that keeps pods where they are, or waiting, because Stowplan does not model it."""
    state, by_feature = context.trial.state, defaultdict(list)
    rule = state.rule(ForeignRule)
    for key in (*context.pins, *unplaced):
        if not (pod := state.pods[key]).daemon and (feature := rule.feature_of(pod)):
            by_feature[feature].append(key)
    for feature, keys in by_feature.items():
        yield f"{first_of(keys)} is neither moved nor placed: it uses {feature}, which Stowplan does not model."
    if shared := [name for name, node in state.nodes.items() if node.hami and not state.devices.bare(name).devices]:
        yield f"{first_of(shared)} takes no GPU pod: HAMi shares out its GPUs, and its list of them cannot be read."
    if guessed := sorted(key for key, given in state.devices.guessed.items() if any(each.amounts for each in given)):
        yield f"{first_of(guessed)} does not show which GPU it shares, so the plan guesses: the fullest that has room."


def started_gangs(context: PlanningContext, future_binds: Iterable[Bind]) -> Iterator[str]:
    """Notes on the room that the plan keeps for pods that are yet to be created, and on sizes that are guessed."""
    trial, kept = context.trial, defaultdict(list)
    for step in future_binds:
        kept[trial.group_of[step.pod].key].append(step.target)
    for gang in context.groups:
        if nodes := kept.get(gang.key):
            guess = (
                " They are guessed to be like the leader: add leaderworkersets to the dump." * gang.future_is_guessed
            )
            pods, where = counted(len(nodes), "pod"), first_of(sorted(set(nodes)))
            yield f"{gang.title} is yet to get {pods}, for which room is kept on {where}.{guess}"
    started = (each for each in context.groups if each.required and not each.started and trial.where(each.required[0]))
    if guessed := [each.title for each in started if each.size_is_guessed]:
        yield f"{first_of(guessed)} is taken to have all its pods, since the input does not give its size."


def missing_objects(pins: Mapping[str, Pin]) -> Iterator[str]:
    """What to add to the input, so that more pods may move."""
    by_remedy: dict[str, list[str]] = defaultdict(list)
    for key, pin in pins.items():
        if pin.ban is Ban.MISSING:
            by_remedy[pin.remedy].append(key)
    for keys in by_remedy.values():
        yield f"{first_of(keys)} stays, since {pins[keys[0]]}"
