"""Sends a snapshot to another process. Pickled whole, a large one would hold the interpreter for a second."""

import pickle
import sys
from collections.abc import Iterable
from itertools import islice

from msgspec.structs import replace

from stowplan.cluster.constraints import Needs
from stowplan.cluster.objects import Pod
from stowplan.cluster.slices import at_leisure
from stowplan.cluster.snapshot import Snapshot

_RECORDS_A_PIECE = 32


async def pack(snapshot: Snapshot) -> list[bytes]:
    """The snapshot must not change meanwhile."""
    records = snapshot.records()
    pieces = iter(lambda: list(islice(records, _RECORDS_A_PIECE)), [])
    return [pickle.dumps(piece) async for piece in at_leisure(pieces)]


def unpack(pieces: Iterable[bytes]) -> Snapshot:
    """Pods share their needs and their node's name again, whichever pieces they came in."""
    snapshot = Snapshot()
    shared: dict[Needs, Needs] = {}
    for piece in pieces:
        for record in pickle.loads(piece):
            snapshot.add(_sharing(record, shared) if isinstance(record, Pod) else record)
    return snapshot


def _sharing(pod: Pod, needs: dict[Needs, Needs]) -> Pod:
    node_name = pod.node_name and sys.intern(pod.node_name)
    return replace(pod, needs=needs.setdefault(pod.needs, pod.needs), node_name=node_name)
