"""Keeps a snapshot up to date in another process. After the first shipment, only what has changed is sent."""

import pickle
import sys
import uuid
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from stowplan.kube.slices import at_leisure
from stowplan.model.constraints import PodConstraints
from stowplan.model.objects import Pod, Record
from stowplan.model.snapshot import Snapshot
from stowplan.state.cluster_state import ClusterState, ObjectKey

# Pickled at once, a large cluster would hold the interpreter for a second.
_ENTRIES_A_PIECE = 32
_Entry = Record | ObjectKey  # a key alone stands for an object that has gone


class Shipment(NamedTuple):
    name: str
    follows: str | None  # the shipment whose snapshot it changes; None if it is whole
    pieces: list[bytes]


class Sender:
    """Packs what has changed since the last shipment. It uses up the state's journal, so a state has one Sender."""

    def __init__(self, state: ClusterState) -> None:
        self._state = state
        self._last: str | None = None
        self._overlaid: set[ObjectKey] = set()
        self._changes_sent = 0

    async def ship(self, overlay: Mapping[str, Pod], *, whole: bool = False) -> Shipment:
        """The state's objects as they are at the call, with the pods of `overlay` in place of its own."""
        state, overlaid = self._state, {(Pod, key) for key in overlay}
        journal, state.journal = state.journal, set()
        follows, name = self._last, uuid.uuid4().hex
        entries: Iterable[_Entry]
        # Objects from different shipments cannot share memory, so now and then they are all sent again.
        if whole or follows is None or journal is None or self._changes_sent > len(state.pods):
            entries, follows, self._changes_sent = state.snapshot(overlay).records(), None, 0
        else:
            changed = (journal | self._overlaid) - overlaid
            entries = [*(state.objects.table(kind).get(key, (kind, key)) for kind, key in changed), *overlay.values()]
            self._changes_sent += len(journal)
        self._last, self._overlaid = name, set(overlaid)
        remaining = iter(entries)
        pieces = iter(lambda: list(islice(remaining, _ENTRIES_A_PIECE)), [])
        return Shipment(name, follows, [pickle.dumps(piece) async for piece in at_leisure(pieces)])


class Receiver:
    """Applies shipments to the solver process's copy of the cluster."""

    def __init__(self) -> None:
        self._last: str | None = None
        self._snapshot = Snapshot()
        self._constraints: dict[PodConstraints, PodConstraints] = {}

    def receive(self, shipment: Shipment) -> Snapshot | None:
        """The snapshot, which the caller must not change; or None if it has missed a shipment and needs a whole one."""
        if shipment.follows is None:
            self._snapshot, self._constraints = Snapshot(), {}
        elif shipment.follows != self._last:
            return None
        self._last = None  # If this fails half way, no shipment can follow it.
        for piece in shipment.pieces:
            for entry in pickle.loads(piece):
                if isinstance(entry, Record):
                    self._snapshot.add(self._sharing(entry) if isinstance(entry, Pod) else entry)
                else:
                    self._snapshot.table(entry[0]).pop(entry[1], None)
        self._last = shipment.name
        return self._snapshot

    def _sharing(self, pod: Pod) -> Pod:
        """To save memory, pods from different pieces share equal constraints and node names."""
        constraints = self._constraints.setdefault(pod.constraints, pod.constraints)
        return replace(pod, constraints=constraints, node_name=pod.node_name and sys.intern(pod.node_name))
