"""Reads a saved plan, replays it on a cluster, and reports all that does not hold."""

import math
from dataclasses import dataclass
from typing import Any

import msgspec

from stowplan.model.parse import explain
from stowplan.whatif.new_nodes import Option
from stowplan.whatif.replay import Replay, SavedStep
from stowplan.whatif.what_if import WhatIfCluster
from stowplan_optimizer.errors import InputError


class _Figures(msgspec.Struct, rename="camel"):
    before: float | None = None
    after: float | None = None
    lower_bound: float | None = None


class _NewNode(msgspec.Struct):
    type: str
    zone: str = ""


class SavedPlan(msgspec.Struct, rename="camel"):
    steps: list[SavedStep]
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
class Violation:
    text: str
    step: int | None = None
    """Counted from 1."""


@dataclass(frozen=True)
class CheckResult:
    problems: list[Violation]
    cost_before: float
    cost_after: float


def check(plan: SavedPlan, scenario: WhatIfCluster, now: float) -> CheckResult:
    """A step that breaks a rule is still taken if it can be, so that the later ones are judged as they were meant."""
    for name, node in plan.new_nodes.items():
        shop = scenario.shop
        if shop is None or node.type not in shop.types:
            raise InputError(
                f"the plan buys a node of type {node.type}; give the --instance-types that it was made with"
            )
        shop.add(scenario.snapshot, Option(shop.types[node.type], node.zone), name)
    replay = Replay(scenario.snapshot, now)
    problems = [
        Violation(f"{step}: {text}", number) for number, step in enumerate(plan.steps, 1) for text in replay.take(step)
    ]
    (cost, nodes), trial = scenario.in_use_today(), replay.trial
    claims = {
        "the cost before": (plan.cost.before, cost),
        "the cost after": (plan.cost.after, trial.cost()),
        "the number of nodes before": (plan.nodes.before, nodes),
        "the number of nodes after": (plan.nodes.after, int(trial.paid.sum())),
    }
    texts = list(replay.at_the_end())
    for what, (claimed, found) in claims.items():
        if claimed is not None and not math.isclose(claimed, found, rel_tol=1e-6, abs_tol=1e-6):
            texts.append(f"{what} is {found:.9g}, not {claimed:.9g}")
    if not problems and (plan.cost.lower_bound or 0) > trial.cost() + 1e-6:
        texts.append(f"the lower bound of {plan.cost.lower_bound:.9g} is above the plan's own cost")
    return CheckResult(problems + list(map(Violation, texts)), cost, round(trial.cost(), 9))
