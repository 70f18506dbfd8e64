"""The DeviceSource for the GPUs that HAMi, KAI, Volcano and Koordinator share out."""

from collections.abc import Iterable
from functools import lru_cache

from stowplan.model.devices import Allocation, Device, DeviceRequest, DeviceSource
from stowplan.model.gpu_shares import (
    GPU,
    KAI,
    VOLCANO,
    GpuShare,
    kai_cards,
    koordinator_cards,
    registered_cards,
    written_allocations,
)
from stowplan.model.indexes import Buckets, bump
from stowplan.model.node_devices import NodeDevices
from stowplan.model.objects import Node, Pod, Record
from stowplan.model.placement_index import PlacementIndex

_KAI_GROUP = "runai-gpu-group"  # the label of the pods on one card. For several cards, each label is this/GROUP.


@lru_cache(maxsize=1024)
def _whole_gpus(count: int, sources: tuple[str, ...]) -> tuple[DeviceRequest, ...]:
    return tuple(GpuShare(source=source, count=count, whole=True, fraction=1.0, resource=GPU) for source in sources)


def _kai_groups(pod: Pod) -> list[str]:
    return sorted({value for name, value in pod.labels.items() if name.partition("/")[0] == _KAI_GROUP})


class SharedGpus(DeviceSource):
    """KAI leaves no mark on a node, so the device plugin's GPUs count as its cards while some pod has a KAI share."""

    name = "shares"

    def __init__(self, index: PlacementIndex) -> None:
        super().__init__(index)
        self._users: dict[str, int] = {}  # by scheduler: its nodes, or for KAI its pods
        self._sources: tuple[str, ...] = ()
        self._grouped: Buckets[str, str] = Buckets()  # by node: the pods that KAI has given a card

    def tracks(self, pod: Pod) -> bool:
        return GPU in pod.constraints.requests or bool(pod.constraints.shares)

    def observe(self, old: Record | None, new: Record | None) -> Iterable[str]:
        if not isinstance(new or old, Node | Pod):
            return ()
        for record, change in ((old, -1), (new, 1)):
            if isinstance(record, Node) and (cards := self._own_cards(record)):
                bump(self._users, cards[0].source, change)
            elif isinstance(record, Pod) and any(each.source == KAI for each in record.constraints.shares):
                bump(self._users, KAI, change)
                if record.node_name and not record.finished:
                    (self._grouped.add if change > 0 else self._grouped.discard)(record.node_name, record.key)
        before, self._sources = self._sources, tuple(sorted(self._users.keys() - {VOLCANO}))
        return () if before == self._sources else self.index.nodes

    def devices(self, node: Node) -> tuple[Device, ...]:
        if (cards := self._own_cards(node)) or KAI not in self._users or node.hami:
            return cards
        return kai_cards(node.allocatable.get(GPU, 0), node.labels.get("nvidia.com/gpu.memory", ""))

    def requests(self, pod: Pod) -> tuple[DeviceRequest, ...]:
        if pod.constraints.shares:
            return pod.constraints.shares
        if not self._sources or not (count := pod.constraints.requests.get(GPU)):
            return ()
        return () if _KAI_GROUP in pod.labels else _whole_gpus(count, self._sources)  # KAI's own pod holds a card.

    def shown(self, pod: Pod, node: str) -> tuple[Allocation, ...] | None:
        if pod.node_name != node or not (cards := self.devices(self.index.nodes[node])):
            return None
        if cards[0].source != KAI:
            return written_allocations(pod.annotations, cards)
        if not (pod.constraints.shares and (own := _kai_groups(pod))):
            return None
        groups = sorted({group for key in self._grouped.at(node) for group in _kai_groups(self.index.pods[key])})
        if len(groups) > len(cards) or not set(own) <= set(groups):
            return None
        return NodeDevices(tuple(cards[groups.index(group)] for group in own)).force(pod.constraints.shares)

    def _own_cards(self, node: Node) -> tuple[Device, ...]:
        return registered_cards(node.annotations) or koordinator_cards(node.allocatable)
