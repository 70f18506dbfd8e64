"""The benchmark's section of the manual."""

from statistics import fmean

from benchmarks.karpenter.sides import STILL_FOR
from benchmarks.karpenter.starts import DEPLOYMENTS, Json
from benchmarks.publish import table

UNDERUTILIZED, BALANCED, OURS, LIMITED = "WhenEmptyOrUnderutilized", "Balanced", "Stowplan", "StowplanLimited"
_TITLES = {
    UNDERUTILIZED: f"Karpenter, `{UNDERUTILIZED}`",
    OURS: "Stowplan",
    BALANCED: f"Karpenter, `{BALANCED}`",
    LIMITED: f"Stowplan, within `{BALANCED}`'s evictions",
}
_METHOD = f"""\
Both sides are executed on the test control plane, with Karpenter 1.14.1 and its kwok provider, whose nodes boot at
once. Each workload is {DEPLOYMENTS} made-up Deployments: about three in ten have a zone spread, one in ten has
anti-affinity, and a quarter have a disruption budget. They arrive in waves and are scaled up and down, while Karpenter
buys nodes and kube-scheduler places the pods. Every run starts from a copy of that cluster, and ends when its nodes
have not changed for {STILL_FOR} s. The pool has eight of AWS's families, on demand at list prices, up to the size that
names the workload.

Karpenter runs with `consolidateAfter: 0s`, a budget of 100% and its ordinary pause of 15 s. For Stowplan, the pool is
set to `WhenEmpty`, the chart is installed, and the namespace is labelled `stowplan.dev/adopt: moves`. No workload is
edited. The policy is `Automatic` with `nodes.launch: Karpenter`, `survive: None`, `minAge: 0s` and an `interval` of
20 s, and it keeps spread. Its last row adds `maxMovesPerHour`, unless it was within that number already.

A cell gives dollars an hour for all nodes, and in brackets the pods that were evicted. Each is one run, and the
three workloads share the machine. Stowplan's searches have a time limit, so a run with fewer moves can
come out cheaper."""


def text(results: dict[str, dict[str, Json]]) -> str:
    runs = list(results.values())
    before = [each[OURS]["before"] for each in runs]
    rows = [["At the start", *(f"{it['cost']:.2f} ({it['nodes']} nodes, {it['pods']} pods)" for it in before)]]
    for side, title in _TITLES.items():
        rows.append([title, *(f"{each[side]['after']['cost']:.2f} ({each[side]['evictions']})" for each in runs)])
    rows.append(["Stowplan's lower bound", *(f"{each[OURS]['lowerBound']:.2f}" for each in runs)])

    def against(ours: str, theirs: str) -> str:
        cost = fmean(each[ours]["after"]["cost"] / each[theirs]["after"]["cost"] for each in runs)
        evictions = fmean(each[ours]["evictions"] / each[theirs]["evictions"] for each in runs)
        dearer, more = _change(cost, "less", "more"), _change(evictions, "fewer", "more")
        return f"costs {dearer} than `{theirs}`, with {more} evictions"

    def each_of(side: str, figure: str) -> str:
        return ", ".join(str((each[side] | each[side]["after"])[figure]) for each in runs)

    gap = fmean(each[OURS]["after"]["cost"] / each[OURS]["lowerBound"] - 1 for each in runs)
    findings = [
        f"On average Stowplan {against(OURS, UNDERUTILIZED)}.",
        f"Within `{BALANCED}`'s evictions it {against(LIMITED, BALANCED)}.",
        f"It ends {gap:.1%} above the bound, which holds for any mix of the pool's types and leaves out spread.",
        f"Deployments of several replicas that end on one node: {each_of(UNDERUTILIZED, 'onOneNode')} under "
        f"`{UNDERUTILIZED}`, and {each_of(OURS, 'onOneNode')} under Stowplan.",
    ]
    return "\n\n".join([_METHOD, table(["", *results], rows), "\n".join(f"- {each}" for each in findings)])


def _change(ratio: float, down: str, up: str) -> str:
    return f"{abs(1 - ratio):.1%} {down if ratio <= 1 else up}"
