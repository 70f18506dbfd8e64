"""What adopting each further namespace would save, found by planning again as if it were adopted."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace

import msgspec

from stowplan.api.plan import Adoption, NamespaceSaving
from stowplan.groups import Catalog
from stowplan.groups.adoption import DEFAULT_SCHEDULER, is_adoptable, scheduler_asked_for
from stowplan.groups.prices import node_price
from stowplan.model.objects import Namespace
from stowplan.model.snapshot import Snapshot
from stowplan.plan.plan import Plan
from stowplan.plan.step import targets_of
from stowplan.planning.settings import PlanSettings

MOST_NAMESPACES = 100
_SHARE_FOR_TODAY, _SHARE_FOR_ALL, _SHARE_FOR_ONE = 0.25, 0.25, 0.05
_DIGITS = 6


def adoption_savings(
    snapshot: Snapshot,
    settings: PlanSettings,
    planner: Callable[[Snapshot, PlanSettings], Plan],
    clock: Callable[[], float],
    stopped: Callable[[], bool] = lambda: False,
) -> Adoption | None:
    """None if no namespace is left to adopt. `settings` name the scheduler, and their time limit is for all searches.

    A namespace adds nothing alone if each of its nodes also holds pods of another that is not adopted. The rest are
    searched, those with the dearest nodes first. Any that are left when the time is up get no figure.
    """
    catalog = Catalog.of(snapshot, scheduler_name=settings.scheduler_name)
    pods, blockers = Counter[str](), defaultdict[str, set[str]](set)
    for pod in snapshot.pods.values():
        runs = pod.node_name in snapshot.nodes and pod.keeps_node and not pod.finished
        outside = runs and scheduler_asked_for(pod) == DEFAULT_SCHEDULER and not catalog.will_be_ours(pod, moved=True)
        if outside and is_adoptable(pod):
            pods[pod.namespace] += 1
            blockers[pod.node_name or ""].add(pod.namespace)
    if not pods:
        return None
    at_stake = defaultdict[str, float](float)
    for node, (namespace, *others) in blockers.items():
        if not others:
            at_stake[namespace] += node_price(snapshot.nodes[node], catalog.policy)

    seconds = settings.seconds(len(snapshot.pods))
    deadline, repeatable = clock() + seconds, settings.is_repeatable

    def search(namespaces: Collection[str], share: float, start: dict[str, str]) -> Plan:
        effort = replace(settings, time_limit=None if repeatable else share * seconds, start=start)
        return planner(_adopting(snapshot, namespaces), effort)

    today = search((), _SHARE_FOR_TODAY, {})
    layout = targets_of(today.steps)

    def added(namespaces: Collection[str], share: float) -> float:
        return round(max(0.0, today.outlook.cost - search(namespaces, share, layout).outlook.cost), _DIGITS)

    together = added(pods, _SHARE_FOR_ALL)
    savings: dict[str, float | None] = dict.fromkeys(pods, together if len(pods) == 1 else 0.0)
    for name in sorted(at_stake, key=lambda each: (-at_stake[each], each)) if len(pods) > 1 else ():
        in_time = not stopped() and (repeatable or clock() < deadline)
        savings[name] = added([name], _SHARE_FOR_ONE) if in_time else None
    best_first = sorted(pods, key=lambda name: (-(savings[name] or 0), -pods[name], name))[:MOST_NAMESPACES]
    return Adoption(
        hourly_saving=round(max(0.0, today.cost_before - today.outlook.cost), _DIGITS),
        all_namespaces=max(together, *(saving or 0 for saving in savings.values())),
        namespaces=[NamespaceSaving(name=name, pods=pods[name], hourly_saving=savings[name]) for name in best_first],
    )


def _adopting(snapshot: Snapshot, namespaces: Collection[str]) -> Snapshot:
    snapshot = snapshot.copy()
    for name in namespaces:
        snapshot.add(msgspec.structs.replace(snapshot.namespaces.get(name) or Namespace(name), adopted="moves"))
    return snapshot
