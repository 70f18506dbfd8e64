"""How much of the search's saving a plan keeps in a full cluster, and what more search does to that."""

import argparse
import functools
import statistics
import time
from itertools import combinations
from typing import NamedTuple

from benchmarks import publish
from benchmarks.shaped_clusters import SHAPES, cluster_dump
from stowplan.plan.plan import Plan
from stowplan.planning import cycle
from stowplan.planning.settings import PlanSettings
from stowplan.state.cluster_state import ClusterState
from stowplan.whatif.pricing import catalog_of
from stowplan.whatif.what_if import WhatIf, WhatIfCluster, replayed
from tests.builders import snapshot

TIGHT = {"headroom.survive": "None", "spread": "Ignore"}
_FULL_SHAPES = ("crowded", "full", "brimming")
_WORTH_A_PLAN = 0.03  # of the cost


class Outcome(NamedTuple):
    plan: Plan
    with_spare: Plan  # the same, unless it borrows a node
    least: float  # the cost of the best layout that the search found
    is_frozen: bool  # no pod is accepted by another node, so that no plan has a first move

    def saving(self, cost: float) -> float:
        return 1 - cost / self.plan.cost_before

    def kept(self, plan: Plan) -> float:
        return self.saving(plan.cost_after) / self.saving(self.least)


def outcome(dump: dict, iterations: int, policy: dict = TIGHT, **settings) -> Outcome:
    """By default no bound is proved, since that is limited by the clock."""
    settings = {"prove": False} | settings
    cluster, now = WhatIfCluster(snapshot(dump["items"]), WhatIf(launch=True, policy=policy)), time.time()
    reports, plans, before = [], [], cluster.snapshot
    planner = functools.partial(cycle.plan, now=now, clock=time.monotonic, progress=reports.append)

    def noting(*arguments) -> Plan:
        plans.append(planner(*arguments))
        return plans[-1]

    last = cluster.plan(noting, PlanSettings(iterations=iterations, move_cost=0, **settings), now)
    if problems := replayed(cluster.snapshot, last.steps, now)[1]:
        raise RuntimeError(f"the plan is not valid: {problems[0].text}")
    found = (each.cost for each in reports if each.activity == "saving" and each.cost is not None)
    return Outcome(plans[0], last, min([last.cost_after, *found]), not plans[0].steps and _is_frozen(before))


def _is_frozen(objects) -> bool:
    state = ClusterState(objects, catalog_of(objects))
    pods = (pod for pod in state.pods.values() if pod.node_name and not pod.daemon)
    return all(state.why_not(pod, node) for pod in pods for node in state.nodes if node != pod.node_name)


def kept_row(title: str, outcomes: list[Outcome]) -> list[object]:
    worth = [each for each in outcomes if each.saving(each.least) >= _WORTH_A_PLAN]
    empty = [each for each in worth if not each.plan.steps]
    if not worth:
        return [title, f"0 of {len(outcomes)}", *[""] * 5]
    return [
        title,
        f"{len(worth)} of {len(outcomes)}",
        f"{statistics.fmean(each.saving(each.least) for each in worth):.1%}",
        len(empty),
        sum(each.is_frozen for each in empty),
        f"{statistics.fmean(each.kept(each.plan) for each in worth):.0%}",
        f"{statistics.fmean(each.kept(each.with_spare) for each in worth):.0%}",
    ]


def longer_row(shape: str, nodes: int, limits: list[int], first: Outcome) -> list[object]:
    """`first` is that of seed 0 with the first limit."""
    outcomes = [first, *(outcome(cluster_dump(SHAPES[shape], nodes, 0), each) for each in limits[1:])]
    cells = [f"{each.saving(each.plan.cost_after):.1%}" for each in outcomes]
    if waiting := sum(not pod["spec"].get("nodeName") for pod in _pods(shape, nodes)):
        cells = [f"{waiting - len(each.plan.unplaced)} of {waiting} placed" for each in outcomes]
    pairs = [(one.plan, other.plan) for one, other in combinations(outcomes, 2)]
    alike = [other.cost_after / one.cost_after - 1 for one, other in pairs if one.unplaced == other.unplaced]
    return [shape, *cells, f"{max([0, *alike]):.1%}"]


def _pods(shape: str, nodes: int) -> list[dict]:
    return [item for item in cluster_dump(SHAPES[shape], nodes, 0)["items"] if item["kind"] == "Pod"]


def report(nodes: int, seeds: int, iterations: int, safe_seeds: int, longer_searches: int) -> str:
    def run(seed: int, policy: dict) -> Outcome:
        shape = _FULL_SHAPES[seed % len(_FULL_SHAPES)]
        return outcome(cluster_dump(SHAPES[shape], nodes, seed // len(_FULL_SHAPES)), iterations, policy=policy)

    tight, safe = [run(seed, TIGHT) for seed in range(seeds)], [run(seed, {}) for seed in range(safe_seeds)]
    rows = [kept_row(shape, tight[number :: len(_FULL_SHAPES)]) for number, shape in enumerate(_FULL_SHAPES)]
    rows += [kept_row("**all**", tight), kept_row("all, with the default margins", safe)]
    header = ["Shape", "Search finds 3% or more", "Its saving", "Plans with no step", "Of those, no pod can move"]
    kept = publish.table([*header, "Saving kept", "With `--launch`"], rows)
    limits, firsts = (
        [iterations * 4**power for power in range(longer_searches + 1)],
        dict(zip(_FULL_SHAPES, tight, strict=False)),
    )
    firsts["fragmented"] = outcome(cluster_dump(SHAPES["fragmented"], nodes, 0), iterations)
    rows = [longer_row(shape, nodes, limits, first) for shape, first in firsts.items()]
    longer = publish.table(["Shape", *(f"{each:,} iterations" for each in limits), "Most cost added"], rows)
    return f"""`stowplan plan --tight --move-cost 0 --iterations {iterations}` on {seeds} made-up clusters of {nodes} \
nodes, from
`benchmarks/shaped_clusters.py`. The search's saving is that of its best layout, whether or not any order of moves
reaches it. The shares kept are means over the clusters. Where no other node accepts any pod, no plan has a first move
without a spare node. With the default margins, what is not kept includes the room for a lost node. Every plan is
validated.

{kept}

The first cluster of each shape, with longer searches. In `fragmented`, large pods wait that fit on no node as it is.

{longer}"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=50)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--safe-seeds", type=int, default=6, help="how many are also planned with the margins")
    parser.add_argument("--iterations", type=int, default=50)
    parser.add_argument("--longer-searches", type=int, default=2, help="each has four times the iterations")
    parser.add_argument("--publish", action="store_true", help="write the result to docs/benchmarks.md")
    options = vars(parser.parse_args())
    publishing = options.pop("publish")
    flags = (f" --{name.replace('_', '-')} {n}" for name, n in options.items() if n != parser.get_default(name))
    command = "python -m benchmarks.full_clusters" + "".join(flags)
    publish.report("Full clusters", report(**options), command=command, publish=publishing)


if __name__ == "__main__":
    main()
