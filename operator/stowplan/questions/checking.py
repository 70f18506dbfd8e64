"""Replays a saved plan on a cluster, and reports all that does not hold."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from stowplan.cluster.movability import why_keep
from stowplan.cluster.objects import Pod
from stowplan.cluster.parse import explain
from stowplan.planner.harm import Harm
from stowplan.planner.settings import Settings
from stowplan.planner.situation import Situation
from stowplan.questions.new_nodes import Option
from stowplan.questions.what_if import Scenario
from stowplan_optimizer.errors import InputError

_FIELDS = {"move": ("pod", "from", "to"), "bind": ("pod", "to"), "evict": ("pod", "from"), "release": ("node",)}


class _Step(msgspec.Struct):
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


class _Figures(msgspec.Struct, rename="camel"):
    before: float | None = None
    after: float | None = None
    lower_bound: float | None = None


class _NewNode(msgspec.Struct):
    type: str
    zone: str = ""


class SavedPlan(msgspec.Struct, rename="camel"):
    steps: list[_Step]
    cost: _Figures = msgspec.field(default_factory=_Figures)
    nodes: _Figures = msgspec.field(default_factory=_Figures)
    new_nodes: dict[str, _NewNode] = {}


def parse_plan(document: Any) -> SavedPlan:
    """What `stowplan plan` prints as JSON or YAML, or a MigrationPlan."""
    match document:
        case {"kind": "MigrationPlan", "spec": spec} | {"items": [{"kind": "MigrationPlan", "spec": spec}]}:
            document = spec
        case {"items": [{"kind": "MigrationPlan"}, *_]}:
            raise InputError("holds several MigrationPlans; save one, by its name")
    try:
        return msgspec.convert(document, SavedPlan)
    except msgspec.ValidationError as error:
        raise InputError(f"is not a plan: {explain(error)}") from None


@dataclass(frozen=True)
class Problem:
    text: str
    step: int | None = None
    """Counted from 1."""


@dataclass(frozen=True)
class Verdict:
    problems: list[Problem]
    cost_before: float
    cost_after: float


def check(plan: SavedPlan, scenario: Scenario, now: float) -> Verdict:
    """A step that breaks a rule is still taken if it can be, so that the later ones are judged as they were meant."""
    for name, node in plan.new_nodes.items():
        shop = scenario.shop
        if shop is None or node.type not in shop.types:
            raise InputError(
                f"the plan buys a node of type {node.type}; give the --instance-types that it was made with"
            )
        shop.add(scenario.snapshot, Option(shop.types[node.type], node.zone), name)
    replay = _Replay(Situation(scenario.snapshot, Settings(), now))
    problems = [
        Problem(f"{step}: {text}", number) for number, step in enumerate(plan.steps, 1) for text in replay.take(step)
    ]
    (cost, nodes), board = scenario.in_use_today(), replay.board
    claims = {
        "the cost before": (plan.cost.before, cost),
        "the cost after": (plan.cost.after, board.cost()),
        "the number of nodes before": (plan.nodes.before, nodes),
        "the number of nodes after": (plan.nodes.after, int(board.paid.sum())),
    }
    texts = list(replay.at_the_end())
    for what, (claimed, found) in claims.items():
        if claimed is not None and not math.isclose(claimed, found, rel_tol=1e-6, abs_tol=1e-6):
            texts.append(f"{what} is {found:.9g}, not {claimed:.9g}")
    if not problems and (plan.cost.lower_bound or 0) > board.cost() + 1e-6:
        texts.append(f"the lower bound of {plan.cost.lower_bound:.9g} is above the plan's own cost")
    return Verdict(problems + list(map(Problem, texts)), cost, round(board.cost(), 9))


class _Replay:
    def __init__(self, situation: Situation) -> None:
        self._situation, self.board = situation, situation.board
        self._harm = Harm(self.board)
        self._released: set[str] = set()
        self._evicted: set[str] = set()

    def take(self, step: _Step) -> Iterator[str]:
        state = self.board.state
        if missing := [name for name in (step.source, step.to, step.node) if name and name not in state.nodes]:
            yield f"the cluster has no node {missing[0]}"
        elif step.action == "release":
            yield from self._release(step.node)
        elif (pod := state.pods.get(step.pod)) is None or pod.key in self._situation.stand_ins:
            yield "the cluster has no such pod"
        elif pod.finished or pod.key in self._evicted:
            yield "the pod has ended"
        elif (node := self.board.where(pod)) != (step.source or None):
            yield f"the pod is on {node}" if node else "the pod is on no node"
        else:
            yield from self._leaving(pod, step) if step.source else self._starting(pod)
            yield from self._arriving(pod, step) if step.to else ()
            self.board.put(pod, step.to or None)

    def _starting(self, pod: Pod) -> Iterator[str]:
        if pod.terminating:
            yield "it is terminating"
        elif pod.key in self._situation.held and not self.board.state.why_nowhere(pod):
            yield self._situation.held[pod.key]

    def _leaving(self, pod: Pod, step: _Step) -> Iterator[str]:
        if pin := self._situation.why_stay(pod):
            yield f"it may not {'move' if step.to else 'be evicted'}: {pin.text}"
        if step.action == "evict":
            if not self._situation.may_preempt:
                yield "the PlacementPolicy does not allow preemption"
            self._situation.note_evictions([pod])
            self._evicted.add(pod.key)

    def _arriving(self, pod: Pod, step: _Step) -> Iterator[str]:
        if refusal := self.board.why_not(pod, step.to):
            yield refusal.text
        elif step.source and not self.board.state.nodes[step.to].open:
            yield "the node is cordoned or being drained"
        if step.to in self._released:
            yield "the node has been released"

    def _release(self, name: str) -> Iterator[str]:
        if tenants := self.board.tenants_of(name):
            yield f"it still holds {tenants[0].key}"
        if pin := why_keep(self.board.state.nodes[name]):
            yield pin.text
        self._released.add(name)

    def at_the_end(self) -> Iterator[str]:
        board = self.board
        for each in self._situation.sets:
            bound = sum(board.where(pod) is not None for pod in each.required)
            begun = bound or (not each.started and any(board.where(pod) for pod in each.extras))
            if begun and bound < len(each.required):
                yield f"{each.title} is left in part: {bound} of the {len(each.required)} pods that it needs are bound"
            needed = {pod.key for pod in each.bound} - {pod.key for pod in each.spare}
            if needed & self._evicted and needed - self._evicted:
                yield f"{each.title} is left in part by evictions"
        for key in sorted(self._harm.culprits(board.away) - self._evicted):
            yield f"moving {key} leaves another pod without its affinity, or a spread wider than it may be"
