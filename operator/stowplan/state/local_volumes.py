"""Finds the bound PersistentVolumes whose data is on a node, and would go with it."""

import re

from stowplan.model.indexes import Buckets
from stowplan.model.objects import Claim, Node, Record, Volume
from stowplan.model.snapshot import Snapshot

# How CSI drivers of local disks name a node, as in topology.topolvm.io/node and openebs.io/nodename.
_NAMES_A_NODE = re.compile(r"(host|node)(name|id)?$", re.IGNORECASE)


class LocalVolumes:
    def __init__(self, objects: Snapshot) -> None:
        self._objects = objects
        self._by_label: Buckets[tuple[str, str], str] = Buckets()
        self._claims: Buckets[str, str] = Buckets()  # by the volume that they name

    def update(self, old: Record | None, new: Record | None) -> None:
        for volume, change in ((old, self._by_label.discard), (new, self._by_label.add)):
            if isinstance(volume, Volume):
                for label in _node_labels(volume):
                    change(label, volume.key)
        for claim, note in ((old, self._claims.discard), (new, self._claims.add)):
            if isinstance(claim, Claim) and claim.volume:
                note(claim.volume, claim.key)

    def bound_on(self, node: Node) -> str | None:
        """The name of one such volume."""
        labels = (*node.labels.items(), ("metadata.name", node.key)) if self._by_label else ()
        for volume in (self._objects.volumes[key] for label in labels for key in self._by_label.at(label)):
            claimed = volume.bound or volume.key in self._claims
            if claimed and all(each.matches(node.key, node.labels) for each in volume.reach):
                return volume.key
        return None


def _node_labels(volume: Volume) -> set[tuple[str, str]]:
    terms = (term for selector in volume.reach for term in selector.terms)
    listed = (each for term in terms for each in term.labels.requirements + term.fields.requirements)
    naming = (each for each in listed if each.operator == "In" and (volume.local or _NAMES_A_NODE.search(each.key)))
    return {(each.key, value) for each in naming for value in each.values}
