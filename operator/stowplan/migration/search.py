"""When to look for a plan: at the policy's interval for savings, and sooner while a gang lacks room."""

import contextlib
import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from stowplan.actuator.hooks import Operator
from stowplan.actuator.solver_process import SolverProcessError
from stowplan.api import API_VERSION, POLICY_NAME, PlacementPolicySpec, seconds
from stowplan.api.plan import Cost, MigrationPlanSpec
from stowplan.migration import limits, proposals, shipping
from stowplan.migration.execution import Execution
from stowplan.migration.headroom_holds import HeadroomHolds
from stowplan.migration.metrics import MigrationMetrics
from stowplan.migration.min_age import SearchPauses
from stowplan.migration.payback import NodeHistory
from stowplan.migration.relief import Relief, is_relief
from stowplan.migration.repair import Repairs
from stowplan.migration.request import SearchRequest
from stowplan.migration.store import Store

log = logging.getLogger(__name__)

_POLL = 0.25
# Lets the watches show what a plan's end changed, and lets pods that are about to end do so.
_SETTLING = 1.0
# Well above the planner's own time limit, and a first compilation.
_LONGEST_SEARCH, _LONGEST_SEARCH_A_POD = 300.0, 0.003
_MOST_NODES_EXPLAINED = 20
# While so many pods are being bound, a search would slow that down and be out of date at once.
_BACKLOG = 100


class Search:
    """Runs the planner in the solver's process when a search is due, and creates the MigrationPlans it finds."""

    def __init__(self, operator: Operator, store: Store, metrics: MigrationMetrics, headroom: HeadroomHolds) -> None:
        self._operator, self._store, self._metrics = operator, store, metrics
        self._headroom = headroom
        self._sender = shipping.Sender(operator.state)
        self._repairs = Repairs(operator, self._find)
        self._pauses, self._history = SearchPauses(), NodeHistory()
        self._relief = Relief(operator)
        self._adopted: dict[str, str] = {}  # as they were at the last estimate
        self._adopted_before: dict[str, str] = {}  # and in the last round
        self._unplaced: set[str] = set()
        self._lacking: frozenset[str] = frozenset()
        self._told: dict[str, str] = {}
        self._policy: PlacementPolicySpec | None = None
        self._open_plans: set[str] = set()
        self._savings_at = self._room_at = self._adoption_at = 0.0
        self._room_pause = _SETTLING

    async def round(self) -> float:
        policy, now = self._operator.catalog.policy, time.time()
        self._reschedule(policy, now)
        if not self._operator.is_current() or len(self._operator.cache.assumed_pods) > _BACKLOG:
            return _POLL
        interval, plans = seconds(policy.migration.interval), self._store.open.values()
        can_help = policy.migration.mode != "Disabled" or policy.preemption == "Allowed" or policy.nodes.launches
        waiting = self._waiting(now) if can_help else None
        if outdated := self._repairs.due(list(plans), now):
            await self._repairs.repair(
                outdated, self._request(self._lacking if outdated.binds.targets else frozenset())
            )
        elif waiting and now >= self._room_at and not any(each.at_work or each.actions for each in plans):
            await self._look(waiting)
            self._room_pause = min(interval, 2 * self._room_pause)
            self._room_at = time.time() + self._room_pause
        elif overloaded := await self._relief.due(list(plans), now):
            finding = await self._find(replace(self._request(frozenset()), overloaded=overloaded))
            if finding and finding.resource:
                await self._store.create(finding.resource)
        elif now >= self._savings_at and not any(each.approved or each.phase == "Running" for each in plans):
            # A cluster that is still empty is looked at once it has pods, so that the gauges soon mean something.
            if any(pod.node_name and not pod.daemon for pod in self._operator.state.pods.values()):
                finding = await self._look(frozenset())
                await self._estimate_adoption(interval)
                postponed = bool(finding and finding.postponed)
                self._savings_at = time.time() + self._pauses.after(policy.migration, postponed=postponed)
            else:
                self._savings_at = now + 2 * _SETTLING
        return _POLL

    def _reschedule(self, policy: PlacementPolicySpec, now: float) -> None:
        """A new policy or label, or a plan that has gone stale, is worth a look before the interval is over."""
        ended = [self._store.ended.get(uid) for uid in self._open_plans - self._store.open.keys()]
        relabelled = self._adopted_before != (adopted := self._operator.catalog.adopted)
        if relabelled:
            self._adopted_before = dict(adopted)
        if policy != self._policy or relabelled or any(plan and plan.status.phase == "Stale" for plan in ended):
            self._savings_at = self._room_at = now + _SETTLING
            self._room_pause = _SETTLING
        elif ended:
            self._savings_at = now + seconds(policy.migration.interval)
            self._room_at = now + self._room_pause
        self._policy, self._open_plans = policy, set(self._store.open)

    def _waiting(self, now: float) -> frozenset[str]:
        """The keys of the pods whose gangs lack room, unless plans provide for them all."""
        gangs = {each.key: [pod.key for pod in each.required] for each in self._operator.unplaced() if each.required}
        if gangs.keys() - self._unplaced:
            self._room_pause = _SETTLING
            self._room_at = min(self._room_at, now + _SETTLING) if self._unplaced else now + _SETTLING
        self._unplaced = set(gangs)
        waiting = self._lacking = frozenset(pod for pods in gangs.values() for pod in pods)
        return frozenset() if waiting <= self._provided_for() else waiting

    def _provided_for(self) -> set[str]:
        return {pod for each in self._store.open.values() for pod in each.binds.targets}

    def _request(self, waiting: frozenset[str]) -> SearchRequest:
        operator, now = self._operator, time.time()
        ended = [plan.status for plan in self._store.ended.values()]
        backed_off = limits.backed_off(ended, operator.catalog.policy.migration, now)
        name = operator.cache.scheduler_name
        self._history.observe(operator.state.nodes, operator.catalog.policy, now)
        gone, unavailable = self._history.gone, limits.unavailable(ended, now)
        return SearchRequest(
            name, now, waiting, backed_off, executor=operator.executor, gone_nodes=gone, unavailable=unavailable
        )

    async def _look(self, waiting: frozenset[str]) -> proposals.Finding | None:
        policy, request = self._operator.catalog.policy, self._request(waiting)
        ended = set(self._store.ended)
        if finding := await self._find(request):
            if self._store.ended.keys() - ended:  # That plan may have taken these very steps meanwhile.
                finding = finding._replace(resource=None)
            await self._propose(finding, request, policy)
        return finding

    async def _propose(self, finding: proposals.Finding, request: SearchRequest, policy: PlacementPolicySpec) -> None:
        operator, waiting, plan, resource = self._operator, request.waiting, finding.plan, finding.resource
        self._tell_refusal(plan.refusal)
        if not waiting:
            self._metrics.payback.set(finding.payback)
            operator.record_plan(plan, time.time() - request.now)
            self._tell_what_keeps(plan.kept)
            self._headroom.replace(finding.headroom)
        elif resource is None:
            self._tell_limits(waiting, finding.limits_met)
        if resource is None or policy != operator.catalog.policy:
            return
        spec = MigrationPlanSpec.model_validate(resource["spec"])
        if not (self._makes_more_room(spec) if waiting else self._saves_more(spec.cost)):
            return
        rivals = [each for each in self._proposals() if bool(each.binds.targets) == bool(waiting)]
        for each in rivals:
            each.stale = each.stale or "a better plan has been found"
        if heir := next((each for each in rivals if each.awaits_repair), None):
            await self._repairs.revise(heir, spec)
        else:
            await self._store.create(resource)
            log.info("A plan is proposed", extra={"steps": len(spec.steps)})

    async def _find(self, request: SearchRequest) -> proposals.Finding | None:
        """None if the solver's process fails."""
        operator = self._operator
        with contextlib.suppress(SolverProcessError):
            for whole in (False, True):
                shipment = await self._sender.ship(operator.cache.overlay(), whole=whole)
                if found := await operator.background.call(
                    proposals.find_in_shipped, shipment, request, timeout=self._timeout()
                ):
                    self._metrics.searches.inc()
                    return found
        return None

    def _timeout(self) -> float:
        return _LONGEST_SEARCH + _LONGEST_SEARCH_A_POD * len(self._operator.state.pods)

    async def _estimate_adoption(self, interval: float) -> None:
        """Not while a plan is approved, whose repairs would have to wait for the solver."""
        operator = self._operator
        if operator.cache.adoption.mode == "none" or any(each.approved for each in self._store.open.values()):
            return
        if time.time() >= self._adoption_at or self._adopted != operator.catalog.adopted:
            self._adoption_at, self._adopted = time.time() + interval, dict(operator.catalog.adopted)
            shipment, request = await self._sender.ship(operator.cache.overlay()), self._request(frozenset())
            with contextlib.suppress(SolverProcessError):
                self._metrics.adoption = await operator.background.call(
                    proposals.find_adoption_savings, shipment, request, timeout=self._timeout()
                )
        for each in self._proposals():
            each.adoption = self._metrics.adoption

    def _tell_what_keeps(self, kept: dict[str, str]) -> None:
        told, self._told = self._told, dict(islice(kept.items(), _MOST_NODES_EXPLAINED))
        for name, why in self._told.items() - told.items():
            if node := self._operator.state.nodes.get(name):
                subject = {"apiVersion": "v1", "kind": "Node", "name": name, "uid": node.uid}
                self._operator.events.record(subject, "NodeKept", why)

    def _tell_refusal(self, refusal: str) -> None:
        if refusal:
            subject = {"apiVersion": API_VERSION, "kind": "PlacementPolicy", "name": POLICY_NAME}
            self._operator.events.record(subject, "MethodRefused", f"auto is used instead: {refusal}", warning=True)

    def _tell_limits(self, waiting: frozenset[str], reasons: Sequence[str]) -> None:
        if reasons and (pod := self._operator.state.pods.get(min(waiting))):
            text = f"no nodes are launched for it: {'; '.join(reasons)}"
            self._operator.events.about(pod, "LaunchLimited", text, warning=True)

    def _proposals(self) -> list[Execution]:
        """Our plans that have not begun. A person may be reading them, so only a clearly better one replaces them."""
        plans = [each for each in self._store.open.values() if not is_relief(each)]
        return [each for each in plans if each.phase == "Proposed" and proposals.PURPOSE in each.plan.metadata.labels]

    def _makes_more_room(self, spec: MigrationPlanSpec) -> bool:
        return not {step.pod for step in spec.steps if step.action == "bind"} <= self._provided_for()

    def _saves_more(self, cost: Cost) -> bool:
        margin = (cost.before or 0) * self._operator.catalog.policy.migration.margin / 100
        if any(each.approved or each.phase == "Running" or each.binds.targets for each in self._store.open.values()):
            return False
        return all(cost.saving > each.plan.spec.cost.saving + margin for each in self._proposals())
