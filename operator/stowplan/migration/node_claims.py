"""The NodeClaims that plans create: what they hold, and how none is left behind.

A claim is an ordinary member of its pool, with no mark against disruption. So if no operator ever returns, Karpenter
treats its node as any other. An annotation says which plan it is for, until that plan has ended.
"""

import logging
import time
from collections.abc import Container, Mapping

from stowplan.actuator.hooks import Operator
from stowplan.kube.client import NODE_CLAIMS, Api, Json
from stowplan.migration.writes import Retries, retried_later
from stowplan.model.constraints import ZONE
from stowplan.model.karpenter import API_VERSION, CAPACITY_TYPE_LABEL, NodeClaim, NodePool
from stowplan.model.machines import TYPE_LABELS
from stowplan.model.quantity import format_amount
from stowplan.model.snapshot import Snapshot
from stowplan.provisioning.new_nodes import Option
from stowplan.provisioning.pool_nodes import chosen_labels

log = logging.getLogger(__name__)

LAUNCHED_FOR = "stowplan.dev/launched-for"
_SWEEP_EVERY = 0.5
_LONGEST_WAIT_FOR_KARPENTER = 300


def claim_for(name: str, plan_uid: str, pool: NodePool, option: Option, requests: Mapping[str, int]) -> Json:
    """Karpenter copies nothing from the pool to a claim. It waits for the devices among the `requests`."""
    labels = chosen_labels(pool)
    exact = {TYPE_LABELS[0]: option.type.name, ZONE: option.zone, CAPACITY_TYPE_LABEL: option.capacity_type} | labels
    requirements = [each for each in pool.claim_spec.get("requirements", ()) if not exact.get(each["key"])]
    requirements += [{"key": key, "operator": "In", "values": [value]} for key, value in exact.items() if value]
    owner = {"apiVersion": API_VERSION, "kind": "NodePool", "name": pool.key, "uid": pool.uid}
    annotations = {**pool.claim_annotations, LAUNCHED_FOR: plan_uid}
    resources = {"requests": {resource: format_amount(resource, amount) for resource, amount in requests.items()}}
    return {
        "apiVersion": API_VERSION,
        "kind": "NodeClaim",
        "metadata": {"name": name, "labels": labels, "annotations": annotations, "ownerReferences": [owner]},
        "spec": pool.claim_spec | {"requirements": requirements, "resources": resources},
    }


def karpenter_goes_first(objects: Snapshot, waiting_since: float, now: float) -> bool:
    """Karpenter buys for any pod that waits. What it is launching may be enough, so we do not buy the same again."""
    coming = (each for each in objects.node_claims.values() if not each.initialized and each.deleted is None)
    theirs = any(LAUNCHED_FOR not in each.annotations for each in coming)
    return theirs and now < waiting_since + _LONGEST_WAIT_FOR_KARPENTER


def is_ours(claim: NodeClaim) -> bool:
    return LAUNCHED_FOR in claim.annotations and claim.deleted is None


async def settle(api: Api, claim: NodeClaim, *, in_use: bool) -> None:
    """For a claim that no plan needs any more: leave it to Karpenter if its node has pods, and else delete it."""
    path = NODE_CLAIMS.path(None, claim.key)
    if in_use:
        await api.patch(path, {"metadata": {"uid": claim.uid, "annotations": {LAUNCHED_FOR: None}}})
    else:
        await api.delete(path, uid=claim.uid)
        log.info("A NodeClaim that no plan needs is deleted", extra={"claim": claim.key})


class ClaimSweeper:
    """Settles our claims that were given up, or whose plans have ended or gone, whichever leader made them."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._retries, self._due = operator, Retries(), 0.0

    async def sweep(self, needed: Container[str]) -> None:
        state, now = self._operator.state, time.time()
        if now < self._due:
            return
        self._due = now + _SWEEP_EVERY
        left = {name: each for name, each in state.objects.node_claims.items() if is_ours(each) and name not in needed}
        for claim in map(left.__getitem__, self._retries.due(left)):
            with retried_later(f"NodeClaim {claim.key}"):
                await settle(self._operator.api, claim, in_use=bool(state.pod_count(claim.node_name or "")))
