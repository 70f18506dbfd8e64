"""A pod's ResourceClaims must exist and be ones that we can decide, and it must go where those that it shares are.

The devices themselves are counted and chosen by rules/devices.py. A gang is placed at once, so it needs a node that
holds all the users of an `undecided` claim: rules/gang_topology.py finds that as it finds any domain.
"""

from collections.abc import Hashable

from stowplan.model.dra.objects import ResourceClaim
from stowplan.model.dra.source import DraSource
from stowplan.model.node_index import NodeTest
from stowplan.model.objects import Node, Pod
from stowplan.model.refusals import Refusal
from stowplan.model.selectors import NodeSelector
from stowplan.rules.base import PlacementRule
from stowplan.rules.schedulable import only_kube_scheduler

ADD_TO_THE_DUMP = "create it, or add it to the dump"


class _WhereAllocated(NodeTest, frozen=True):
    claims: tuple[tuple[str, NodeSelector], ...]

    def refusal(self, node: Node) -> Refusal | None:
        for key, nodes in self.claims:
            if not nodes.matches(node.key, node.labels):
                return Refusal("device-claim", f"its ResourceClaim {key} has devices on another node", key)
        return None

    def selectors(self) -> tuple[NodeSelector, ...]:
        return tuple(nodes for _, nodes in self.claims)


class DeviceClaimsRule(PlacementRule):
    source: DraSource

    def prefilter(self, pod: Pod) -> Refusal | None:
        if not self.source.concerns(pod):
            return None
        needs = self.source.needs(pod)
        if needs.missing:
            return Refusal("device-claim", needs.missing, advice=ADD_TO_THE_DUMP)
        return only_kube_scheduler(needs.unmodelled) if needs.unmodelled and not self.scheduler_checks else None

    def needs_scheduler(self, pod: Pod) -> Refusal | None:
        feature = self.source.needs(pod).unmodelled
        return only_kube_scheduler(feature) if feature else None

    def awaited(self, pod: Pod) -> str:
        """What must exist before a pod can be given devices. A plan need not wait for the claims of templates."""
        if not self.index.objects.device_classes:
            return ""
        unmade = (use.name for use in self.source.claims.uses(pod) if use.claim is None)
        return self.source.needs(pod).missing or next((f"its claim {name} has not been created" for name in unmade), "")

    def node_test(self, pod: Pod) -> NodeTest | None:
        if not pod.constraints.device_claims:
            return None
        claims = [
            (each.key, nodes) for each in self._shared(pod) if each.allocation and (nodes := each.allocation.nodes)
        ]
        return _WhereAllocated(tuple(claims)) if claims else None

    def filter(self, pod: Pod, node: Node) -> Refusal | None:
        for claim, first in self._followed(pod) if pod.constraints.device_claims else ():
            if self.index.node_of(first) != node.key:
                return Refusal("device-claim", f"it shares the ResourceClaim {claim} with pod {first.key}", claim)
        return None

    def variant(self, pod: Pod) -> Hashable:
        if not pod.constraints.device_claims:
            return None
        return self.source.needs(pod)[1:], bool(self._followed(pod))

    def undecided(self, pod: Pod) -> list[ResourceClaim]:
        """Its shared claims whose devices we have yet to choose. All the pods that use one need the same node."""
        found = [claim for claim in self._shared(pod) if claim.allocation is None]
        return [] if found and self.source.needs(pod).unmodelled else found

    def _shared(self, pod: Pod) -> list[ResourceClaim]:
        return [use.claim for use in self.source.claims.uses(pod) if use.shared and use.claim]

    def _followed(self, pod: Pod) -> list[tuple[str, Pod]]:
        """The claims that have no devices yet, each with the other pod that will be given them."""
        found = [(claim.key, self.source.claims.first_user(pod, claim)) for claim in self.undecided(pod)]
        return [(key, first) for key, first in found if first.key != pod.key]
