"""Carries out `release` steps.

Under `nodes.launch`, a node that Karpenter made is returned by deleting its NodeClaim. The NodeKeeper keeps any other
empty for an autoscaler.
"""

import logging
from collections.abc import Collection

from stowplan.actuator.hooks import Operator
from stowplan.groups.prices import node_price
from stowplan.kube.client import NODE_CLAIMS, NODES
from stowplan.migration.nodes import marks_taken_over
from stowplan.migration.progress import PlanProgress
from stowplan.migration.writes import retried_later
from stowplan.model.karpenter import NodeClaim
from stowplan.state.cluster_state import ClusterState
from stowplan.state.movability import Movability
from stowplan.state.node_pools import removals_allowed

log = logging.getLogger(__name__)

_RETRY = 0.5


def is_empty(state: ClusterState, node: str) -> bool:
    return not state.pod_count(node)


class Releases:
    """One plan's releases. A step is done only once its claim is deleted, so a new leader repeats what was lost."""

    def __init__(self, operator: Operator, progress: PlanProgress) -> None:
        self._operator, self._state, self._progress = operator, operator.state, progress
        self._deleted: set[str] = set()  # the informer may not show that yet
        self._next_try = 0.0
        self.waiting: str | None = None
        """Why an emptied node has not been returned."""

    async def advance(self, now: float, *, may_delete: bool) -> list[float]:
        """Returns the hourly cost of each node that it released."""
        state, policy = self._state, self._operator.catalog.policy
        due = {name: index for index, name in self._progress.due_releases() if is_empty(state, name)}
        prices = {name: node_price(state.nodes[name], policy) if name in state.nodes else 0.0 for name in due}
        every = state.objects.node_claims.values() if due and policy.nodes.launches else ()
        claims = {each.node_name: each for each in every if each.node_name in due and not self._is_going(each)}
        for claim in claims.values() if may_delete and now >= self._next_try else ():
            self._next_try = now + _RETRY
            if not self._must_wait(claim, now):
                with retried_later(f"deletion of NodeClaim {claim.key}"):
                    if await self._is_taken_over(claim.node_name or "") or self._must_wait(claim, now):
                        continue
                    await self._operator.api.delete(NODE_CLAIMS.path(None, claim.key), uid=claim.uid)
                    self._deleted.add(claim.key)
                    log.info("A node is returned", extra={"node": claim.node_name, "claim": claim.key})
        self.waiting = self.waiting if claims else None
        done = [name for name in due if name not in claims or claims[name].key in self._deleted]
        for name in done:
            self._progress.finish(due[name])
        return [prices[name] for name in done]

    async def _is_taken_over(self, name: str) -> bool:
        if name not in self._state.nodes:
            return False
        if marks := marks_taken_over((await self._operator.api.get(NODES.path(None, name)))["metadata"]):
            self.waiting = f"{name} is not returned: the node is annotated {marks[0]}"
        return bool(marks)

    def _must_wait(self, claim: NodeClaim, now: float) -> bool:
        """Deleting a claim overrides every mark and budget, so they are checked just before."""
        state, name = self._state, claim.node_name or ""
        if pin := name in state.nodes and Movability(state, now).why_keep(state.nodes[name]):
            self.waiting = f"{name} is not returned: {pin.text}"
            return True
        if pool := state.objects.node_pools.get(claim.pool):
            members = [
                each for each in state.objects.node_claims.values() if each.pool == pool.key and each.initialized
            ]
            if self._disrupted(members, but=claim) >= removals_allowed(pool, len(members), now):
                self.waiting = f"{name} waits for the disruption budget of the NodePool {pool.key}"
                return True
        return not is_empty(state, name)

    def _disrupted(self, claims: Collection[NodeClaim], but: NodeClaim) -> int:
        """As Karpenter counts them: the nodes that are being removed, and those that are not Ready."""
        nodes = ((each, self._state.nodes.get(each.node_name or "")) for each in claims if each.key != but.key)
        return sum(self._is_going(each) or not node or not node.ready or node.being_removed for each, node in nodes)

    def _is_going(self, claim: NodeClaim) -> bool:
        return claim.deleted is not None or claim.key in self._deleted
