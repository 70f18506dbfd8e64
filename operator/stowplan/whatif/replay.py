"""Takes a plan's steps one after another, and says which rules they break."""

from collections.abc import Iterator
from typing import Literal

import msgspec

from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.planning.context import PlanningContext
from stowplan.planning.settings import PlanSettings
from stowplan.planning.stranding import Stranding
from stowplan.state.movability import why_keep

_FIELDS = {"move": ("pod", "from", "to"), "bind": ("pod", "to"), "evict": ("pod", "from"), "release": ("node",)}


class SavedStep(msgspec.Struct):
    action: Literal["move", "bind", "evict", "release"]
    pod: str = ""
    source: str = msgspec.field(default="", name="from")
    to: str = ""
    node: str = ""

    def __post_init__(self) -> None:
        given = {"pod": self.pod, "from": self.source, "to": self.to, "node": self.node}
        if tuple(name for name, value in given.items() if value) != _FIELDS[self.action]:
            raise ValueError(f"{self.action} takes {', '.join(_FIELDS[self.action])}")

    def __str__(self) -> str:
        parts = (self.action, self.pod, self.node, self.source and f"from {self.source}", self.to and f"to {self.to}")
        return " ".join(filter(None, parts))


def holds(plan: Plan, snapshot: Snapshot, now: float) -> bool:
    replay, steps = Replay(snapshot, now), msgspec.convert([step.to_dict() for step in plan.steps], list[SavedStep])
    return not [text for step in steps for text in replay.take(step)] and not any(replay.at_the_end())


class Replay:
    def __init__(self, snapshot: Snapshot, now: float) -> None:
        self._context = PlanningContext(snapshot, PlanSettings(), now)
        self.trial = self._context.trial
        self._stranding = Stranding(self.trial)
        self._released: set[str] = set()
        self._evicted: set[str] = set()

    def take(self, step: SavedStep) -> Iterator[str]:
        state = self.trial.state
        if missing := [name for name in (step.source, step.to, step.node) if name and name not in state.nodes]:
            yield f"the cluster has no node {missing[0]}"
        elif step.action == "release":
            yield from self._release(step.node)
        elif (pod := state.pods.get(step.pod)) is None or pod.key in self._context.placeholders:
            yield "the cluster has no such pod"
        elif pod.finished or pod.key in self._evicted:
            yield "the pod has ended"
        elif (node := self.trial.where(pod)) != (step.source or None):
            yield f"the pod is on {node}" if node else "the pod is on no node"
        else:
            yield from self._leaving(pod, step) if step.source else self._starting(pod)
            yield from self._arriving(pod, step) if step.to else ()
            self.trial.put(pod, step.to or None)

    def _starting(self, pod: Pod) -> Iterator[str]:
        if pod.terminating:
            yield "it is terminating"
        elif pod.key in self._context.held and not self.trial.state.why_nowhere(pod):
            yield self._context.held[pod.key]

    def _leaving(self, pod: Pod, step: SavedStep) -> Iterator[str]:
        if pin := self._context.why_stay(pod):
            yield f"it may not {'move' if step.to else 'be evicted'}: {pin.text}"
        if step.action == "evict":
            if not self._context.may_preempt:
                yield "the PlacementPolicy does not allow preemption"
            self._context.note_evictions([pod])
            self._evicted.add(pod.key)

    def _arriving(self, pod: Pod, step: SavedStep) -> Iterator[str]:
        if refusal := self.trial.why_not(pod, step.to):
            yield refusal.text
        elif step.source and not self.trial.state.nodes[step.to].open:
            yield "the node is cordoned or being drained"
        if step.to in self._released:
            yield "the node has been released"

    def _release(self, name: str) -> Iterator[str]:
        if tenants := self.trial.tenants_of(name):
            yield f"it still holds {tenants[0].key}"
        if pin := why_keep(self.trial.state.nodes[name]):
            yield pin.text
        self._released.add(name)

    def at_the_end(self) -> Iterator[str]:
        trial = self.trial
        for each in self._context.groups:
            bound = sum(trial.where(pod) is not None for pod in each.required)
            begun = bound or (not each.started and any(trial.where(pod) for pod in each.extras))
            if begun and bound < len(each.required):
                yield f"{each.title} is left in part: {bound} of the {len(each.required)} pods that it needs are bound"
            needed = {pod.key for pod in each.bound} - {pod.key for pod in each.spare}
            if needed & self._evicted and needed - self._evicted:
                yield f"{each.title} is left in part by evictions"
        for key in sorted(self._stranding.culprits(trial.away) - self._evicted):
            yield f"moving {key} leaves another pod without its affinity, or a spread wider than it may be"
