"""Counts the physical GPUs that DRA drivers publish for each node. The node itself need not show them."""

from stowplan.model.dra.objects import ResourceSlice
from stowplan.model.dra.requests import card_of


class PublishedCards:
    def __init__(self) -> None:
        self._nodes: dict[str, set[str]] = {}  # by slice
        self._cards: dict[str, dict[str, tuple[ResourceSlice, set[str]]]] = {}  # by node, then by slice

    def put(self, published: ResourceSlice) -> None:
        self.remove(published)
        for device in published.devices:
            if device.node and (card := card_of(device)[0]):
                self._nodes.setdefault(published.key, set()).add(device.node)
                self._cards.setdefault(device.node, {}).setdefault(published.key, (published, set()))[1].add(card)

    def remove(self, published: ResourceSlice) -> None:
        for node in self._nodes.pop(published.key, ()):
            del self._cards[node][published.key]
            if not self._cards[node]:
                del self._cards[node]

    def count(self, node: str) -> int:
        """Of each pool, only the newest generation counts."""
        slices = self._cards.get(node, {}).values()
        newest = {
            (each.driver, each.pool): each.generation for each, _ in sorted(slices, key=lambda one: one[0].generation)
        }
        return len(
            {card for each, cards in slices if each.generation == newest[each.driver, each.pool] for card in cards}
        )
