"""A plan as text that fits a screen."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

from stowplan.model.money import money, monthly
from stowplan.model.words import counted
from stowplan.plan.plan import Plan
from stowplan.plan.step import Bind, Evict, Launch, Move, Release, Step

_MOST_ENTRIES, _MOST_STEPS, _MOST_REASONS, _MOST_NOTES = 8, 4, 4, 3


def lines(plan: Plan, *, everything: bool = False) -> Iterator[str]:
    """Names are as the cluster has them: escape each line before a terminal sees it."""
    yield from _summary(plan)
    yield from _pricing(plan, everything)
    for title, entries in plan.headlines.items():
        yield from (f"{'' if number else title:<7}{entry}" for number, entry in enumerate(entries))
    if overloaded := [each.sentence() for each in plan.overloaded]:
        yield from _section(f"Overloaded nodes: {len(overloaded):,}", overloaded, None if everything else _MOST_REASONS)
    if pinned := [each.sentence(plan.currency) for each in plan.pinned]:
        yield from _section("What holds the saving back", pinned, None if everything else _MOST_REASONS)
    if resilience := plan.resilience:
        rows = [f"{title:<42}{before} -> {after}" for title, before, after in resilience.rows()]
        yield from _section("Resilience", [resilience.margins(plan.currency), *rows, *resilience.warnings()], None)
    if gpus := plan.gpus:
        total, *figures = ((name, new if old == new else f"{old} -> {new}") for name, old, new in gpus.rows())
        title = f"GPUs: {total[1]} ({', '.join(f'{name.lower()} {figure}' for name, figure in figures)})"
        yield from _section(title, list(gpus.sentences()), None if everything else _MOST_REASONS)
    for title, entries in plan.sections.items():
        yield from _section(title, entries, None if everything else _MOST_ENTRIES)
    steps = [
        "{:<8}{}".format(*str(step).split(" ", 1)) + " (StatefulSet)" * plan.is_stateful(step) for step in plan.steps
    ]
    yield from _section(_tally(plan), steps, None if everything else _MOST_STEPS)
    for title, reasons in (("Unplaced pods", plan.unplaced), ("What keeps the emptiest nodes", plan.kept)):
        if reasons:
            yield from _reasons(f"{title}: {len(reasons):,}", reasons, everything)
    if plan.notes:
        yield from _section("Notes", plan.notes, None if everything else _MOST_NOTES)


def _section(title: str, entries: list[str], most: int | None, left_out: int = 0) -> Iterator[str]:
    shown = entries[:most]
    yield from ("", title, *(f"  {entry}" for entry in shown))
    if hidden := left_out + len(entries) - len(shown):
        yield f"  ... and {hidden:,} more (--all lists them)"


def _summary(plan: Plan) -> Iterator[str]:
    before, after, bound = plan.cost_before, plan.cost_after, plan.lower_bound
    change = ""
    if plan.outage:
        yield f"OUTAGE {counted(plan.outage, 'running pod')} would find no node."
        change = ", without those pods"
    elif after < before:
        change = f", which saves {1 - after / before:.1%}, or {monthly(before - after, plan.currency)} a month"
    elif after > before:
        relieves = not plan.count(Bind) and any(each.relieved for each in plan.overloaded)
        change = ", to relieve overloaded nodes" if relieves else ", to run the waiting pods"
    yield f"Cost   {money(before, plan.currency)} -> {money(after, plan.currency)} an hour{change}"
    yield f"Nodes  {plan.nodes_before:,} -> {plan.nodes_after:,} in use"
    if bound >= after:
        yield f"Bound  This is the best possible {plan.assumptions}."
    else:
        further = f"at most {max(1 - bound / after, 0.001):.1%} more to save"
        yield f"Bound  No plan that places these pods costs less than {money(bound, plan.currency)}: {further},"
        yield f"       {plan.assumptions}."
    if plan.found_by:
        answer = "The proof is" if plan.found_by == "start" else f"The answer is from {plan.found_by}, and the proof"
        yield f"Method {answer} from {plan.proved_by}."


def _pricing(plan: Plan, everything: bool) -> Iterator[str]:
    if (pricing := plan.pricing) is None:
        return
    if names := list(pricing.empty):
        shown = names if everything else names[:_MOST_REASONS]
        more = f" and {len(names) - len(shown):,} more" if shown != names else ""
        cost = f"{counted(len(names), 'more node')} billed and not in use, {monthly(pricing.empty_cost, plan.currency)}"
        yield f"Empty  {cost} a month: {', '.join(shown)}{more}"
    for number, sentence in enumerate(pricing.sentences()):
        yield f"{'' if number else 'Prices':<7}{sentence}"


def _tally(plan: Plan) -> str:
    words: dict[type[Step], str] = {Launch: "new node", Evict: "eviction", Bind: "bind", Move: "move"}
    words[Release] = "release"
    counts = [counted(count, word) for kind, word in words.items() if (count := plan.count(kind))]
    if counts:
        stateful = f" ({counted(len(plan.stateful), 'StatefulSet pod')} among the last)" if plan.stateful else ""
        return f"Steps: {', '.join(counts)}{stateful}"
    return "No step can be taken: see the notes." if plan.unreached else "No step is worth taking."


def _reasons(title: str, reasons: Mapping[str, str], everything: bool) -> Iterator[str]:
    if everything:
        return _section(title, [f"{name}: {why}" for name, why in reasons.items()], None)
    names: dict[str, list[str]] = defaultdict(list)
    for name, why in reasons.items():
        names[why].append(name)
    shown = sorted(names.items(), key=lambda pair: -len(pair[1]))[:_MOST_REASONS]
    entries = [f"{first}{f' and {len(rest):,} more' if rest else ''}: {why}" for why, (first, *rest) in shown]
    return _section(title, entries, None, len(reasons) - sum(len(group) for _, group in shown))
