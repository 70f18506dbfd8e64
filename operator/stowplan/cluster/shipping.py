"""Sends a snapshot to another process. Pickled whole, a large one would hold the interpreter for a second."""

import pickle
from collections.abc import Iterable

from msgspec.structs import replace

from stowplan.cluster.constraints import Needs
from stowplan.cluster.objects import Pod
from stowplan.cluster.slices import at_leisure
from stowplan.cluster.snapshot import Snapshot

_RECORDS_A_PIECE = 32


async def pack(snapshot: Snapshot) -> list[bytes]:
    records = list(snapshot.records())
    starts = at_leisure(range(0, len(records), _RECORDS_A_PIECE))
    return [pickle.dumps(records[start : start + _RECORDS_A_PIECE]) async for start in starts]


def unpack(pieces: Iterable[bytes]) -> Snapshot:
    """Replicas share their needs again, whichever pieces they came in."""
    snapshot = Snapshot()
    shared: dict[Needs, Needs] = {}
    for piece in pieces:
        for record in pickle.loads(piece):
            is_pod = isinstance(record, Pod)
            snapshot.add(replace(record, needs=shared.setdefault(record.needs, record.needs)) if is_pod else record)
    return snapshot
