"""Carries out `launch` steps. A plan's nodes are launched together, and no other step starts until all are Ready.

A claim's name is saved in the plan's status before the claim is created. So a new leader finds it, or creates the
same one, whichever request the old leader died in. The ClaimSweeper deletes those that are given up.
"""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from http import HTTPStatus
from typing import NamedTuple

from stowplan.actuator.hooks import Operator
from stowplan.api import API_VERSION, MigrationPlan, seconds
from stowplan.api.plan import LaunchRecord
from stowplan.kube.client import NODE_CLAIMS, ApiError
from stowplan.migration.node_claims import LAUNCHED_FOR, claim_for
from stowplan.migration.progress import PlanProgress
from stowplan.model.karpenter import NodeClaim
from stowplan.model.objects import Pod
from stowplan.model.snapshot import Snapshot
from stowplan.plan.step import Launch, PodStep
from stowplan.provisioning.new_nodes import Option, Shop, launch_of
from stowplan.provisioning.pool_nodes import types_for_pools
from stowplan.state.node_pools import LaunchLimits

log = logging.getLogger(__name__)

_MOST_CHOICES = 3
_RETRY = 1.0


class LaunchOutcome(NamedTuple):
    step: int
    failure: str | None = None


@dataclass
class _Attempt:
    """What this leader knows of one NodeClaim. Its time runs on our clock, from when we first sent or saw it."""

    saved: bool = False
    since: float | None = None
    exists: bool = False  # the API server has confirmed it
    seen: bool = False  # the informer has shown it
    next_try: float = 0.0
    refusal: str | None = None


class Launches:
    """One plan's launches. Once a node is Ready, `progress` gets its real name in place of the plan's."""

    def __init__(self, operator: Operator, plan: MigrationPlan, progress: PlanProgress) -> None:
        self._operator, self._state, self._plan, self._progress = operator, operator.state, plan, progress
        self._steps = {index: step for index, step in enumerate(progress.steps) if isinstance(step, Launch)}
        names = {step.node for step in self._steps.values()}
        self.records = {each.node: each for each in plan.status.launches if each.node in names}
        self._attempts = {each.claim: _Attempt(saved=True) for each in self.records.values()}
        if ready := {name: each.node_name for name, each in self.records.items() if each.node_name}:
            progress.rename_nodes(ready)

    @property
    def remaining(self) -> dict[int, Launch]:
        return {index: step for index, step in self._steps.items() if self._progress.is_remaining(index)}

    @property
    def under_way(self) -> bool:
        """Whether Karpenter has been asked for a node that is not yet Ready."""
        claims = (record.claim for step in self.remaining.values() if (record := self.records.get(step.node)))
        return any(self._attempts[name].exists or name in self._state.objects.node_claims for name in claims)

    @property
    def unfinished_claims(self) -> set[str]:
        ready = {each.claim for each in self.records.values() if each.node_name}
        claims, uid = self._state.objects.node_claims.values() if self.remaining else (), self._plan.metadata.uid
        return {each.key for each in claims if each.annotations.get(LAUNCHED_FOR) == uid} - ready

    def claims_needed(self, *, going_on: bool) -> set[str]:
        """A plan that is being repaired may yet use the nodes that it has."""
        awaited = {step.node for step in self.remaining.values()} if going_on else set()
        return {each.claim for each in self.records.values() if each.node_name or each.node in awaited}

    def why_impossible(self) -> str | None:
        for step in self.remaining.values():
            if not self._operator.catalog.policy.nodes.launches:
                return "it launches nodes, and the policy's nodes.launch is Never"
            if step.node in self._state.nodes:
                return f"{step}: the cluster has a node of that name"
            if step.node not in self._expected.nodes:
                return f"{step}: no NodePool offers such a node, or Stowplan does not know the type's size"
        return None

    @contextmanager
    def supposing_nodes(self) -> Iterator[None]:
        """Have the nodes that are still to come in the state for a while, so that steps can be validated."""
        names = {step.node for step in self.remaining.values() if step.node not in self._state.nodes}
        expected = self._expected if names else Snapshot()
        nodes = [node for name, node in expected.nodes.items() if name in names]
        records = [*nodes, *(pod for pod in expected.pods.values() if pod.node_name in names)]
        for record in records:
            self._state.add(record)
        try:
            yield
        finally:
            for record in reversed(records):
                self._state.remove(record)

    def start(self) -> None:
        for index, step in self.remaining.items():
            if step.node not in self.records:
                self._record(index, step.offering, [])

    def note_saved(self) -> None:
        for attempt in self._attempts.values():
            attempt.saved = True

    async def advance(self, now: float, *, may_buy: bool) -> list[LaunchOutcome]:
        """Do what is due, and return the launches that have ended."""
        ended = []
        for index, step in self.remaining.items():
            if (record := self.records.get(step.node)) is None:
                continue
            attempt, claim = self._attempts[record.claim], self._state.objects.node_claims.get(record.claim)
            if claim:
                attempt.since, attempt.exists, attempt.seen = attempt.since or now, True, True
            if claim and (name := self._ready_node(claim)):
                self.records[step.node] = record.model_copy(update={"node_name": name})
                self._progress.rename_nodes({step.node: name})
                self._tell("NodeLaunched", f"{step.node} is {name} ({record.offering})")
                ended.append(LaunchOutcome(index))
            elif trouble := self._trouble(attempt, claim, now):
                self._tell("LaunchGivenUp", cause := f"{record.offering} gave no node: {trouble}", warning=True)
                if not self._try_another(index, record):
                    return [*ended, LaunchOutcome(index, f"{cause}; no other choice is left")]
            elif may_buy and attempt.saved and not attempt.exists and now >= attempt.next_try:
                await self._create(index, record, attempt, now)
            elif not (may_buy or attempt.exists):
                attempt.since = None
        return ended

    def _ready_node(self, claim: NodeClaim) -> str | None:
        node = self._state.nodes.get(claim.node_name or "")
        return node.name if node and node.open and claim.initialized and claim.deleted is None else None

    def _trouble(self, attempt: _Attempt, claim: NodeClaim | None, now: float) -> str | None:
        policy, waited = self._operator.catalog.policy, now - (attempt.since or now)
        if attempt.seen and (claim is None or claim.deleted is not None):
            return "its NodeClaim was deleted, as Karpenter does when the cloud has no capacity"
        if claim and claim.launched:
            return "its node was not Ready in time" if waited > seconds(policy.migration.move_timeout) else None
        if waited <= seconds(policy.nodes.launch_timeout):
            return None
        return (claim and claim.trouble) or attempt.refusal or f"it was not launched in {policy.nodes.launch_timeout}"

    async def _create(self, index: int, record: LaunchRecord, attempt: _Attempt, now: float) -> None:
        attempt.since, attempt.next_try, option = attempt.since or now, now + _RETRY, self._option(index)
        if option is None or (pool := self._state.objects.node_pools.get(option.pool)) is None:
            attempt.refusal = "its NodePool has gone"
            return
        requests = sum((Counter({**pod.requests, "pods": 1}) for pod in self._pods_for(index)), Counter[str]())
        body = claim_for(record.claim, self._plan.metadata.uid, pool, option, requests)
        try:
            await self._operator.api.post(NODE_CLAIMS.path(), body)
            attempt.exists = True
        except ApiError as error:
            attempt.exists = error.status == HTTPStatus.CONFLICT
            attempt.refusal = None if attempt.exists else f"its NodeClaim was refused: {error.message[:300]}"

    def _try_another(self, index: int, record: LaunchRecord) -> bool:
        refused = [*record.refused, record.offering]
        self.records[record.node] = record.model_copy(update={"refused": refused})
        if len(refused) < _MOST_CHOICES and (offering := self._next_choice(index)):
            self._record(index, offering, refused)
            return True
        return False

    def _next_choice(self, index: int) -> str | None:
        """The cheapest node that takes the same pods, keeps to the limits, and leaves the plan a saving."""
        shop, planned = self._shop, self._shop.option_of(self._steps[index])
        limits = LaunchLimits(self._state.objects, self._operator.catalog.policy, but=self.unfinished_claims)
        allowance = self._plan.spec.cost.saving
        for other, step in self._steps.items():
            if other != index and (chosen := self._option(other)) and (first := shop.option_of(step)):
                allowance -= shop.price(chosen) - shop.price(first)
                if self._progress.is_remaining(other):
                    limits.take(shop.node(chosen))
        must_pay = self._plan.spec.cost.saving > 0 and not self._progress.makes_room
        refused = {offering for each in self.records.values() for offering in each.refused}
        filters = {pod.constraints.nodes for pod in self._pods_for(index)}
        for option in shop.substitutes(planned) if planned else ():
            node = shop.node(option)
            if planned and must_pay and shop.price(option) - shop.price(planned) >= allowance:
                break
            suits = all(each.selects(node.name, node.labels) for each in filters)
            if suits and (offering := launch_of(node).offering) not in refused and not limits.why_not(node):
                return offering
        return None

    def _record(self, index: int, offering: str, refused: list[str]) -> None:
        plan, node = self._plan, self._steps[index].node
        claim = f"stowplan-{plan.metadata.uid[:8]}-{plan.spec.revision}-{index}-{len(refused)}"
        self.records[node] = LaunchRecord(node=node, claim=claim, offering=offering, refused=refused)
        self._attempts[claim] = _Attempt()

    def _option(self, index: int) -> Option | None:
        """What is being tried for this step."""
        step = self._steps[index]
        if (planned := self._shop.option_of(step)) is None or (record := self.records.get(step.node)) is None:
            return planned
        name, zone, capacity_type = record.offering.split("/")
        return self._shop.option_of(Launch(step.node, name, zone, capacity_type, planned.pool))

    def _pods_for(self, index: int) -> list[Pod]:
        """The pods that end on the node."""
        ends = {step.pod: step.target for _, step in self._progress.remaining() if isinstance(step, PodStep)}
        pods = (self._state.pods.get(key) for key, node in ends.items() if node == self._steps[index].node)
        return [pod for pod in pods if pod]

    @cached_property
    def _shop(self) -> Shop:
        objects = self._state.objects
        return Shop(objects, self._operator.catalog.policy, types_for_pools(objects) if objects.node_pools else ())

    @cached_property
    def _expected(self) -> Snapshot:
        """The nodes as they will be, with their daemons."""
        return self._shop.with_launched(Snapshot(), self._steps.values())

    def _tell(self, reason: str, text: str, *, warning: bool = False) -> None:
        plan = self._plan
        subject = {"apiVersion": API_VERSION, "kind": "MigrationPlan", "name": plan.key, "uid": plan.metadata.uid}
        self._operator.events.record(subject, reason, text, warning=warning)
        log.log(
            logging.WARNING if warning else logging.INFO, "A launch has ended", extra={"plan": plan.key, "cause": text}
        )
